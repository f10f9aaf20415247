"""Random requests in the classic text protocol."""

from random import Random

from . import vocabulary as pick
from .request import Request
from .vocabulary import line

STORES = [b"set", b"set", b"set", b"add", b"replace", b"append", b"prepend"]


def requests(random: Random) -> list[Request]:
    weights = {
        _store: 25,
        _retrieve: 22,
        _compare_and_swap: 8,
        _arithmetic: 10,
        _delete_or_touch: 9,
        _large_value: 1,
        _flush: 1,
        _housekeeping: 3,
        _bad_store: 6,
        _bad_command: 7,
        _close: 0.5,
    }
    return random.choices(list(weights), list(weights.values()))[0](random)


def _noreply(random: Random) -> list[bytes]:
    return [b"noreply"] if random.random() < 0.15 else []


def _storage(random: Random, verb: bytes, key: bytes, value: bytes, *cas: bytes) -> Request:
    numbers = pick.client_flags(random), pick.expiry(random), len(value)
    return Request(
        line(random, verb, key, *numbers, *cas, *_noreply(random)) + value + b"\r\n", key
    )


def _store(random: Random) -> list[Request]:
    return [_storage(random, random.choice(STORES), pick.key(random), pick.value(random))]


def _retrieve(random: Random) -> list[Request]:
    verb = random.choice([b"get", b"get", b"gets", b"gat", b"gats"])
    expiry = [pick.expiry(random)] if verb.startswith(b"gat") else []
    keys = [pick.key(random) for _ in range(random.choice([1, 1, 1, 2, 5]))]
    # memcached accepts a line of over 2 KiB in pieces only from these two verbs.
    if not expiry and random.random() < 0.03:
        keys += [b"absent:%d" % number for number in range(400)] + keys
    return [Request(line(random, verb, *expiry, *keys))]


def _compare_and_swap(random: Random) -> list[Request]:
    key = pick.key(random)
    read = Request(line(random, b"gets", key), ends_batch=True)
    return [read, _storage(random, b"cas", key, pick.value(random), pick.decimal_cas(random))]


def _arithmetic(random: Random) -> list[Request]:
    verb = random.choice([b"incr", b"decr"])
    data = line(random, verb, pick.key(random), pick.delta(random), *_noreply(random))
    # memcached pads a counter that shrinks, but only if no unsent reply refers to the item.
    return [Request(data, starts_batch=True)]


def _delete_or_touch(random: Random) -> list[Request]:
    key = pick.key(random)
    forms: list[list[bytes | int]] = [
        [b"delete", key],
        [b"delete", key, 0],
        [b"touch", key, pick.expiry(random)],
    ]
    return [Request(line(random, *random.choices(forms, [4, 1, 5])[0], *_noreply(random)))]


def _large_value(random: Random) -> list[Request]:
    stores = [
        _storage(random, verb, pick.LARGE_KEY, pick.large_value(random))
        for verb in (b"set", random.choice(STORES))
    ]
    return [*stores, Request(line(random, b"get", pick.LARGE_KEY))]


def _flush(random: Random) -> list[Request]:
    at_once = line(random, b"flush_all", *random.choice([[], [0], [-1]]), *_noreply(random))
    if random.random() < 0.7:
        return [Request(at_once)]
    # While a delayed flush is pending, memcached can serve items that an earlier flush removed.
    delayed = line(random, b"flush_all", 100_000, *_noreply(random))
    return [Request(b"set a 0 0 1\r\nx\r\n" + delayed + b"get a\r\n" + at_once)]


def _housekeeping(random: Random) -> list[Request]:
    commands = [
        *(b"version", b"version now", b"verbosity 0", b"verbosity 0 noreply"),
        *(b"stats", b"stats items", b"stats slabs", b"stats settings", b"stats reset"),
    ]
    return [Request(line(random, *random.choice(commands).split()))]


def _bad_store(random: Random) -> list[Request]:
    """A store with one fault. Where the line is refused whole, the value is read as a command."""
    words: list[bytes | int] = [random.choice(STORES), pick.key(random), 0, 0, 5]
    value = b"hello\r\n"
    match random.randrange(8):
        case 0:
            words[1] = pick.TOO_LONG_KEY
        case 1:
            words[random.choice([2, 3])] = random.choice(pick.BAD_NUMBERS)
        case 2:
            words[4] = random.choice([*pick.BAD_NUMBERS, b"-1", b"%d" % (2**31 - 1)])
        case 3:
            del words[random.randrange(1, 5) :]
        case 4:
            words.append(b"surplus")
        case 5:
            words[0] = b"cas"
            words += random.choice([[], [random.choice(pick.BAD_NUMBERS)]])
        case _:
            value = random.choice([b"hello, world\r\n", b"hello\n\n", b"hello!\r\n", b"hell\r\n\n"])
            words += _noreply(random)
    return [Request(line(random, *words) + value)]


def _bad_command(random: Random) -> list[Request]:
    key, number = pick.key(random), random.choice(pick.BAD_NUMBERS)
    forms: list[list[bytes | int]] = [
        [],
        [random.choice([b"x", b"bogus", b"GET", b"gett", b"sets"]), key],
        [b"", b"get", key],
        [random.choice([b"get", b"gets", b"gat", b"delete", b"incr", b"touch", b"verbosity"])],
        [random.choice([b"incr", b"decr", b"touch"]), key],
        [random.choice([b"incr", b"decr"]), key, random.choice([number, b"-1"])],
        [b"touch", key, number, *_noreply(random)],
        [random.choice([b"gat", b"gats"]), number, key],
        [b"gat", 100],
        [b"delete", key, random.choice([b"10", number])],
        [random.choice([b"flush_all", b"verbosity"]), number],
        [b"stats", b"bogus"],
        [b"delete", pick.TOO_LONG_KEY, *_noreply(random)],
        [random.choice([b"incr", b"decr", b"touch"]), pick.TOO_LONG_KEY, 1],
        # memcached marks the items before a bad key as fetched, though it sends none of them.
        [random.choice([b"get", b"gets"]), *random.choice([[], [b"absent"]]), pick.TOO_LONG_KEY],
    ]
    words = random.choice(forms)
    # On a bad key in a `get`, memcached also drops whichever earlier replies it has not yet sent.
    return [Request(line(random, *words), starts_batch=pick.TOO_LONG_KEY in words)]


def _close(random: Random) -> list[Request]:
    return [Request(random.choice([b"quit\r\n", b"quit\n", b"GET / HTTP/1.1\r\n"]), closes=True)]
