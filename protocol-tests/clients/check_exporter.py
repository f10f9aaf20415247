"""What Prometheus's memcached_exporter needs of the statistics, or it reports the server down.

Debian does not package the exporter, so its requirements are checked one by one.
"""

import re

import pytest

from servers import Server

BOOLEAN_SETTINGS = ["cas_enabled", "lru_crawler", "lru_maintainer_thread"]


@pytest.fixture
def used(server: Server) -> Server:
    for size in 1, 5_000:
        assert server.ask(f"set key:{size} 0 0 {size}\r\n{'x' * size}\r\n") == "STORED\r\n"
    return server


def test_general_stats(used: Server) -> None:
    stats = used.stats()
    counters = [stats[name] for name in ("cmd_set", "cas_hits", "cas_misses", "cas_badval")]
    assert counters == ["2", "0", "0", "0"]
    for name in "rusage_user", "rusage_system":
        assert re.fullmatch(r"\d+\.\d{6}", stats[name])
    assert [name for name in stats if ":" in name] == []


def test_every_listed_class_has_its_command_counters(used: Server) -> None:
    slabs = used.stats("slabs")
    classes = set()
    for name, value in (slabs | used.stats("items")).items():
        assert value.isdigit(), f"{name} is {value}"
        if ":" in name:
            numbered = re.fullmatch(r"(?:items:)?(\d+):\w+", name)
            assert numbered, f"{name} has a colon but no class"
            classes.add(numbered[1])
    assert len(classes) >= 2
    for counter, total in {"cmd_set": 2, "cas_hits": 0, "cas_badval": 0}.items():
        assert sum(int(slabs[f"{number}:{counter}"]) for number in classes) == total


def test_settings(used: Server) -> None:
    settings = used.stats("settings")
    assert settings["maxconns"].isdigit()
    for name in BOOLEAN_SETTINGS:
        assert settings[name] in ("yes", "no"), name
