"""Splits a server's bytes into replies, and masks the parts in which two servers may differ."""

import re
from collections import defaultdict
from dataclasses import dataclass

from .binary import HEADER, Opcode
from .request import Request
from .vocabulary import HIGH_CAS, LOW_CAS, TOO_LONG_KEY

_VALUE_LINE = re.compile(rb"(?:VALUE \S+ \d+|VA) (\d+)[ \r]")
_GETS_LINE = re.compile(rb"(VALUE (\S+) \d+ \d+ )(\d+)")
_META_CAS = re.compile(rb"(?<= c)\d+(?= |$)")
_META_SECONDS = re.compile(rb"(?<= [tl])\d+(?= |$)")
_META_STATUSES = (b"VA ", b"HD ", b"NS ", b"EX ", b"NF ", b"EN ")


@dataclass(frozen=True)
class Reply:
    content: bytes
    # Times taken out of `content`, to be compared with some slack.
    seconds: tuple[int, ...] = ()

    def matches(self, other: "Reply", slack_seconds: int) -> bool:
        return self.content == other.content and all(
            abs(ours - theirs) <= slack_seconds
            for ours, theirs in zip(self.seconds, other.seconds, strict=True)
        )


class CasTokens:
    """The tokens one server has shown for each key. Servers agree on their order of appearance."""

    def __init__(self) -> None:
        self._seen: defaultdict[bytes, list[int]] = defaultdict(list)

    def name(self, key: bytes, token: int) -> bytes:
        if token in LOW_CAS or token in HIGH_CAS:
            return b"%d" % token
        seen = self._seen[key]
        if token not in seen:
            seen.append(token)
        return b"<cas %d>" % (seen.index(token) + 1)

    def recent(self, key: bytes, age: int) -> int:
        """The token shown `age` tokens ago, or a wrong one if there was none."""
        seen = self._seen[key]
        return seen[-1 - age] if age < len(seen) else LOW_CAS[-1]


def text_length(received: bytearray) -> int | None:
    """The length of the first reply, counting a value with its line, if all of it has arrived."""
    length = received.find(b"\n") + 1
    if announced := _VALUE_LINE.match(received):
        length += length and int(announced[1]) + 2
    return length if 0 < length <= len(received) else None


def binary_length(received: bytearray) -> int | None:
    length = HEADER.size + int.from_bytes(received[8:12])
    return length if length <= len(received) else None


def mask_text(reply: bytes, batch: list[Request], tokens: CasTokens) -> Reply | None:
    line, ending, value = reply.partition(b"\r\n")
    seconds: tuple[int, ...] = ()
    if line.startswith(b"STAT "):
        return None
    # memcached 1.6.45 ends its complaint about a key in a `get` twice.
    if not line and batch[0].data.startswith(b"get") and TOO_LONG_KEY in batch[0].data:
        return None
    if line.startswith(b"VERSION "):
        line = b"VERSION ..."
    elif line.startswith(b"ME "):
        line = b"ME %s ..." % line.split(b" ")[1]
    elif gets := _GETS_LINE.fullmatch(line):
        line = gets[1] + tokens.name(gets[2], int(gets[3]))
    elif line.startswith(_META_STATUSES):
        seconds = tuple(map(int, _META_SECONDS.findall(line)))
        line = _META_SECONDS.sub(b"<seconds>", line)
        line = _META_CAS.sub(lambda token: tokens.name(batch[-1].key, int(token[0])), line)
    return Reply(line + ending + value, seconds)


def mask_binary(reply: bytes, batch: list[Request], tokens: CasTokens) -> Reply | None:
    _, opcode, key_length, _, _, status, _, opaque, cas = HEADER.unpack_from(reply)
    if opcode == Opcode.STAT and status == 0 and key_length > 0:
        return None
    if opcode == Opcode.VERSION and status == 0:
        return Reply(reply[:8] + b"<length>" + reply[12 : HEADER.size] + b"...")
    key = next((request.key for request in batch if request.data[12:16] == opaque), b"")
    if any(cas):
        cas = tokens.name(key, int.from_bytes(cas))
    return Reply(reply[:16] + cas + reply[HEADER.size :])
