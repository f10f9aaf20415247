"""Random requests in the binary protocol."""

import struct
from dataclasses import replace
from enum import IntEnum
from random import Random

from . import vocabulary as pick
from .request import FORMER_CAS, LATEST_CAS, Request

# Magic, opcode, key length, extras length, data type, status, body length, opaque, CAS.
HEADER = struct.Struct(">BBHBBHI4s8s")
NO_CAS = bytes(8)

# In the order of their numbers, from zero.
Opcode = IntEnum(
    "Opcode",
    "GET SET ADD REPLACE DELETE INCREMENT DECREMENT QUIT FLUSH GETQ NOOP VERSION GETK GETKQ APPEND"
    " PREPEND STAT SETQ ADDQ REPLACEQ DELETEQ INCREMENTQ DECREMENTQ QUITQ FLUSHQ APPENDQ PREPENDQ"
    " VERBOSITY TOUCH GAT GATQ RESERVED SASL_LIST_MECHS SASL_AUTH SASL_STEP GATK GATKQ",
    start=0,
)

GETS = [Opcode.GET, Opcode.GETQ, Opcode.GETK, Opcode.GETKQ]
TOUCHES = [Opcode.TOUCH, Opcode.GAT, Opcode.GATQ, Opcode.GATK, Opcode.GATKQ]
STORES = [Opcode.SET, Opcode.SETQ, Opcode.ADD, Opcode.ADDQ, Opcode.REPLACE, Opcode.REPLACEQ]
JOINS = [Opcode.APPEND, Opcode.APPENDQ, Opcode.PREPEND, Opcode.PREPENDQ]
COUNTS = [Opcode.INCREMENT, Opcode.INCREMENTQ, Opcode.DECREMENT, Opcode.DECREMENTQ]
DELETES = [Opcode.DELETE, Opcode.DELETEQ]


def requests(random: Random) -> list[Request]:
    weights = {
        _get: 22,
        _touch: 8,
        _store: 28,
        _join: 8,
        _count: 12,
        _delete: 6,
        _large_value: 1,
        _housekeeping: 4,
        _unknown: 2,
        _close: 3,
    }
    return random.choices(list(weights), list(weights.values()))[0](random)


def packet(
    opcode: int,
    opaque: bytes,
    key: bytes = b"",
    extras: bytes = b"",
    value: bytes = b"",
    cas: bytes = NO_CAS,
) -> Request:
    body = extras + key + value
    header = HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), opaque, cas)
    return Request(header + body, key, binary=True)


def _key(random: Random) -> bytes:
    return b"\x00 any\r\n\xff" if random.random() < 0.1 else pick.key(random)


def _expiry(random: Random) -> int:
    # The field is unsigned.
    return max(pick.expiry(random), 0)


def _maybe_with_cas(
    random: Random, opcodes: list[Opcode], extras: bytes = b"", value: bytes = b""
) -> list[Request]:
    key = _key(random)
    cas = random.choices([NO_CAS, LATEST_CAS, FORMER_CAS, b"\xff" * 8], [14, 4, 1, 1])[0]
    request = packet(random.choice(opcodes), random.randbytes(4), key, extras, value, cas)
    if cas != LATEST_CAS:
        return [request]
    return [replace(packet(Opcode.GET, random.randbytes(4), key), ends_batch=True), request]


def _get(random: Random) -> list[Request]:
    return [packet(random.choice(GETS), random.randbytes(4), _key(random))]


def _touch(random: Random) -> list[Request]:
    extras = struct.pack(">I", _expiry(random))
    return [packet(random.choice(TOUCHES), random.randbytes(4), _key(random), extras)]


def _store(random: Random) -> list[Request]:
    extras = struct.pack(">II", pick.client_flags(random), _expiry(random))
    return _maybe_with_cas(random, [Opcode.SET, *STORES], extras, pick.value(random))


def _join(random: Random) -> list[Request]:
    return _maybe_with_cas(random, JOINS, value=pick.value(random))


def _count(random: Random) -> list[Request]:
    do_not_create = pick.LARGEST_U32
    expiry = random.choice([_expiry(random), do_not_create])
    extras = struct.pack(">QQI", pick.delta(random), random.choice(pick.COUNTERS), expiry)
    # For why arithmetic starts a batch, see `text._arithmetic`.
    return [replace(each, starts_batch=True) for each in _maybe_with_cas(random, COUNTS, extras)]


def _delete(random: Random) -> list[Request]:
    return _maybe_with_cas(random, DELETES)


def _large_value(random: Random) -> list[Request]:
    stores = [
        packet(
            opcode,
            random.randbytes(4),
            pick.LARGE_KEY,
            bytes(8 if opcode in STORES else 0),
            pick.large_value(random),
        )
        for opcode in (Opcode.SET, random.choice(STORES + JOINS))
    ]
    return [*stores, packet(Opcode.GET, random.randbytes(4), pick.LARGE_KEY)]


def _housekeeping(random: Random) -> list[Request]:
    opaque = random.randbytes(4)
    group = random.choice([b"", b"items", b"slabs", b"settings", b"reset", b"bogus"])
    flush = random.choice([Opcode.FLUSH, Opcode.FLUSHQ])
    choices = [
        packet(Opcode.NOOP, opaque),
        packet(Opcode.VERSION, opaque),
        packet(Opcode.STAT, opaque, group),
        packet(flush, opaque, extras=bytes(random.choice([0, 4]))),
    ]
    return [random.choice(choices)]


def _unknown(random: Random) -> list[Request]:
    """Opcodes that are not served. SASL's are among them, since neither server has it turned on."""
    opaque = random.randbytes(4)
    # No key or extras: memcached would skip them twice and lose its place.
    unassigned = random.choice([Opcode.VERBOSITY, Opcode.RESERVED, random.randrange(0x25, 0x100)])
    authenticate = random.choice([Opcode.SASL_AUTH, Opcode.SASL_STEP])
    choices = [
        packet(unassigned, opaque, value=random.choice([b"", b"body"])),
        packet(Opcode.SASL_LIST_MECHS, opaque),
        packet(authenticate, opaque, b"PLAIN", value=b"\0user\0password"),
    ]
    return [random.choice(choices)]


def _close(random: Random) -> list[Request]:
    """QUIT, and the malformed packets after which a server hangs up."""
    opaque, key = random.randbytes(4), pick.key(random)
    keyed = random.choice(GETS + TOUCHES + STORES + JOINS + COUNTS + DELETES)
    bare = random.choice([Opcode.NOOP, Opcode.VERSION, Opcode.QUIT, Opcode.FLUSH])
    key_beyond_body = HEADER.pack(0x80, keyed, 5, 0, 0, 0, 2, opaque, NO_CAS) + b"hello"
    choices = [
        packet(random.choice([Opcode.QUIT, Opcode.QUITQ]), opaque).data,
        packet(keyed, opaque).data,
        packet(keyed, opaque, key, extras=bytes(3)).data,
        packet(random.choice(GETS + DELETES), opaque, key, value=b"surplus").data,
        packet(random.choice(GETS + DELETES), opaque, pick.TOO_LONG_KEY).data,
        packet(bare, opaque, key).data,
        key_beyond_body,
        b"\x81" + packet(Opcode.NOOP, opaque).data[1:],
    ]
    return [Request(random.choice(choices), binary=True, closes=True)]
