"""The keys, values and numbers that all three protocols draw on."""

import time
from random import Random

from .request import FORMER_CAS, LATEST_CAS

LARGEST_U32 = 2**32 - 1
LARGEST_U64 = 2**64 - 1
THIRTY_DAYS = 2_592_000

# Few enough that most requests find an item.
KEYS = [b"a", b"a", b"b", b"b", b"user:17", "clé/%+=".encode(), b"k" * 250]
TOO_LONG_KEY = b"k" * 251

# Large values have a key of their own: arithmetic on one depends on how memcached chunked it.
LARGE_KEY = b"large"
# No sum of these comes near the 1 MiB limit, whose exact place depends on the item header.
LARGE_SIZES = [20_000, 300_000, 600_000, 1_100_000]

# Tokens that a client makes up. They lie below and above any that a server issues, so both servers
# order them alike.
LOW_CAS = range(10)
HIGH_CAS = range(LARGEST_U64 - 9, LARGEST_U64 + 1)

COUNTERS = [0, 1, 9, 10, 99, 100, LARGEST_U32, 2**63, LARGEST_U64]
# None is all white space: arithmetic on such a value reads past its end in memcached.
ODD_VALUES = [
    *(b"", b"12 ", b" 12", b"007", b"+5", b"-5", b"1.5", b"12x", b"%d" % 2**64),
    *(b"\r\nx", b"END\r\n", b"MN\r\n", b"\0\xff\x80"),
]
BAD_NUMBERS = [b"x", b"1x", b"1.5", b"0x10", b"9" * 30]


def key(random: Random) -> bytes:
    return random.choice(KEYS)


def value(random: Random) -> bytes:
    kind = random.random()
    if kind < 0.5:
        return b"%d" % random.choice(COUNTERS)
    if kind < 0.7:
        return random.choice(ODD_VALUES)
    return b"v" + random.randbytes(random.choice([1, 7, 40, 300])).hex().encode()


def large_value(random: Random) -> bytes:
    # An odd period shows up chunks that are swapped or repeated.
    size = random.choice(LARGE_SIZES)
    return (random.randbytes(251) * (size // 251 + 1))[:size]


def client_flags(random: Random) -> int:
    return random.choice([0, 0, 1, 65_536, LARGEST_U32])


def delta(random: Random) -> int:
    return random.choice([1, 1, 5, *COUNTERS])


def future_expiry(random: Random) -> int:
    """Never, or so far off that nothing expires during a conversation."""
    return random.choice([0, 0, 1_000, 100_000, THIRTY_DAYS, int(time.time()) + 10_000])


def expiry(random: Random) -> int:
    if random.random() < 0.1:
        return random.choice([-1, -1_000, THIRTY_DAYS + 1, 1_000_000_000])
    return future_expiry(random)


def decimal_cas(random: Random) -> bytes:
    made_up = b"%d" % random.choice([*LOW_CAS[:3], HIGH_CAS[-1]])
    return random.choice([LATEST_CAS, LATEST_CAS, LATEST_CAS, FORMER_CAS, made_up])


def line(random: Random, *words: bytes | int) -> bytes:
    """A command line, now and then with extra spaces or a bare line feed."""
    separator = b"  " if random.random() < 0.04 else b" "
    ending = random.choices([b"\r\n", b"\n", b" \r\n"], [90, 6, 4])[0]
    return separator.join(b"%d" % w if isinstance(w, int) else w for w in words) + ending
