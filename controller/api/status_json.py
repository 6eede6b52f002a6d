"""Writes the status as JSON a piece at a time, however many chains it has."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import TypeAdapter

from controller.courtesy import give_way
from controller.status import ChainStatus, Status

# Encoding holds the interpreter lock throughout; this many chains take a millisecond or two.
_CHAINS_PER_PIECE = 250
_CHAINS_START = b'"chains":['  # no string can hold this, since its quotes would be escaped
_STATUS = TypeAdapter(Status)
_CHAINS = TypeAdapter(tuple[ChainStatus, ...])


def status_json(status: Status) -> Iterator[bytes]:
    """Pieces that together are the status in JSON."""
    head, start, tail = _STATUS.dump_json(replace(status, chains=())).partition(_CHAINS_START)
    yield head + start
    for first in range(0, len(status.chains), _CHAINS_PER_PIECE):
        give_way()
        items = _CHAINS.dump_json(status.chains[first : first + _CHAINS_PER_PIECE])[1:-1]
        yield b"," + items if first else items
    yield tail
