"""packaging/proxy: two copies behind memcached's own proxy, whose path `--proxy` gives."""

import getpass
import re
import signal
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from itertools import takewhile
from pathlib import Path
from random import Random
from select import select
from threading import Event, Thread

import pytest
from pymemcache import Client

from packages.build import PACKAGING
from servers import HOST, PATIENCE_SECONDS, Daemon, Server, free_port, wait_until

PRIMARIES, REPLICAS = (0, 1), (2, 3)


class Pool:
    """The shipped configuration, with only its addresses changed, and its four nodes."""

    def __init__(self, stack: ExitStack, program: Path, proxy: Path, directory: Path) -> None:
        self.stack, self._program, self._proxy, self._directory = stack, program, proxy, directory
        self.nodes = [stack.enter_context(Server(program)) for _ in range(4)]
        self.start_proxy([node.endpoint for node in self.nodes])

    def start_proxy(self, endpoints: list[str]) -> None:
        shipped = (PACKAGING / "proxy/pool.lua").read_text()
        configuration = self._directory / "pool.lua"
        configuration.write_text(re.sub(r'(?<=")[\d.]+:\d+', lambda _: endpoints.pop(0), shipped))
        assert not endpoints, "the configuration should name four nodes"
        route, port = PACKAGING / "proxy/two-copies.lua", free_port()
        options = f"proxy_config=routelib:{route},proxy_arg={configuration}"
        flags = ["-l", HOST, "-p", str(port), "-u", getpass.getuser(), "-o", options]
        self.proxy = self.stack.enter_context(Daemon([self._proxy, *flags], port))

    def client(self) -> Client:
        client = Client(self.proxy.address, timeout=PATIENCE_SECONDS, default_noreply=False)
        return self.stack.enter_context(closing(client))

    def ask(self, request: str) -> str:
        """Sends requests in one pipeline, and returns their replies."""
        with socket.create_connection(self.proxy.address, PATIENCE_SECONDS) as connection:
            connection.sendall(f"{request}mn\r\n".encode())
            with connection.makefile("rb") as replies:
                return b"".join(takewhile(lambda line: line != b"MN\r\n", replies)).decode()

    def copies(self, key: str) -> list[str]:
        """The value, flags and TTL in hundreds of seconds, on each node that has the key."""
        replies = (node.ask(f"mg {key} v f t\r\n").split() for node in self.nodes)
        return [
            f"{reply[4]} {reply[2]} t{round(int(reply[3][1:]) / 100)}"
            for reply in replies
            if reply != ["EN"]
        ]

    def revive(self, number: int) -> None:
        """Starts an empty node in a dead one's place, and waits until the proxy uses it."""
        node = Server(self._program, port=self.nodes[number].port)
        self.nodes[number] = self.stack.enter_context(node)
        self.wait_for(number)

    def wait_for(self, number: int) -> None:
        probe = f"probe{time.monotonic_ns()}-"
        sets = "".join(f"ms {probe}{n} 1 q\r\nx\r\n" for n in range(30))
        gets = "".join(f"mg {probe}{n} q\r\n" for n in range(30))
        wait_until(lambda: self.ask(sets) or self.nodes[number].ask(gets), "the node is in use")


@pytest.fixture
def pool(program: Path, pytestconfig: pytest.Config, tmp_path: Path) -> Iterator[Pool]:
    with ExitStack() as stack:
        yield Pool(stack, program, pytestconfig.option.proxy, tmp_path)


# Each is sent when `k` holds 10, with flags 7 and a TTL of 500. TOKEN is its CAS token.
# The last column is what each copy must then hold.
CHANGES = [
    ("set k 1 900 2\r\n20", "STORED", "20 f1 t9"),
    ("add k 1 900 2\r\n20", "NOT_STORED", "10 f7 t5"),
    ("replace k 1 900 2\r\n20", "STORED", "20 f1 t9"),
    ("append k 0 0 1\r\n1", "STORED", "101 f7 t5"),
    ("prepend k 0 0 1\r\n1", "STORED", "110 f7 t5"),
    ("cas k 1 900 2 TOKEN\r\n20", "STORED", "20 f1 t9"),
    ("cas k 1 900 2 TOKEN noreply\r\n20", "", "20 f1 t9"),
    ("cas k 1 900 2 1\r\n20", "EXISTS", "10 f7 t5"),
    ("incr k 5", "15", "15 f7 t5"),
    ("decr k 5", "5", "5 f7 t5"),
    ("touch k 900", "TOUCHED", "10 f7 t9"),
    ("gat 900 k absent", "VALUE k 7 2 10 END", "10 f7 t9"),
    ("get absent k", "VALUE k 7 2 10 END", "10 f7 t5"),
    ("delete k", "DELETED", None),
    (f"set k 0 0 2000000\r\n{'x' * 2_000_000}", "SERVER_ERROR object too large for cache", None),
    ("ms k 2 F1 T900 q\r\n20", "", "20 f1 t9"),
    ("ms k 2 ME\r\n20", "NS", "10 f7 t5"),
    ("ms k 2 Me\r\n20", "CLIENT_ERROR invalid mode for ms M token", "10 f7 t5"),
    ("ms k 1 MA N900\r\n1", "HD", "101 f7 t5"),
    ("ms k 2 CTOKEN F1 T900 q\r\n20", "", "20 f1 t9"),
    ("ms k 2 C1\r\n20", "EX", "10 f7 t5"),
    ("ma k N900 J50 v", "VA 2 11", "11 f7 t5"),
    ("ma k CTOKEN D2 v", "VA 2 12", "12 f7 t5"),
    ("mg k N900 v", "VA 2 10", "10 f7 t5"),
    ("mg k T900 v", "VA 2 10", "10 f7 t9"),
    ("md k CTOKEN", "HD", None),
    ("md k C1", "EX", "10 f7 t5"),
]


@pytest.mark.parametrize("emptied", [(), PRIMARIES, REPLICAS], ids=["none", "primary", "replica"])
def test_no_command_leaves_a_stale_copy_when_a_node_lacks_the_item(
    pool: Pool, emptied: tuple[int, ...]
) -> None:
    for request, reply, copy in CHANGES:
        assert pool.ask("set k 7 500 2\r\n10\r\n") == "STORED\r\n"
        for number in emptied:
            pool.nodes[number].ask("flush_all\r\n")
        token = pool.ask("gets k\r\n").split()[4]
        answer = pool.ask(request.replace("TOKEN", token) + "\r\n")
        assert " ".join(answer.split()) == reply, request[:40]
        copies = pool.copies("k")
        assert set(copies) == ({copy} if copy else set()), request[:40]
        assert emptied or len(copies) in (0, 2), request[:40]


@pytest.mark.parametrize("dead", [PRIMARIES, REPLICAS], ids=["primary", "replica"])
def test_every_command_is_answered_while_a_node_is_down(pool: Pool, dead: tuple[int, ...]) -> None:
    for number in dead:
        pool.nodes[number].kill()
    for request, reply, _ in CHANGES:
        assert pool.ask("set k 7 500 2\r\n10\r\n") == "STORED\r\n"
        token = pool.ask("gets k\r\n").split()[4]
        answer = pool.ask(request.replace("TOKEN", token) + "\r\n")
        assert " ".join(answer.split()) == reply, request[:40]
    assert pool.ask("get absent\r\nadd new 0 0 1\r\nx\r\n") == "END\r\nSTORED\r\n"


def test_new_items_get_two_copies_and_a_pipeline_keeps_its_order(pool: Pool) -> None:
    assert pool.ask("ma counter N900 J50 v\r\n") == "VA 2\r\n50\r\n"
    assert pool.copies("counter") == ["50 f0 t9"] * 2
    steps = "add {0} 0 0 1 noreply\r\n0\r\ndelete {0} noreply\r\nget {0}\r\n"
    steps += "add {0} 0 0 1 noreply\r\n5\r\nincr {0} 1\r\n"
    assert pool.ask("".join(steps.format(f"k{n}") for n in range(200))) == "END\r\n6\r\n" * 200
    assert all(pool.copies(f"k{n}") == ["6 f0 t0"] * 2 for n in range(200))


class User:
    """Changes keys of its own at random, and checks every reply against what it has written."""

    def __init__(self, client: Client, seed: int) -> None:
        self.client, self.random, self.steps = client, Random(seed), 0
        self.keys = [f"user{seed}:{n}" for n in range(50)]
        self.values: dict[str, int] = {}

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            self.step(self.random.choice(self.keys), self.random.randrange(1000))
            self.steps += 1

    def step(self, key: str, new: int) -> None:
        client, values, old = self.client, self.values, self.values.get(key)
        match self.random.choice(["get", "get", "set", "add", "cas", "incr", "delete"]):
            case "get":
                assert client.get(key) == (None if old is None else b"%d" % old)
            case "set":
                assert client.set(key, new)
                values[key] = new
            case "add":
                assert client.add(key, new) == (old is None)
                values.setdefault(key, new)
            case "cas" if old is not None:
                # A token is void if its node dies before the `cas`.
                assert any(client.cas(key, new, client.gets(key)[1]) for _ in range(2))
                values[key] = new
            case "incr" if old is not None:
                values[key] += 1
                assert client.incr(key, 1) == values[key]
            case "delete":
                assert client.delete(key) == (values.pop(key, None) is not None)


@pytest.mark.parametrize("victims", [(0, 2), (3, 1)], ids=["primary first", "replica first"])
def test_nodes_die_and_come_back_under_load_and_no_client_notices(
    pool: Pool, victims: tuple[int, int]
) -> None:
    users, stop = [User(pool.client(), seed) for seed in range(6)], Event()
    idle, sessions = pool.client(), {f"session:{n}": b"%d" % n for n in range(1000)}

    def carry_on() -> None:
        """Long enough for each user to have set or deleted each of its keys."""
        goals = {user: user.steps + 2500 for user in users}
        wait_until(
            lambda: any(run.done() for run in runs) or all(u.steps > goals[u] for u in users),
            "the users have got on",
        )
        for run in runs:
            assert not run.done(), run.result()

    with ThreadPoolExecutor(len(users)) as threads:
        runs = [threads.submit(user.run, stop) for user in users]
        try:
            for victim in victims:
                assert idle.set_many(sessions) == []
                carry_on()
                assert int(pool.nodes[victim].stats()["curr_items"]) > 400
                pool.nodes[victim].kill()
                carry_on()
                assert idle.get_many(list(sessions)) == sessions
                pool.revive(victim)
                assert idle.get_many(list(sessions)) == sessions
            carry_on()
        finally:
            stop.set()
    for user in users:
        for key in user.keys:
            assert pool.copies(key) == [f"{user.values.get(key)} f0 t0"] * 2 * (key in user.values)


class Relay:
    """Passes connections on to a node. When told to, it loses a request and its connection."""

    def __init__(self, node: Server) -> None:
        self.must_lose = False
        self._listener = socket.create_server((HOST, 0))
        self.endpoint = f"{HOST}:{self._listener.getsockname()[1]}"
        Thread(target=self._run, args=[node], daemon=True).start()

    def _run(self, node: Server) -> None:
        with suppress(OSError):
            while True:
                with (
                    self._listener.accept()[0] as near,
                    socket.create_connection(node.address) as far,
                ):
                    while True:
                        source = select([near, far], [], [])[0][0]
                        if not (received := source.recv(1 << 16)) or self.must_lose:
                            self.must_lose = False
                            break
                        (far if source is near else near).sendall(received)

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


@pytest.mark.parametrize("cut", [PRIMARIES, REPLICAS], ids=["primary", "replica"])
def test_a_write_that_is_lost_with_its_connection_leaves_no_stale_copy(
    pool: Pool, cut: tuple[int, ...]
) -> None:
    relays = [pool.stack.enter_context(closing(Relay(node))) for node in pool.nodes]
    pool.start_proxy([relay.endpoint for relay in relays])
    assert pool.ask("set k 0 0 3\r\nold\r\n") == "STORED\r\n"
    for number in cut:
        relays[number].must_lose = True
    assert pool.ask("set k 0 0 3\r\nnew\r\n") == "STORED\r\n"
    assert pool.copies("k") == ["new f0 t0"]


def test_an_increment_is_not_lost_when_its_counter_is_created_between_its_steps(pool: Pool) -> None:
    assert pool.ask("set k 0 0 2\r\n10\r\n") == "STORED\r\n"
    primary, replica = (node for node in pool.nodes if node.ask("mg k q\r\n"))
    primary.ask("delete k\r\n")
    replica.signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as threads:
        reply = threads.submit(pool.ask, "incr k 1\r\n")
        wait_until(lambda: primary.stats()["incr_misses"] == "1", "the primary has answered")
        primary.ask("set k 0 0 2\r\n10\r\n")
        replica.signal(signal.SIGCONT)
    assert reply.result() == "11\r\n"
    assert pool.copies("k") == ["11 f0 t0"]


def test_a_node_that_hung_is_left_out_and_must_be_flushed_afterwards(pool: Pool) -> None:
    client, keys = pool.client(), [f"k{n}" for n in range(50)]
    old, new = dict.fromkeys(keys, b"old"), dict.fromkeys(keys, b"new")
    assert client.set_many(old) == []
    pool.nodes[0].signal(signal.SIGSTOP)

    def is_given_up() -> bool:
        assert client.get_many(keys) == old
        return "proxy_backend_marked_bad 1" in pool.ask("stats\r\n")

    wait_until(is_given_up, "the proxy stops waiting for the node")
    assert client.set_many(new) == []
    assert client.get_many(keys) == new

    pool.nodes[0].signal(signal.SIGCONT)
    pool.wait_for(0)
    # docs/pools.md warns of this.
    assert client.get_many(keys) != new
    pool.nodes[0].ask("flush_all\r\n")
    assert client.get_many(keys) == new


def test_commands_for_the_whole_pool_get_no_reply_and_do_nothing(pool: Pool) -> None:
    assert pool.ask("set a:1 0 0 1\r\nx\r\n") == "STORED\r\n"
    assert pool.ask("flush_all\r\n") == ""
    assert pool.ask("flush_prefix a:\r\n") == ""
    assert len(pool.copies("a:1")) == 2
