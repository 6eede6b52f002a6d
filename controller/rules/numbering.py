"""Small numbers for large things: path labels, service tags, NAT slots and meter ids."""

from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

from controller.rules.flows import Rule
from controller.rules.pipeline import stable_hash


class Name(NamedTuple):
    """What a number stands for. Numbers are unique within a space."""

    space: str
    subject: str


class Fragment(NamedTuple):
    """Rules, and the names whose numbers they use."""

    rules: frozenset[Rule]
    names: frozenset[Name] = frozenset()


class ExhaustedError(Exception):
    """A space has no number left. `chain` needed one, if the number is a chain's own."""

    def __init__(self, name: Name, choices: range, chain: str | None) -> None:
        super().__init__(f"all {len(choices):,} {name.space} are in use")
        self.chain = chain


class Numbering:
    """Gives each name a number, and keeps it until the name is released.

    A name gets its hash if that is free, so equal placements get equal tables whatever came
    before them; only a collision needs the stored record.
    """

    def __init__(self, numbers: Mapping[Name, int] | None = None) -> None:
        self._numbers = dict(numbers or {})
        self._taken = {(name.space, number) for name, number in self._numbers.items()}
        self._changes: dict[Name, int | None] = {}

    def number(self, name: Name, choices: range, chain: str | None = None) -> int:
        known = self._numbers.get(name)
        if known is not None and known in choices:
            return known
        start = stable_hash(name.subject)
        for offset in range(len(choices)):
            candidate = choices[(start + offset) % len(choices)]
            if (name.space, candidate) not in self._taken:
                self._taken.add((name.space, candidate))
                self._numbers[name] = self._changes[name] = candidate
                return candidate
        raise ExhaustedError(name, choices, chain)

    def release(self, names: Iterable[Name]) -> None:
        for name in names:
            self._taken.discard((name.space, self._numbers.pop(name)))
            self._changes[name] = None

    @property
    def names(self) -> Set[Name]:
        return self._numbers.keys()

    def take_changes(self) -> dict[Name, int | None]:
        """What to store since the last call; None is a released name."""
        changes, self._changes = self._changes, {}
        return changes
