"""A mapping that can tell how it differs from a relative without looking at every entry."""

from collections.abc import Collection, Iterable, Mapping
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")

_REMEMBERED_STEPS = 16


class Versioned(dict[Key, Value], Generic[Key, Value]):
    """A dict that is never changed once made, so threads can share it.

    An update copies the dict's table, which takes some 10 ns an entry. It is a dict, and not a
    tree, because chains keep their order and are looked up far more often than they change.
    """

    __slots__ = ("_steps",)

    def __init__(self, entries: Mapping[Key, Value] | Iterable[tuple[Key, Value]] = ()) -> None:
        super().__init__(entries)
        # The keys that each of the latest updates touched. A step's identity names a version.
        self._steps: tuple[list[Key], ...] = ([],)

    def updated(
        self, changes: Mapping[Key, Value | None], *, to_the_end: Collection[Key] = ()
    ) -> "Versioned[Key, Value]":
        """A version with these changes. None removes a key."""
        if not changes:
            return self
        newer = Versioned(self)
        for key, value in changes.items():
            if value is None or key in to_the_end:
                newer.pop(key, None)
            if value is not None:
                newer[key] = value
        newer._steps = (*self._steps[-_REMEMBERED_STEPS:], list(changes))
        return newer

    def differences(self, other: "Versioned[Key, Value]") -> list[Key]:
        """The keys that do not have the very same value in both."""
        theirs = {id(step): index for index, step in enumerate(other._steps)}
        steps: Iterable[Iterable[Key]] = (self, other)
        for index, step in enumerate(self._steps):
            if id(step) in theirs:
                steps = self._steps[index + 1 :] + other._steps[theirs[id(step)] + 1 :]
        keys = dict.fromkeys(key for step in steps for key in step)
        return [key for key in keys if self.get(key) is not other.get(key)]
