"""An unmodified pymemcache replays a trace look-aside (get, and set on a miss) in a small cache."""

import lzma
import struct
from contextlib import closing
from pathlib import Path
from random import Random

import pytest
from pymemcache import Client

from servers import PATIENCE_SECONDS, Server

MEMORY_MIB = 16
VALUE_BYTES = 4_000


def read_trace(path: Path) -> list[int]:
    data = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
    assert data, f"{path} is empty"
    assert len(data) % 4 == 0, f"{path} is not a run of 32-bit keys"
    return [key for (key,) in struct.iter_unpack(">I", data)]


def generated_trace() -> list[int]:
    """Roughly Zipf, over several times the keys that fit."""
    random = Random(1)
    return [int(100_000 ** random.random()) for _ in range(50_000)]


# A real trace has millions of round trips. The client's own time-out catches a server that hangs.
@pytest.mark.timeout(0)
def test_every_hit_is_right_and_counted(
    program: Path, pytestconfig: pytest.Config, capsys: pytest.CaptureFixture[str]
) -> None:
    path = pytestconfig.option.key_trace
    trace = read_trace(path) if path else generated_trace()
    misses = 0
    with (
        Server(program, "-m", MEMORY_MIB) as server,
        closing(Client(server.address, timeout=PATIENCE_SECONDS, no_delay=True)) as client,
    ):
        for number in trace:
            key = b"%020d" % number
            value = key * (VALUE_BYTES // len(key))
            if (found := client.get(key)) is None:
                misses += 1
                client.set(key, value)
            else:
                assert found == value
        stats = client.stats()
    with capsys.disabled():
        print(f"({len(trace)} requests, {misses / len(trace):.1%} misses)", end=" ")
    assert misses < len(trace)
    assert stats[b"get_hits"] == len(trace) - misses
    assert stats[b"get_misses"] == stats[b"total_items"] == misses
    assert stats[b"curr_items"] + stats[b"evictions"] == misses
    assert stats[b"bytes"] <= MEMORY_MIB << 20
