"""pylibmc, and so libmemcached: text, binary and SASL PLAIN."""

from collections.abc import Iterator
from pathlib import Path

import pylibmc
import pytest

from servers import PATIENCE_SECONDS, Server

BEHAVIORS = {"cas": True, "tcp_nodelay": True, "connect_timeout": PATIENCE_SECONDS * 1_000}


@pytest.fixture(params=["text", "binary"])
def client(request: pytest.FixtureRequest, server: Server) -> pylibmc.Client:
    return pylibmc.Client([server.endpoint], binary=request.param == "binary", behaviors=BEHAVIORS)


@pytest.fixture
def guarded(program: Path, tmp_path: Path) -> Iterator[Server]:
    passwords = tmp_path / "passwords"
    passwords.write_text("shop:open-sesame\n")
    with Server(program, "-S", environment={"MEMCACHED_SASL_PWDB": str(passwords)}) as server:
        yield server


def log_in(server: Server, **credentials: str) -> pylibmc.Client:
    return pylibmc.Client([server.endpoint], binary=True, behaviors=BEHAVIORS, **credentials)


def test_a_wrapped_negative_expiry_is_past(client: pylibmc.Client) -> None:
    assert client.set("at-once", "value", time=2**32 - 1)
    assert client.get("at-once") is None


def test_values_come_back(client: pylibmc.Client) -> None:
    values = {f"key:{number}": [number] for number in range(500)}
    assert client.set_multi(values) == []
    assert client.get_multi([*values, "absent"]) == values
    assert client.set("large", b"x" * 900_000)
    assert client.get("large") == b"x" * 900_000
    with pytest.raises(pylibmc.TooBig):
        client.set("large", bytes(2 << 20))


def test_conditional_writes(client: pylibmc.Client) -> None:
    assert client.add("key", "b")
    assert not client.add("key", "refused")
    assert client.append("key", "c")
    assert client.prepend("key", "a")
    value, token = client.gets("key")
    assert value == "abc"
    assert client.cas("key", "new", token)
    assert not client.cas("key", "refused", token)
    assert client.touch("key", 100)
    assert client.delete("key")
    assert not client.delete("key")


def test_counters_and_stats(client: pylibmc.Client) -> None:
    client.set("count", 10)
    assert client.incr("count", 5) == 15
    assert client.decr("count", 100) == 0
    with pytest.raises(pylibmc.NotFound):
        client.incr("absent")
    [(_, stats)] = client.get_stats()
    assert int(stats["curr_items"]) == 1
    assert client.flush_all()
    assert client.get("count") is None


def test_sasl_admits_only_the_right_password(guarded: Server) -> None:
    member = log_in(guarded, username="shop", password="open-sesame")
    assert member.set("key", "value")
    for stranger in log_in(guarded), log_in(guarded, username="shop", password="wrong"):
        with pytest.raises(pylibmc.Error):
            stranger.set("key", "overwritten")
    assert member.get("key") == "value"
