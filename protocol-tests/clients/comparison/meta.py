"""Random requests in the meta protocol."""

from base64 import b64encode
from random import Random

from . import vocabulary as pick
from .request import LATEST_CAS, Request
from .vocabulary import line

# memcached echoes a hit's key in base64 only if a plain `ms ... b` made the item, and sends the raw
# bytes after anything else. So one binary key is only ever stored that way, and the other is never
# echoed by `mg`.
ECHOED_BINARY_KEY = b"\x00 echoed\r\n"
UNECHOED_BINARY_KEY = b"\xff\xfe key"


def requests(random: Random) -> list[Request]:
    weights = {
        _get: 32,
        _set: 26,
        _delete: 9,
        _arithmetic: 9,
        _arithmetic_with_update: 2,
        _echoed_binary_key: 2,
        _large_value: 1,
        _debug: 2,
        _bad_flags: 6,
        _bad_line: 4,
    }
    return random.choices(list(weights), list(weights.values()))[0](random)


def _key(random: Random) -> bytes:
    return UNECHOED_BINARY_KEY if random.random() < 0.1 else pick.key(random)


def _flags(random: Random, common: bytes, rare: bytes) -> list[bytes]:
    """Some of the flags named by these letters, in any order, each with its argument."""
    letters = [letter for letter in common if random.random() < 0.4]
    letters += [letter for letter in rare if random.random() < 0.15]
    random.shuffle(letters)
    # The time left to an item that has just been expired underflows in memcached.
    expiry = pick.future_expiry if ord("t") in letters else pick.expiry
    arguments = {
        "C": pick.decimal_cas(random),
        "D": b"%d" % pick.delta(random),
        "E": b"%d" % random.choice([*pick.LOW_CAS[1:3], *pick.HIGH_CAS[-2:]]),
        "F": b"%d" % pick.client_flags(random),
        "J": b"%d" % random.choice(pick.COUNTERS),
        "L": b"/path",
        "N": b"%d" % expiry(random),
        "O": random.choice([b"1", b"opaque", b"o" * 31]),
        "P": b"hint",
        # Well away from every TTL, so that a tick of the clock cannot decide who wins.
        "R": b"%d" % random.choice([30, 5_000, 500_000]),
        "T": b"%d" % expiry(random),
    }
    return [bytes([letter]) + arguments.get(chr(letter), b"") for letter in letters]


def _mode(random: Random, letters: bytes) -> list[bytes]:
    return [b"M%c" % random.choice(letters)] if random.random() < 0.5 else []


def _command(
    random: Random, verb: bytes, key: bytes, flags: list[bytes], value: bytes | None = None
) -> Request:
    written_key = key
    if key in (ECHOED_BINARY_KEY, UNECHOED_BINARY_KEY):
        written_key, flags = b64encode(key), [*flags, b"b"]
    if value is None:
        data = line(random, verb, written_key, *flags)
    else:
        data = line(random, verb, written_key, len(value), *flags) + value + b"\r\n"
    # A returned token belongs to the last request of its batch, which is how its key is known.
    # For why arithmetic starts a batch, see `text._arithmetic`.
    return Request(data, key, starts_batch=verb == b"ma", ends_batch=b"c" in flags)


def _after_reading_cas(random: Random, request: Request) -> list[Request]:
    if LATEST_CAS in request.data:
        return [_command(random, b"mg", request.key, [b"c", b"u"]), request]
    return [request]


def _get(random: Random) -> list[Request]:
    key = _key(random)
    # At most 17 flags, since memcached allows 20 words.
    rare = b"hlquONRT" + random.choice([b"CE", b"LP"])
    flags = _flags(random, b"cfstv" if key == UNECHOED_BINARY_KEY else b"cfkstv", rare)
    return _after_reading_cas(random, _command(random, b"mg", key, flags))


def _set(random: Random) -> list[Request]:
    flags = _flags(random, b"FT", b"ckqsOCEINLP") + _mode(random, b"SEAPR")
    if random.random() < 0.08:
        flags = [b"I", b"C" + pick.decimal_cas(random), *_flags(random, b"FTc", b"q")]
    request = _command(random, b"ms", _key(random), flags, pick.value(random))
    return _after_reading_cas(random, request)


def _delete(random: Random) -> list[Request]:
    flags = _flags(random, b"IT", b"kqxOCELP")
    return _after_reading_cas(random, _command(random, b"md", _key(random), flags))


def _arithmetic(random: Random) -> list[Request]:
    flags = _flags(random, b"vDJN", b"ckqtOCLP") + _mode(random, b"I+D-")
    return _after_reading_cas(random, _command(random, b"ma", _key(random), flags))


def _arithmetic_with_update(random: Random) -> list[Request]:
    """`T` and `E` on a counter that is new or keeps its length: memcached loses them otherwise."""
    key = pick.key(random)
    before = random.choice([b"ms %s 3\r\n500\r\n", b"md %s\r\n"]) % key
    flags = _flags(random, b"ctvENT", b"Jq") + _mode(random, b"ID")
    data = before + line(random, b"ma", key, *flags)
    return [Request(data, key, starts_batch=True, ends_batch=True)]


def _echoed_binary_key(random: Random) -> list[Request]:
    key = ECHOED_BINARY_KEY
    commands = [
        _command(random, b"ms", key, _flags(random, b"k", b"OT"), pick.value(random)),
        _command(random, b"mg", key, [b"k", *_flags(random, b"sv", b"Oq")]),
        _command(random, b"md", key, _flags(random, b"k", b"Oq")),
    ]
    return random.choices(commands, k=3)


def _large_value(random: Random) -> list[Request]:
    stores = [
        _command(random, b"ms", pick.LARGE_KEY, flags, pick.large_value(random))
        for flags in ([], _flags(random, b"", b"kqsO") + _mode(random, b"SEAPR"))
    ]
    return [*stores, _command(random, b"mg", pick.LARGE_KEY, [b"s", b"v"])]


def _debug(random: Random) -> list[Request]:
    return [_command(random, b"me", pick.key(random), [])]


def _bad_flags(random: Random) -> list[Request]:
    verb, key = random.choice([b"mg", b"ms", b"md", b"ma"]), pick.key(random)
    numeric = {b"mg": b"NRT", b"ms": b"CFT", b"md": b"CT", b"ma": b"CDJNT"}[verb]
    faults = [
        [random.choice([b"z", b"Y1", b"7"])],
        [b"k", b"k"],
        [b"%c%s" % (random.choice(numeric), random.choice(pick.BAD_NUMBERS))],
        [b"O%d" % number for number in range(20)],
    ]
    if verb in (b"ms", b"ma"):
        faults.append([b"MX"])
    # Before memcached objects to the opaque, `ma` changes the counter and `mg` marks the item.
    if verb != b"ma":
        faults.append([b"O" + b"o" * 32, b"u"])
    flags = random.choice(faults) + _flags(random, b"", b"q")
    request = _command(random, verb, key, flags, b"hello" if verb == b"ms" else None)
    return [_failed_set(request.data) if verb == b"ms" else request]


def _bad_line(random: Random) -> list[Request]:
    verb, key = random.choice([b"mg", b"md", b"ma"]), pick.key(random)
    commands = [
        line(random, random.choice([verb, b"ms", b"me"])),
        line(random, b"mz", key),
        line(random, random.choice([verb, b"me"]), pick.TOO_LONG_KEY),
        line(random, verb, b"!!!", b"b"),
    ]
    stores = [
        line(random, b"ms", key),
        line(random, b"ms", key, random.choice([*pick.BAD_NUMBERS, b"-1"])) + b"hello\r\n",
        line(random, b"ms", pick.TOO_LONG_KEY, 5) + b"hello\r\n",
        line(random, b"ms", b"!!!", 5, b"b") + b"hello\r\n",
        line(random, b"ms", key, 5, *_flags(random, b"q", b"kO")) + b"hello, world\r\n",
    ]
    return [random.choice([*map(Request, commands), *map(_failed_set, stores)])]


def _failed_set(data: bytes) -> Request:
    """memcached gives a failed `ms`'s token to the next store, out of order. This one takes it."""
    return Request(data + b"ms spare 0\r\n\r\n")
