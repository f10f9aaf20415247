"""Requests that memcached 1.6.18, which Debian 12 ships, answers otherwise than 1.6.45."""

import re
from collections.abc import Callable

from .binary import COUNTS, HEADER
from .request import Request
from .vocabulary import LARGEST_U64

FOLLOWED_RELEASE = (1, 6, 45)

_STORE = rb"(?:set|add|replace|append|prepend|cas)"
_KEY = rb"\S{1,250}"
_NUMBER = rb"(?:-?\d{1,20}|<latest>|<former>)"

# Each is matched against the start of a request whose runs of spaces are single.
_CHANGED = {
    "an empty line is a CLIENT_ERROR, not ERROR": rb"\r\n|.*\r\n(?:hello!\r\n|hell\r\n\n)",
    "too few words are a CLIENT_ERROR, not ERROR": (
        rb"(?:gets?|delete|verbosity|m[gsdae]|ms \S+|(?:gat|incr|decr|touch)(?: \S+)?)\r\n"
    ),
    "the value after a bad storage line is swallowed": (
        rb"(?!cas)%s(?! %s %s %s \d{1,7}(?: noreply)?\r\n)" % (_STORE, _KEY, _NUMBER, _NUMBER)
        + rb"|cas(?! %s(?: %s){4}(?: noreply)?\r\n)" % (_KEY, _NUMBER)
    ),
    "the time after the key of a delete is ignored": rb"delete \S+ (?!0[ \r]|noreply)",
    "a line may not start with a space": rb" ",
    "md names the fault in its flags": (rb"md (?:!!!|\S+ (?:[zY7]|k k|[CT](?:\d*[x.]|9{30})))"),
    "too many flags have other words": rb"m[gsda] .* O19",
    "ma has one error for its key and flags": rb"ma (?:k{251}|!!!)",
    "the value after a bad key in ms is swallowed": rb"ms k{251}",
    "q also silences an ma that creates its counter": rb"(?s:.*)\bma (?=[^\r]* q[ \r])[^\r]* N",
    "the flag C of mg is new": rb"mg [^\r]* C",
    "the flag E is new": rb"(?s:.*)\bm[gsda] [^\r]* E\d",
    "the flags s and N of ms are new": rb"ms \S+ [^\r]* (?:s[ \r]|N)",
    "the flag x of md is new": rb"md [^\r]* x[ \r]",
}
_ANY_CHANGED = re.compile(b"|".join(b"(?:%s)" % pattern for pattern in _CHANGED.values()))


def comparable_with(version: str) -> Callable[[Request], bool]:
    """Tells which requests may be put to a reference of this version."""
    is_current = tuple(map(int, re.findall(r"\d+", version)[:3])) >= FOLLOWED_RELEASE
    return lambda request: is_current or not (_has_changed(request) or _has_huge_counter(request))


def _has_huge_counter(request: Request) -> bool:
    """From 2^63 on, 1.6.18 looks past a counter's end for a minus sign, and sometimes finds one."""
    if request.binary and request.data[1] in COUNTS:
        return max(request.data[HEADER.size : HEADER.size + 16 : 8], default=0) >= 0x80
    return bool(re.search(rb"(?<![CE])(?:%d|%d)" % (2**63, LARGEST_U64), request.data))


def _has_changed(request: Request) -> bool:
    tidy = re.sub(rb" *\r?\n", b"\r\n", re.sub(rb" +", b" ", request.data[:1_000]))
    return not request.binary and bool(_ANY_CHANGED.match(tidy))
