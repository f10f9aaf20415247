"""pymemcache, in the clear and over TLS."""

import ssl
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest
import trustme
from pymemcache import Client, MemcacheClientError, MemcacheServerError, serde

from servers import HOST, PATIENCE_SECONDS, Server, wait_until


def tls_setup(directory: Path) -> tuple[list[str], ssl.SSLContext]:
    """The server's flags for a new certificate, and a client context that trusts it."""
    authority = trustme.CA()
    certificate = authority.issue_cert(HOST)
    chain, key = directory / "chain.pem", directory / "key.pem"
    certificate.cert_chain_pems[0].write_to_path(chain)
    certificate.private_key_pem.write_to_path(key)
    context = ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())
    return ["-Z", "-o", f"ssl_chain_cert={chain},ssl_key={key}"], context


@pytest.fixture(params=["plain", "tls"])
def client(request: pytest.FixtureRequest, program: Path, tmp_path: Path) -> Iterator[Client]:
    flags, context = tls_setup(tmp_path) if request.param == "tls" else ([], None)
    with Server(program, *flags) as server:
        options = {"serde": serde.pickle_serde, "timeout": PATIENCE_SECONDS, "no_delay": True}
        with closing(Client(server.address, tls_context=context, **options)) as connected:
            yield connected


def test_values_come_back(client: Client) -> None:
    values = {f"key:{number}": {"number": number} for number in range(2_000)}
    assert client.set_many(values, noreply=False) == []
    assert client.get_many([*values, "absent"]) == values
    large = bytes(range(251)) * 4_000
    client.set("large", large)
    assert client.get("large") == large


def test_noreply_stays_in_step(client: Client) -> None:
    client.set("key", b"b")
    client.add("key", b"refused")
    client.replace("absent", b"refused")
    client.append("key", b"c")
    client.prepend("key", b"a")
    client.incr("key", 1, noreply=True)
    client.touch("absent", 100)
    client.delete("absent")
    client.set("oversized", bytes(2 << 20))
    assert client.get_many(["key", "absent", "oversized"]) == {"key": b"abc"}
    client.flush_all()
    assert client.get("key") is None


def test_cas_and_counters(client: Client) -> None:
    client.set("count", 10)
    _, token = client.gets("count")
    assert client.cas("count", 20, token) is True
    assert client.cas("count", 30, token) is False
    assert client.cas("absent", 30, token) is None
    assert client.incr("count", 5) == 25
    assert client.decr("count", 100) == 0
    assert client.incr("absent", 1) is None


def test_errors_are_recognised(client: Client) -> None:
    with pytest.raises(MemcacheServerError, match="object too large for cache"):
        client.set("oversized", bytes(2 << 20), noreply=False)
    client.set("word", b"abc")
    with pytest.raises(MemcacheClientError, match="non-numeric"):
        client.incr("word", 1)


def test_items_expire(client: Client) -> None:
    client.set_many({"brief": 1, "lasting": 2}, expire=1_000)
    assert client.touch("brief", 1, noreply=False)
    wait_until(lambda: client.get("brief") is None, "the item expires")
    assert client.get("lasting") == 2


def test_administration(client: Client) -> None:
    assert client.version().startswith(b"1.6.")
    assert client.stats()[b"limit_maxbytes"] == 64 << 20
    assert client.cache_memlimit(128)
    assert client.stats("settings")[b"maxbytes"] == 128 << 20


@pytest.mark.parametrize("noreply", [False, True])
def test_a_wildcard_delete_flushes_a_prefix(program: Path, noreply: bool) -> None:
    with (
        Server(program, "--wildcard-delete") as server,
        closing(Client(server.address, timeout=PATIENCE_SECONDS)) as client,
    ):
        old = dict.fromkeys(["user:1:name", "user:1:mail", "user:12:name"], b"old")
        client.set_many(old)
        assert client.delete("user:1:*", noreply=noreply)
        client.set("user:1:new", b"new")
        with pytest.raises(MemcacheClientError, match="a prefix must have"):
            client.delete("*", noreply=False)
        left = client.get_many([*old, "user:1:new"])
        assert left == {"user:12:name": b"old", "user:1:new": b"new"}
