"""Holds one conversation with one server."""

import select
import socket
import time
from collections.abc import Sequence
from contextlib import closing
from itertools import pairwise
from random import Random

from . import binary, replies
from .replies import CasTokens, Reply
from .request import FORMER_CAS, LATEST_CAS, Request, batches
from .vocabulary import LOW_CAS

CLOSED = Reply(b"(closed the connection)")
SILENT = Reply(b"(stopped answering)")

# A no-op follows each batch. Its reply shows that all the others, however many, have arrived.
_TEXT_MARK = b"mn\r\n", b"MN\r\n"
_BINARY_NOOP = binary.packet(binary.Opcode.NOOP, b"mark").data
_BINARY_MARK = _BINARY_NOOP, b"\x81" + _BINARY_NOOP[1:]

# Empties the cache, and uses up the tokens that could be taken for a client's own.
_RESET = Request(b"set spare 0 0 0\r\n\r\n" * len(LOW_CAS) + b"flush_all\r\n")

# Long enough that a server usually reads the pieces of a batch one by one.
_PAUSE_SECONDS = 0.0002


class Player:
    def __init__(self, address: tuple[str, int], timeout_seconds: float) -> None:
        self._address = address
        self._timeout_seconds = timeout_seconds
        self._connections: dict[bool, socket.socket] = {}
        self._tokens = CasTokens()

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()

    def exchange(self, batch: list[Request], split_seed: int) -> list[Reply]:
        """Sends a batch in random pieces and returns the masked replies."""
        is_binary = batch[0].binary
        mark, mark_reply = _BINARY_MARK if is_binary else _TEXT_MARK
        if is_binary not in self._connections:
            self._connect(is_binary)
        data = b"".join(map(self._with_tokens, batch)) + (b"" if batch[0].closes else mark)
        received, ending = self._transfer(is_binary, _split(data, Random(split_seed)), mark_reply)
        if ending:
            self._connections.pop(is_binary).close()
        mask = replies.mask_binary if is_binary else replies.mask_text
        masked = (mask(reply, batch, self._tokens) for reply in received)
        return [reply for reply in masked if reply] + ending

    def _connect(self, is_binary: bool) -> None:
        connection = socket.create_connection(self._address, self._timeout_seconds)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connections[is_binary] = connection
        # The first byte settles the protocol, so it must not be left to a malformed request.
        mark, mark_reply = _BINARY_MARK if is_binary else _TEXT_MARK
        answer = self._transfer(is_binary, [mark], mark_reply)
        assert answer == ([], []), f"a new connection answered {mark!r} with {answer}"

    def _with_tokens(self, request: Request) -> bytes:
        data = request.data
        for age, stand_in in enumerate([LATEST_CAS, FORMER_CAS]):
            token = self._tokens.recent(request.key, age)
            data = data.replace(stand_in, token.to_bytes(8) if request.binary else b"%d" % token)
        return data

    def _transfer(
        self, is_binary: bool, pieces: list[bytes], mark_reply: bytes
    ) -> tuple[list[bytes], list[Reply]]:
        """Returns the replies before the mark's and, if that never came, what happened instead.

        Reads while it writes, since a server may stop reading until its replies are taken.
        """
        connection = self._connections[is_binary]
        first_length = replies.binary_length if is_binary else replies.text_length
        whole: list[bytes] = []
        buffer = bytearray()
        while True:
            readable, writable, _ = select.select(
                [connection], [connection] if pieces else [], [], self._timeout_seconds
            )
            if writable:
                _send_next(connection, pieces)
            if writable and not readable:
                continue
            received = _receive(connection) if readable else b""
            if not received:
                fragment = [Reply(bytes(buffer))] if buffer else []
                return whole, [*fragment, CLOSED if readable else SILENT]
            buffer += received
            while length := first_length(buffer):
                whole.append(bytes(buffer[:length]))
                del buffer[:length]
            if whole[-1:] == [mark_reply] and not buffer:
                return whole[:-1], []


def play(
    address: tuple[str, int], requests: Sequence[Request], timeout_seconds: float
) -> list[list[Reply]]:
    """Starts from an empty cache and returns the replies to each batch."""
    transcript = []
    with closing(Player(address, timeout_seconds)) as player:
        player.exchange([_RESET], split_seed=0)
        for number, batch in enumerate(batches(requests)):
            transcript.append(player.exchange(batch, split_seed=number + len(batch[0].data)))
            if SILENT in transcript[-1]:
                break
    return transcript


def _split(data: bytes, random: Random) -> list[bytes]:
    count = random.choice([0, 0, 1, 2, 6])
    cuts = sorted({0, len(data), *(random.randrange(len(data)) for _ in range(count))})
    return [data[start:end] for start, end in pairwise(cuts)]


def _send_next(connection: socket.socket, pieces: list[bytes]) -> None:
    try:
        pieces[0] = pieces[0][connection.send(pieces[0]) :]
    except ConnectionError:
        # The server has hung up. What it said before that can still be read.
        pieces.clear()
        return
    if not pieces[0]:
        del pieces[0]
        if pieces:
            time.sleep(_PAUSE_SECONDS)


def _receive(connection: socket.socket) -> bytes:
    try:
        return connection.recv(1 << 20)
    except ConnectionError:
        return b""
