"""Counts the hosts' frames that the controller drops, so that a lasting cause can be reported."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from controller.values.network import End

# A host that has moved loses a frame or two, while its old place is asked. That is no fault.
_FEWEST_FRAMES, _SHORTEST_SECONDS = 3, 1.5
_FORGET_SECONDS = 15.0

Cause = Literal["vlan", "address", "lan", "pool", "mac", "full", "link"]


class Drop(NamedTuple):
    """The frames dropped at a port for one cause. `detail` is the last one's VLAN or address."""

    end: End
    cause: Cause
    mac: str
    detail: str
    frames: int


@dataclass(slots=True)
class _Run:
    first_at: float
    last_at: float
    drop: Drop


class Drops:
    """Holds one count for each port and cause, so no host can make it grow."""

    def __init__(self) -> None:
        self._runs: dict[tuple[End, Cause], _Run] = {}

    def count(self, end: End, cause: Cause, mac: str, detail: object, now: float) -> None:
        """Note one more frame."""
        run = self._runs.get((end, cause))
        first_at, frames = (run.first_at, run.drop.frames) if run else (now, 0)
        self._runs[end, cause] = _Run(first_at, now, Drop(end, cause, mac, str(detail), frames + 1))

    def forget(self, end: End, *causes: Cause) -> None:
        """Start the count afresh, since the frames were dropped only until a host had moved."""
        for cause in causes:
            self._runs.pop((end, cause), None)

    def lasting(self, now: float) -> list[Drop]:
        """The drops that have gone on for a while, and were seen lately."""
        self._runs = {
            k: run for k, run in self._runs.items() if now < run.last_at + _FORGET_SECONDS
        }
        return [
            run.drop
            for run in self._runs.values()
            if run.drop.frames >= _FEWEST_FRAMES and run.last_at - run.first_at >= _SHORTEST_SECONDS
        ]
