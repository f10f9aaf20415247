"""One step of a conversation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

# Stand-ins for the last and the last-but-one CAS token that a server showed for the request's key.
# They are eight bytes long, so that they also fit a binary header.
LATEST_CAS = b"<latest>"
FORMER_CAS = b"<former>"


@dataclass(frozen=True)
class Request:
    """Bytes after which a server is ready for a new command, unless it has closed."""

    data: bytes
    key: bytes = b""
    binary: bool = False
    # Sent only once every earlier reply has arrived.
    starts_batch: bool = False
    # Nothing more is sent until its reply has arrived.
    ends_batch: bool = False
    closes: bool = False


def batches(requests: Sequence[Request]) -> Iterator[list[Request]]:
    """Groups requests into the runs that are pipelined together."""
    batch: list[Request] = []
    for request in requests:
        if batch and not _can_follow(batch[-1], request):
            yield batch
            batch = []
        batch.append(request)
    if batch:
        yield batch


def _can_follow(earlier: Request, later: Request) -> bool:
    return earlier.binary == later.binary and not (
        earlier.ends_batch or earlier.closes or later.starts_batch or later.closes
    )
