"""ebbctl against a real memcached, and in a real terminal. It is taken from the server's folder."""

import json
import math
import random
import re
import shlex
import socket
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pytest

from servers import PATIENCE_SECONDS, Argument, Server, run, wait_until

SECRET = "swordfish"
# A key, its flags, its TTL and its value.
Item = tuple[str, int, int, bytes]


@pytest.fixture
def ebbctl(program: Path) -> Path:
    return program.with_name("ebbctl")


@pytest.fixture
def reference(pytestconfig: pytest.Config) -> Path:
    return Path(pytestconfig.option.reference)


def store(server: Server, items: Iterable[Item]) -> None:
    with socket.create_connection(server.address, PATIENCE_SECONDS) as connection:
        with connection.makefile("wb", buffering=1 << 18) as requests:
            for key, flags, ttl, value in items:
                line = f"set {key} {flags} {ttl} {len(value)} noreply\r\n"
                requests.write(line.encode() + value + b"\r\n")
        connection.sendall(b"mn\r\n")
        assert connection.recv(100) == b"MN\r\n"


def assess(ebbctl: Path, server: Server, *options: Argument) -> dict[str, Any]:
    output = run(ebbctl, "assess", "--servers", server.endpoint, "--json", *options)
    return dict(json.loads(output))


def counters(chance: random.Random) -> Iterator[Item]:
    for number in range(600_000):
        yield f"rate:{number:012}", 0, 3600, str(chance.randrange(10**6)).encode()


def blobs(chance: random.Random) -> Iterator[Item]:
    for number in range(2500):
        size = int(math.exp(chance.uniform(math.log(20), math.log(200_000))))
        yield f"blob:{number}", number % 2, 0, chance.randbytes(size)


def records(chance: random.Random) -> Iterator[Item]:
    """JSON of two sizes under Django's prefix, and some tokens that do not compress."""
    words = ["".join(chance.choices("etaoinshrdlu", k=chance.randint(3, 9))) for _ in range(300)]

    def record(number: int) -> dict[str, object]:
        return {
            "id": number,
            "display_name": " ".join(chance.choices(words, k=2)),
            "last_modified": f"2026-{chance.randint(1, 12):02}-{chance.randint(1, 28):02}",
            "permissions": chance.sample(["read", "write", "comment", "administer"], 2),
            "biography": " ".join(chance.choices(words, k=chance.randint(3, 15))),
            "password_hint": SECRET,
        }

    for number in range(100_000):
        yield f":1:user:{number}", 1, 3600, json.dumps(record(number)).encode()
        if number % 10 == 0:
            page = [record(number) for _ in range(chance.randint(5, 25))]
            yield f":1:page:{number}", 1, 3600, json.dumps(page).encode()
            yield f":1:token:{number}", 0, 0, chance.randbytes(400)


def holds(program: Path, items: list[Item], mebibytes: float, *flags: str) -> bool:
    """Whether a cache of this size keeps the items, if they come no faster than it compresses."""
    with Server(program, "-m", f"{int(mebibytes * 1024)}k", *flags) as server:
        batch: list[Item] = []
        batch_bytes = 0
        for item in items:
            batch.append(item)
            batch_bytes += len(item[3])
            if flags and batch_bytes > mebibytes * 2**20 / 50:
                store(server, batch)
                batch, batch_bytes = [], 0
                wait_for_compressor(server)
        store(server, batch)
        return int(server.stats()["curr_items"]) == len(items)


def wait_for_compressor(server: Server) -> None:
    readings = [""]

    def has_rested() -> bool:
        stats = server.stats()
        readings.append(stats["compressions"] + " " + stats["compression_trainings"])
        has_room = int(stats["bytes"]) < int(stats["limit_maxbytes"]) / 2
        return has_room or readings[-4:] == readings[-1:] * 4

    wait_until(has_rested, "the compressor rests")


@pytest.mark.parametrize("data", [counters, blobs, records])
def test_the_estimate_is_right_to_within_a_tenth(
    program: Path, reference: Path, ebbctl: Path, data: Callable[[random.Random], Iterator[Item]]
) -> None:
    items = list(data(random.Random(1)))
    with Server(reference, "-m", 256) as memcached:
        store(memcached, items)
        [node] = assess(ebbctl, memcached, "--rate", 100_000)["nodes"]
    assert node["live_items"] == len(items)
    assert holds(program, items, node["needed_mib"] * 1.1)
    assert not holds(program, items, node["needed_mib"] * 0.9)
    if data is records:
        assert holds(program, items, node["needed_mib_with_compress"] * 1.1, "--compress")
        assert not holds(program, items, node["needed_mib_with_compress"] * 0.9, "--compress")
    else:
        assert node["needed_mib_with_compress"] == node["needed_mib"]


def test_it_tells_live_items_from_expired_ones_and_from_waste(
    reference: Path, ebbctl: Path
) -> None:
    # Without its background threads, memcached keeps the expired items until they are asked for.
    with Server(reference, "-o", "no_lru_maintainer") as memcached:
        store(memcached, ((f":1:user:{nth:05}", 0, 0, b"x" * 927) for nth in range(6000)))
        store(memcached, ((f":1:page:{nth:05}", 0, 0, b"x" * 927) for nth in range(2000)))
        store(memcached, ((f":1:gone:{nth:05}", 0, 1, b"x" * 927) for nth in range(4000)))
        time.sleep(3)
        report = assess(ebbctl, memcached)
        pages = int(memcached.stats("slabs")["total_malloced"])
    [node] = report["nodes"]
    # Each item takes 999 bytes of a slot of 1,184.
    assert (node["live_bytes"], node["expired_bytes"]) == (8000 * 999, 4000 * 999)
    assert node["slot_waste_bytes"] == 12_000 * (1184 - 999)
    assert node["empty_slot_bytes"] == pages - 12_000 * 1184
    rows = [(row["prefix"], row["items"]) for row in report["prefixes"]]
    assert rows == [(":1:user:", 6000), (":1:page:", 2000)]


def test_it_changes_no_item_keeps_to_its_rate_and_prints_no_value(
    reference: Path, ebbctl: Path
) -> None:
    with Server(reference) as memcached:
        store(memcached, ((f"key\x1b[2J:{nth}", 0, 0, SECRET.encode() * 20) for nth in range(400)))
        assert memcached.ask(f"ms stale 90\r\n{SECRET * 10}\r\nmd stale I\r\n") == "HD\r\nHD\r\n"

        def listing() -> list[str]:
            with socket.create_connection(memcached.address, PATIENCE_SECONDS) as connection:
                connection.sendall(b"lru_crawler metadump hash\r\n")
                lines = iter(connection.makefile().readline, "END\n")
                return sorted(line for line in lines if line.startswith("key=key"))

        before, start = listing(), time.monotonic()
        output = run(ebbctl, "assess", "--servers", memcached.endpoint, "--rate", 200)
        assert time.monotonic() - start > 0.9 * 400 / 200
        assert len(before) == 400
        assert listing() == before
        # The application is still the one that is told to recompute the stale item.
        assert "W" in memcached.ask("mg stale\r\n").split()
    assert "key%1B[2J:" in output
    assert SECRET not in output
    assert re.search(r"ebbcache needs -m \d+, or -m \d+ with --compress\.\n$", output)


def test_a_low_rate_never_leaves_memcached_waiting_in_its_listing(
    reference: Path, ebbctl: Path
) -> None:
    with Server(reference) as memcached:
        store(memcached, ((f"key:{nth}", 0, 0, b"x") for nth in range(200_000)))
        # At one key a second, this would outlast the check's patience.
        [node] = assess(ebbctl, memcached, "--rate", 1)["nodes"]
    assert node["live_items"] == 200_000


def test_a_server_that_cannot_be_assessed_is_named(
    server: Server, reference: Path, ebbctl: Path
) -> None:
    with Server(reference, "-X") as secretive, Server(reference) as empty:
        names = f"{server.endpoint},{secretive.endpoint},{empty.endpoint}"
        command = [str(ebbctl), "assess", "--servers", names]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert f"{server.endpoint}: it runs ebbcache already" in result.stderr
    assert f"{secretive.endpoint}: cannot list its keys" in result.stderr
    assert empty.endpoint in result.stdout


class Terminal:
    """A shell in a tmux server of its own."""

    def __init__(self, folder: Path) -> None:
        self._tmux: list[Argument] = ["tmux", "-u", "-f", "/dev/null", "-S", folder / "tmux"]
        self.tmux("new-session", "-d", "-x", 140, "-y", 30, "env PS1='$ ' TERM=xterm sh")

    def tmux(self, *arguments: Argument) -> str:
        return run(*self._tmux, *arguments)

    def start(self, *command: Argument) -> None:
        line = shlex.join(map(str, command))
        self.tmux("send-keys", f'{line}; echo "status $?"', "Enter")

    def expect(self, pattern: str) -> str:
        """Waits until the screen matches, and returns it."""
        screens = [""]

        def matches() -> bool:
            screens.append(self.tmux("capture-pane", "-p"))
            return bool(re.search(pattern, screens[-1]))

        try:
            wait_until(matches, f"the screen matches {pattern}")
        finally:
            print(screens[-1])
        return screens[-1]


@pytest.fixture
def terminal(tmp_path: Path) -> Iterator[Terminal]:
    started = Terminal(tmp_path)
    yield started
    started.tmux("kill-server")


def test_top_follows_a_mixed_pool(
    program: Path, server: Server, reference: Path, ebbctl: Path, terminal: Terminal
) -> None:
    with Server(reference) as memcached, Server(program) as doomed:
        store(server, ((f":1:{kind}:{nth}", 0, 0, b"x") for nth in range(500) for kind in "ab"))
        store(memcached, ((f"old:{nth}", 0, 0, b"x") for nth in range(777)))
        server.ask("get hot\x1b[2J\r\n" * 500 + "set written 0 0 1\r\nx\r\n" * 200)
        names = f"{server.endpoint},{memcached.endpoint},{doomed.endpoint}"
        terminal.start(ebbctl, "top", "--servers", names, "--interval", "0.2")
        screen = terminal.expect("3 of 3 nodes up")
        assert re.search(rf"{memcached.endpoint} .* 777 .* memcached 1\.6", screen)
        assert re.search(rf"hot%1B\[2J .* 100\.0%  {server.endpoint} +:1:[ab]:", screen)

        store(memcached, [("one:more", 0, 0, b"x")])
        terminal.expect(rf"{memcached.endpoint} .* 778 ")
        terminal.tmux("send-keys", "w")
        terminal.expect(r"WRITES/S.*\nwritten ")

        doomed.kill()
        terminal.expect(rf"(?s)2 of 3 nodes up.*{doomed.endpoint} +down.*Connection refused")
        for columns, rows in [(1, 1), (12, 4), (60, 20)]:
            terminal.tmux("resize-window", "-x", columns, "-y", rows)
            time.sleep(0.5)
        # The prefixes now stand below the hot keys.
        terminal.expect(r"(?s)\nwritten .*\nPREFIX .*\n:1:[ab]:")

        terminal.tmux("send-keys", "q")
        terminal.expect(rf"(?s)ebbctl: {doomed.endpoint}: cannot connect.*status 1")


def test_top_scrolls_and_gives_the_terminal_back_at_a_signal(
    program: Path, ebbctl: Path, terminal: Terminal, tmp_path: Path
) -> None:
    with Server(program) as first, Server(program) as last:
        terminal.tmux("resize-window", "-x", 100, "-y", 6)
        top = f"echo $$ >{tmp_path}/pid; exec {ebbctl} top -s {first.endpoint},{last.endpoint}"
        terminal.start("sh", "-c", top)
        assert last.endpoint not in terminal.expect("2 of 2 nodes up, 1 out of view")
        terminal.tmux("send-keys", "Down", "Down")
        terminal.expect(f"{first.endpoint} .*\n{last.endpoint} ")
        run("sh", "-c", f"kill $(cat {tmp_path}/pid)")
        terminal.expect("status 0")
    terminal.start("stty", "-a")
    terminal.expect(" icanon ")


def test_top_ends_with_its_terminal(server: Server, ebbctl: Path, terminal: Terminal) -> None:
    terminal.tmux("new-window", f"exec {ebbctl} top -s {server.endpoint}")
    terminal.expect("1 of 1 nodes? up")
    pid = terminal.tmux("display-message", "-p", "#{pane_pid}").strip()
    assert Path(f"/proc/{pid}/exe").exists()
    terminal.tmux("kill-window")
    wait_until(lambda: not Path(f"/proc/{pid}/exe").exists(), "ebbctl has ended")


def test_assess_shows_its_progress_on_a_terminal(
    reference: Path, ebbctl: Path, terminal: Terminal
) -> None:
    with Server(reference) as memcached:
        store(memcached, ((f"key:{nth}", 0, 0, b"x" * 100) for nth in range(600)))
        terminal.start(ebbctl, "assess", "--servers", memcached.endpoint, "--rate", 200)
        terminal.expect(r"reading values \[=+> +\] +\d+%")
        assert "reading values" not in terminal.expect(r"ebbcache needs -m .*\nstatus 0")
