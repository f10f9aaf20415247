"""Three nodes, one of which dies: behind twemproxy, and behind a client's consistent hashing."""

import re
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
from pymemcache import Client, HashClient, MemcacheError

from servers import HOST, PATIENCE_SECONDS, REPOSITORY, Daemon, Server, free_port, wait_until

VALUES = {f"key:{number}": b"value %d" % number for number in range(300)}


@pytest.fixture
def nodes(program: Path) -> Iterator[list[Server]]:
    with ExitStack() as stack:
        yield [stack.enter_context(Server(program)) for _ in range(3)]


def start_twemproxy(nodes: list[Server], directory: Path) -> Daemon:
    """Runs the shipped configuration, with only its addresses changed."""
    port = free_port()
    endpoints = [f"{HOST}:{port}", *(node.endpoint for node in nodes)]
    shipped = (REPOSITORY / "packaging/twemproxy.yml").read_text()
    configuration = directory / "twemproxy.yml"
    configuration.write_text(re.sub(r"[\w.]+:\d{2,5}\b", lambda _: endpoints.pop(0), shipped))
    assert not endpoints, "the configuration should name one listener and three nodes"
    statistics = ["--stats-addr", HOST, "--stats-port", str(free_port())]
    return Daemon(["/usr/sbin/nutcracker", "--conf-file", configuration, *statistics], port)


def lose_a_node(client: Client | HashClient, nodes: list[Server]) -> None:
    def can_store(key: str) -> bool:
        with suppress(MemcacheError, OSError):
            return bool(client.set(key, VALUES[key], noreply=False))
        return False

    assert all(map(can_store, VALUES))
    assert client.get_many(list(VALUES)) == VALUES
    counts = [int(node.stats()["curr_items"]) for node in nodes]
    assert sum(counts) == len(VALUES)
    assert min(counts) > 0

    with closing(Client(nodes[0].address)) as doomed:
        lost = doomed.get_many(list(VALUES))
    surviving = {key: value for key, value in VALUES.items() if key not in lost}
    nodes[0].kill()
    assert client.get_many(list(surviving)) == surviving

    wait_until(lambda: all(map(can_store, lost)), "the dead node's keys go to the others")
    assert client.get_many(list(VALUES)) == VALUES


def test_behind_twemproxy(nodes: list[Server], tmp_path: Path) -> None:
    with (
        start_twemproxy(nodes, tmp_path) as proxy,
        closing(Client(proxy.address, timeout=PATIENCE_SECONDS)) as client,
    ):
        lose_a_node(client, nodes)


def test_flush_prefix_gets_no_reply_through_twemproxy(nodes: list[Server], tmp_path: Path) -> None:
    with (
        start_twemproxy(nodes, tmp_path) as proxy,
        socket.create_connection(proxy.address, PATIENCE_SECONDS) as connection,
    ):
        connection.sendall(b"flush_prefix key:\r\n")
        assert connection.recv(100) == b""
    assert [node.stats()["cmd_flush_prefix"] for node in nodes] == ["0"] * 3


def test_behind_consistent_hashing(nodes: list[Server]) -> None:
    addresses = [node.address for node in nodes]
    with closing(HashClient(addresses, timeout=PATIENCE_SECONDS, retry_attempts=0)) as client:
        lose_a_node(client, nodes)
