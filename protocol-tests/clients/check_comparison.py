"""Replies to seeded random conversations, compared with a real memcached's."""

from pathlib import Path

import pytest

from comparison import older_releases
from comparison.compare import GENERATORS, Comparison, conversation
from servers import Server

MISMATCHES_SHOWN = 5
# memcached pads a shrinking counter only if nothing else refers to the item at that instant, and
# its background threads, or a worker that has just sent the item, sometimes do.
FLAGS = ["-t", "1", "-o", "no_lru_maintainer,no_lru_crawler"]


@pytest.mark.parametrize("protocol", GENERATORS)
def test_replies_match(program: Path, pytestconfig: pytest.Config, protocol: str) -> None:
    reports: list[str] = []
    with (
        Server(program, *FLAGS) as server,
        Server(pytestconfig.option.reference, *FLAGS) as reference,
    ):
        comparison = Comparison(server.address, reference.address)
        wanted = older_releases.comparable_with(reference.stats()["version"])
        for seed in range(pytestconfig.option.seeds):
            if mismatch := comparison.mismatch(conversation(protocol, seed, wanted)):
                reports.append(f"seed {seed}:\n{comparison.shrink(mismatch)}")
            if len(reports) == MISMATCHES_SHOWN:
                break
    if reports:
        pytest.fail("\n".join(reports), pytrace=False)
