"""Invents a conversation, plays it to both servers, and reduces a mismatch to its cause."""

import math
import re
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

from . import binary, meta, text
from .player import play
from .replies import Reply
from .request import Request, batches

GENERATORS = {
    "text": [text.requests],
    "meta": [meta.requests],
    "binary": [binary.requests],
    "mixed": [text.requests, meta.requests, binary.requests],
}
REQUESTS_PER_CONVERSATION = 60

_TIMEOUT_SECONDS = 20
# Shrinking replays a conversation many times. A false time-out there only spoils the report.
_SHRINKING_TIMEOUT_SECONDS = 1
_SHRINKING_BUDGET_SECONDS = 15


def conversation(protocol: str, seed: int, wanted: Callable[[Request], bool]) -> list[Request]:
    random = Random(f"{protocol} {seed}")
    requests: list[Request] = []
    while len(requests) < REQUESTS_PER_CONVERSATION:
        for request in filter(wanted, random.choice(GENERATORS[protocol])(random)):
            requests.append(replace(request, ends_batch=True) if random.random() < 0.1 else request)
    return requests


@dataclass(frozen=True)
class Mismatch:
    # Up to the end of the batch whose replies differ.
    requests: list[Request]
    actual: list[Reply]
    expected: list[Reply]

    def __str__(self) -> str:
        *earlier, last = batches(self.requests)
        rows = [("after", _show(request.data)) for batch in earlier for request in batch]
        rows += [("request", _show(request.data)) for request in last]
        rows += [("server", _show_all(self.actual)), ("reference", _show_all(self.expected))]
        return "\n".join(f"{label:>11}: {content}" for label, content in rows)


@dataclass(frozen=True)
class Comparison:
    server: tuple[str, int]
    reference: tuple[str, int]

    def mismatch(
        self, requests: list[Request], timeout_seconds: float = _TIMEOUT_SECONDS
    ) -> Mismatch | None:
        started = time.monotonic()
        expected = play(self.reference, requests, _TIMEOUT_SECONDS)
        actual = play(self.server, requests, timeout_seconds)
        # A second for rounding, and however far the clocks moved meanwhile.
        slack_seconds = 1 + math.ceil(time.monotonic() - started)
        sent: list[Request] = []
        for batch, ours, theirs in zip(batches(requests), actual, expected, strict=True):
            sent += batch
            if len(ours) != len(theirs) or not all(
                our.matches(their, slack_seconds) for our, their in zip(ours, theirs, strict=True)
            ):
                return Mismatch(sent, ours, theirs)
        return None

    def shrink(self, mismatch: Mismatch) -> Mismatch:
        """Drops ever shorter runs of requests for as long as the servers still disagree."""
        deadline = time.monotonic() + _SHRINKING_BUDGET_SECONDS
        run = len(mismatch.requests)
        while run > 1:
            run = (run + 1) // 2
            start = 0
            while start < len(mismatch.requests) and time.monotonic() < deadline:
                rest = mismatch.requests[:start] + mismatch.requests[start + run :]
                if shorter := self.mismatch(rest, _SHRINKING_TIMEOUT_SECONDS):
                    mismatch = shorter
                else:
                    start += run
        return mismatch


def _show(data: bytes) -> str:
    data = re.sub(rb"k{100,}", lambda key: b"<k * %d>" % len(key[0]), data)
    if len(data) <= 200:
        return repr(data)
    return f"{data[:140]!r} ... {data[-40:]!r} ({len(data)} bytes, CRC {zlib.crc32(data):08x})"


def _show_all(replies: list[Reply]) -> str:
    shown = [_show(each.content) + "".join(f" {n}s" for n in each.seconds) for each in replies]
    return " ".join(shown) or "(nothing)"
