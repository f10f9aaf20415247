"""Real memcached as the source of `--warm-from`, in each of its setups and with its faults."""

import getpass
import os
import signal
import socket
import ssl
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import trustme
from pymemcache import Client

from servers import HOST, PATIENCE_SECONDS, Argument, Daemon, Server, free_port, wait_until

PATIENT = ("--warm-timeout", 20_000)
OUTDATED = "ebbcache:warm:outdated"


@pytest.fixture
def memcached(pytestconfig: pytest.Config) -> Path:
    return Path(pytestconfig.option.reference)


@pytest.fixture
def stack() -> Iterator[ExitStack]:
    with ExitStack() as stack:
        yield stack


def items(count: int, size: int) -> dict[str, bytes]:
    return {f"key:{number}": (b"%d " % number).ljust(size, b"x") for number in range(count)}


def fill(server: Daemon, values: dict[str, bytes]) -> None:
    sets = (b"set %b 0 0 %d noreply\r\n%b\r\n" % (k.encode(), len(v), v) for k, v in values.items())
    with socket.create_connection(server.address, PATIENCE_SECONDS) as connection:
        connection.sendall(b"".join(sets) + b"mn\r\n")
        assert connection.recv(4) == b"MN\r\n"


def read(server: Server, keys: dict[str, bytes]) -> dict[str, bytes]:
    with closing(Client(server.address, timeout=PATIENCE_SECONDS)) as client:
        return dict(client.get_many(keys))


def wait_for_source(node: Server, state: str) -> None:
    wait_until(lambda: node.stats("warm")["0:state"] == state, f"the source is {state}")


def wait_for_copy(node: Server) -> str:
    wait_until(lambda: node.stats()["warm_copy_state"] != "copying", "the copy has ended")
    return node.stats()["warm_copy_state"]


def fetch_delete_and_copy(old: Client, node: Server) -> None:
    values = items(500, 3000)
    assert all(old.set(key, value, noreply=False) for key, value in values.items())
    assert read(node, items(100, 3000)) == items(100, 3000)
    assert node.ask("delete key:499\r\n") == "DELETED\r\n"
    wait_until(lambda: old.get("key:499") is None, "the delete has arrived")
    assert node.ask("warm copy 0 force\r\n") == "OK\r\n"
    assert wait_for_copy(node) == "done"
    assert node.ask("warm stop\r\n") == "OK\r\n"
    assert read(node, values) == items(499, 3000)
    assert old.get(OUTDATED)


def test_what_an_item_brings_along(program: Path, memcached: Path) -> None:
    with (
        Server(memcached) as source,
        Server(program, "--warm-from", source.endpoint, *PATIENT) as node,
    ):
        source.ask(
            "set a 4294967295 500 1\r\nx\r\nset empty 0 0 0\r\n\r\n"
            "set n 0 0 2\r\n10\r\ndecr n 1\r\n"
            "ms YSBiCg== 1 b\r\ny\r\nmg leased N30\r\nms stale 1\r\nz\r\nmd stale I\r\n"
        )
        assert node.ask("mg a f t\r\n") in [
            f"HD f4294967295 t{left}\r\n" for left in range(490, 501)
        ]
        assert node.ask("mg empty s t\r\nincr n 1\r\n") == "HD s0 t-1\r\n10\r\n"
        assert node.ask("mg YSBiCg== b v\r\n") == "VA 1\r\ny\r\n"
        assert node.ask("mg leased N30\r\nmg stale\r\n") == "HD Z\r\nHD X W\r\n"
        assert node.ask("md YSBiCg== b\r\n") == "HD\r\n"
        wait_until(lambda: source.ask("mg YSBiCg== b\r\n") == "EN\r\n", "the delete has arrived")
        assert node.stats()["warm_errors"] == "0"


def test_a_unix_socket(program: Path, memcached: Path, tmp_path: Path, stack: ExitStack) -> None:
    path = tmp_path / "socket"
    source = stack.enter_context(subprocess.Popen([memcached, "-u", getpass.getuser(), "-s", path]))
    stack.callback(source.kill)
    wait_until(path.exists, "memcached listens")
    node = stack.enter_context(Server(program, "--warm-from", path, *PATIENT))
    wait_for_source(node, "trusted")
    fetch_delete_and_copy(stack.enter_context(closing(Client(str(path)))), node)


def test_tls_and_a_login(program: Path, memcached: Path, tmp_path: Path, stack: ExitStack) -> None:
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    ca, own, logins = tmp_path / "ca", tmp_path / "own", tmp_path / "logins"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(own)
    context.load_cert_chain(own)
    logins.write_text("ann:one\n")
    tls = f"ssl_chain_cert={own},ssl_key={own},ssl_ca_cert={ca},ssl_verify_mode=2"
    source = stack.enter_context(Server(memcached, "-Z", "-o", tls, "-Y", logins))
    access: list[Argument] = ["--warm-ca", ca, "--warm-cert", own, "--warm-login", logins]
    node = stack.enter_context(
        Server(program, "--warm-from", f"tls:{source.endpoint}", *access, *PATIENT)
    )
    old = stack.enter_context(
        closing(Client(source.address, tls_context=context, timeout=PATIENCE_SECONDS))
    )
    assert old.set("login", "ann one", noreply=False)
    # Fetches of about 32 KiB in all, some of which would fill their last TLS record. Each that
    # memcached left unread would wait a second, for the next heartbeat.
    wait_for_source(node, "trusted")
    start = time.monotonic()
    for key_bytes in range(145 * 200, 153 * 200, 10):
        keys = [f"{number:0200}" for number in range(key_bytes // 200)]
        assert node.ask(f"get {' '.join(keys)} {'x' * (key_bytes % 200)}\r\n") == "END\r\n"
    assert time.monotonic() - start < 10
    fetch_delete_and_copy(old, node)


def test_values_in_extstore_are_copied_at_the_rate(
    program: Path, memcached: Path, tmp_path: Path, stack: ExitStack
) -> None:
    options = f"ext_page_size=16,ext_path={tmp_path}/file:256m,ext_item_age=1,ext_recache_rate=0"
    source, values = stack.enter_context(Server(memcached, "-o", options)), items(400, 100_000)
    fill(source, values)
    wait_until(lambda: int(source.stats()["extstore_objects_written"]) > 390, "values have moved")
    node = stack.enter_context(Server(program, "--warm-from", source.endpoint, *PATIENT))
    start = time.monotonic()
    assert node.ask("warm copy 20 force\r\n") == "OK\r\n"
    assert wait_for_copy(node) == "done"
    # The listing gives only the size of each stub. 40 MB should take two seconds.
    assert time.monotonic() - start > 1.5
    assert node.ask("warm stop\r\n") == "OK\r\n"
    assert read(node, values) == values


def test_slow_copies_do_not_hold_the_sources_locks(
    program: Path, memcached: Path, stack: ExitStack
) -> None:
    # The listing is far longer than the sockets' buffers, and the copies would take minutes.
    source, values = stack.enter_context(Server(memcached, "-m", 256)), items(200_000, 600)
    fill(source, values)
    flags: list[Argument] = ["--warm-from", source.endpoint, "--warm-timeout", 3000]
    nodes = [stack.enter_context(Server(program, *flags)) for _ in range(3)]
    for node in nodes:
        assert node.ask("warm copy 1 force\r\n") == "OK\r\n"
    for node in nodes:
        wait_until(lambda: int(node.stats()["warm_copy_items"]) > 1000, "it copies")  # noqa: B023
    wait_until(lambda: source.stats()["lru_crawler_running"] == "0", "the listings have ended")
    for node in nodes:
        assert read(node, items(20_000, 600)) == items(20_000, 600)
        assert (node.stats()["warm_copy_state"], node.stats("warm")["0:faults"]) == ("copying", "0")


def test_a_source_that_cannot_list_says_so(program: Path, memcached: Path) -> None:
    with (
        Server(memcached, "-X") as source,
        Server(program, "--warm-from", source.endpoint, *PATIENT) as node,
    ):
        assert node.ask("warm copy force\r\n") == "OK\r\n"
        assert wait_for_copy(node) == "incomplete"


def test_a_full_source_keeps_the_mark_of_a_crash(program: Path, memcached: Path) -> None:
    with Server(memcached, "-M", "-m", 8) as source:
        port = free_port()
        command: list[Argument] = [program, "-p", port, "--warm-from", source.endpoint, *PATIENT]
        fill(source, {"key": b"old"})
        with Daemon(command, port) as crashing:
            wait_until(lambda: source.stats()["curr_items"] == "2", "the node has left its mark")
            # Fills every size class that a mark could be in.
            for size in range(0, 160, 16):
                sets = (f"set {size}:{n} 0 0 {size}\r\n{'x' * size}\r\n" for n in range(100_000))
                while "out of memory" not in source.ask("".join(next(sets) for _ in range(2000))):
                    pass
            crashing.kill()
        with Daemon(command, port), closing(Client((HOST, port))) as client:
            assert client.get("key") is None


def test_a_source_that_is_stopped_and_continued(program: Path, memcached: Path) -> None:
    with (
        Server(memcached) as source,
        Server(program, "--warm-from", source.endpoint, "--warm-timeout", 1000) as node,
    ):
        fill(source, items(2000, 10))
        wait_for_source(node, "trusted")
        pid = int(source.stats()["pid"])
        os.kill(pid, signal.SIGSTOP)
        wait_for_source(node, "avoided")
        node.ask("".join(f"set key:{number} 0 -1 1\r\nx\r\n" for number in range(1000, 2000)))
        wait_until(lambda: node.stats()["warm_errors"] != "0", "the connection has been replaced")
        os.kill(pid, signal.SIGCONT)
        wait_for_source(node, "trusted")
        assert read(node, items(2000, 10)) == items(1000, 10)


def test_a_source_that_restarts_with_its_items(
    program: Path, memcached: Path, tmp_path: Path, stack: ExitStack
) -> None:
    port, user = free_port(), getpass.getuser()
    command: list[Argument] = [memcached, "-l", HOST, "-p", port, "-u", user, "-e", tmp_path / "f"]
    source = stack.enter_context(Daemon(command, port))
    fill(source, items(200, 10))
    node = stack.enter_context(Server(program, "--warm-from", source.endpoint, *PATIENT))
    wait_for_source(node, "trusted")
    source.stop(signal.SIGUSR1)
    wait_for_source(node, "avoided")
    node.ask("".join(f"delete key:{number}\r\n" for number in range(100, 200)))
    # memcached discards a file that it has saved in the same second.
    time.sleep(1.1)
    stack.enter_context(Daemon(command, port))
    wait_for_source(node, "trusted")
    assert read(node, items(200, 10)) == items(100, 10)
