"""Things that are no longer wanted, kept until the packets that need them have arrived."""

from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Draining(Generic[T]):
    def __init__(self) -> None:
        self._deadlines: dict[T, float] = {}

    def __bool__(self) -> bool:
        return bool(self._deadlines)

    def update(self, unwanted: Iterable[T], deadline: float) -> None:
        """What was draining already keeps its own deadline; what is not listed is wanted again."""
        known = self._deadlines
        self._deadlines = {item: known.get(item, deadline) for item in unwanted}

    def take_drained(self, now: float) -> list[T]:
        drained = [item for item, deadline in self._deadlines.items() if deadline <= now]
        for item in drained:
            del self._deadlines[item]
        return drained
