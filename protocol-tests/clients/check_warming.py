"""The procedures of docs/warming.md, run as written behind a Django site that is on memcached."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import pytest

from django_site import Visitor, site_on
from servers import HOST, REPOSITORY, Server, run, wait_until

LOGINS = 300
LOCKS = [f"lock:{number}" for number in range(100)]
COUNTERS = [f"counter:{number}" for number in range(100)]


def commands_of(page: str, heading: str) -> list[str]:
    """The shell blocks of one section."""
    section = (REPOSITORY / page).read_text().split(f"# {heading}\n")[1].split("\n#")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


class Hosts:
    """The manual's hosts. Each is a port on loopback here."""

    def __init__(self, stack: ExitStack, program: Path, memcached: Path) -> None:
        self._stack, self._program = stack, program
        self.old = [stack.enter_context(Server(memcached)) for _ in range(3)]
        self.new: list[Server] = []

    def _localise(self, command: str) -> str:
        def port(name: re.Match[str]) -> str:
            return str({"old": self.old, "new": self.new}[name[1]][int(name[2]) - 1].port)

        command = re.sub(r"nc -N (\S+) 11211", rf"nc -N {HOST} \1", command)
        command = re.sub(r"(\w+):11211", rf"{HOST}:\1", command)
        command = re.sub(r"\d{4}-01-31", f"{datetime.now(UTC).year + 1}-01-31", command)
        return re.sub(r"\b(old|new)(\d)\b", port, command)

    def start(self, command: str, count: int) -> None:
        command = command.split("#", 1)[0].replace("-l '*'", "")
        name, *flags = shlex.split(self._localise(command))
        assert name == "ebbcache"
        # As the manual advises for logins, and more, since the machine may be busy.
        flags += ["--warm-timeout", "10000"]
        for _ in range(count):
            self.new.append(self._stack.enter_context(Server(self._program, *flags)))

    def run(self, command: str) -> list[str]:
        return run("sh", "-ec", self._localise(command)).splitlines()


@pytest.fixture
def hosts(program: Path, pytestconfig: pytest.Config) -> Iterator[Hosts]:
    with ExitStack() as stack:
        yield Hosts(stack, program, pytestconfig.option.reference)


def open_site(nodes: Sequence[Server]) -> list[Visitor]:
    """Logs the visitors in, takes the locks and starts the counters."""
    with site_on(nodes) as cache:
        assert all(cache.add(lock, "held", 600) for lock in LOCKS)
        assert not cache.set_many(dict.fromkeys(COUNTERS, 41))
        return [Visitor(f"user{number}") for number in range(LOGINS)]


def count_losses(nodes: Sequence[Server], visitors: list[Visitor]) -> tuple[int, int, int]:
    """Logins lost, locks granted twice, and counters that start anew."""
    with site_on(nodes) as cache:
        return (
            sum(not visitor.is_logged_in() for visitor in visitors),
            sum(cache.add(lock, "taken again") for lock in LOCKS),
            sum(cache.add(name, 0) or cache.incr(name) <= 41 for name in COUNTERS),
        )


def log_out_a_third(nodes: Sequence[Server], visitors: list[Visitor]) -> list[bool]:
    """Returns who should be logged in from now on."""
    with site_on(nodes):
        for visitor in visitors[::3]:
            visitor.log_out()
    return [number % 3 != 0 for number in range(len(visitors))]


def logins(nodes: Sequence[Server], visitors: list[Visitor]) -> list[bool]:
    with site_on(nodes):
        return [visitor.is_logged_in() for visitor in visitors]


def test_a_cold_move_loses_everything(hosts: Hosts) -> None:
    visitors = open_site(hosts.old)
    hosts.start("ebbcache", 3)
    assert count_losses(hosts.new, visitors) == (LOGINS, len(LOCKS), len(COUNTERS))


def test_moving_a_pool(hosts: Hosts) -> None:
    start, check, watch, stop = commands_of("docs/warming.md", "Move a pool")
    visitors = open_site(hosts.old)
    hosts.start(start, 3)
    wait_until(lambda: "".join(hosts.run(check)).count("trusted") == 9, "all sources are trusted")
    assert count_losses(hosts.new, visitors) == (0, 0, 0)
    expected = log_out_a_third(hosts.new, visitors)
    assert logins(hosts.new, visitors) == expected
    assert hosts.run(watch) == ["STAT warm_sources_needed 1"] * 3
    assert hosts.run(stop) == ["OK"] * 3
    assert hosts.run(watch) == ["STAT warm_sources_needed 0"] * 3
    for server in hosts.old:
        server.kill()
    assert logins(hosts.new, visitors) == expected


def test_adding_a_node(hosts: Hosts) -> None:
    start, stop = commands_of("docs/warming.md", "Add a node")
    visitors = open_site(hosts.old)
    hosts.start(start, 1)
    pool = hosts.old + hosts.new
    assert count_losses(pool, visitors) == (0, 0, 0)
    assert int(hosts.new[0].stats()["warm_hits"]) > LOGINS / 8
    expected = log_out_a_third(pool, visitors)
    assert hosts.run(stop) == ["OK"]
    assert logins(pool, visitors) == expected


def test_replacing_a_node(hosts: Hosts) -> None:
    start, copy, stop = commands_of("docs/warming.md", "Replace a node")
    visitors = open_site(hosts.old[:1])
    hosts.start(start, 1)
    log_out_a_third(hosts.new, visitors)
    assert hosts.run(copy) == ["OK", "STAT warm_copy_state done"]
    assert hosts.run(stop) == ["OK"]
    hosts.old[0].kill()
    assert count_losses(hosts.new, visitors) == (LOGINS // 3, 0, 0)


def test_the_move_in_the_readme(hosts: Hosts) -> None:
    (block,) = (each for each in commands_of("README.md", "ebbcache") if "--warm-from" in each)
    start, copy, stop = block.splitlines()
    visitors = open_site(hosts.old[:1])
    hosts.start(start, 1)
    assert hosts.run(copy) == ["OK"]
    wait_until(lambda: hosts.new[0].stats()["warm_copy_state"] == "done", "the copy is done")
    assert hosts.run(stop) == ["OK"]
    assert count_losses(hosts.new, visitors) == (0, 0, 0)


def test_going_back(hosts: Hosts) -> None:
    check_nodes, check_marks = commands_of("docs/warming.md", "Go back")
    visitors = open_site(hosts.old)
    hosts.start(commands_of("docs/warming.md", "Move a pool")[0], 3)
    expected = log_out_a_third(hosts.new, visitors)
    ready = ["warm_state warming", "warm_pending_deletes 0"]
    ready += [f"{source}:state trusted" for source in range(3)]
    wait_until(lambda: hosts.run(check_nodes) == [f"STAT {it}" for it in ready] * 3, "all is sent")
    assert hosts.run(check_marks) == ["EN"] * 3
    assert logins(hosts.old, visitors) == expected

    # The check has to notice a flush.
    assert hosts.new[0].ask("flush_prefix other:\r\n") == "OK\r\n"
    wait_until(lambda: "EN" not in hosts.run(check_marks), "the old servers are marked")
    for node in hosts.new:
        node.stop()
