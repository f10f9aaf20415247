"""memcached-tool and memcdump, which read the statistics and the dumps."""

import re
import time
from pathlib import Path

import pytest

from servers import Server, run

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"
# Sizes from the smallest class to the largest, and a key that a dump has to encode.
VALUES = {"tiny": "x", "odd/%+=": "y" * 100, "page": "z" * 5_000, "large": "w" * 700_000}
GET_ALL = f"get {' '.join(VALUES)}\r\n"


@pytest.fixture
def filled(server: Server) -> Server:
    for flags, (key, value) in enumerate(VALUES.items()):
        ttl = 1_000 if key == "page" else 0
        assert server.ask(f"set {key} {flags} {ttl} {len(value)}\r\n{value}\r\n") == "STORED\r\n"
    assert server.ask("set gone 0 0 1\r\nx\r\ndelete gone\r\n") == "STORED\r\nDELETED\r\n"
    return server


def test_display_counts_every_item(filled: Server) -> None:
    heading, *rows = map(str.split, run(MEMCACHED_TOOL, filled.endpoint, "display").splitlines())
    classes = [dict(zip(heading, row, strict=True)) for row in rows if row]
    assert sum(int(each["Count"]) for each in classes) == len(VALUES)


def test_stats_shows_the_counters(filled: Server) -> None:
    rows = run(MEMCACHED_TOOL, filled.endpoint, "stats").splitlines()[1:]
    stats = dict(row.split() for row in rows)
    assert (stats["curr_items"], stats["cmd_set"], stats["delete_hits"]) == ("4", "5", "1")


def test_dump_fills_another_server(filled: Server, program: Path) -> None:
    dump = run(MEMCACHED_TOOL, filled.endpoint, "dump")
    expiries = dict(re.findall(r"^add (\S+) \d+ (\d+) ", dump, re.MULTILINE))
    assert int(expiries.pop("page")) == pytest.approx(time.time() + 1_000, abs=100)
    assert set(expiries.values()) == {"0"}
    with Server(program) as copy:
        assert copy.ask(dump) == "STORED\r\n" * len(VALUES)
        assert copy.ask(GET_ALL) == filled.ask(GET_ALL)


def test_memcdump_lists_every_key(filled: Server) -> None:
    assert sorted(run("memcdump", f"--servers={filled.endpoint}").split()) == sorted(VALUES)
