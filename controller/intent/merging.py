"""What the operator has asked for: the followed files, with pushed definitions on top."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from placement.definitions import Definitions

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Intent:
    """The last writer of an entry wins. Chains are in the order of their last change."""

    files: Definitions = field(default_factory=Definitions)
    pushed: Definitions = field(default_factory=Definitions)

    @cached_property
    def definitions(self) -> Definitions:
        return self.files.overlay(self.pushed)

    def with_pushed(self, new: Definitions) -> "Intent":
        current = self.definitions.chains
        changed = {name: c for name, c in new.chains.items() if current.get(name) != c}
        kept = self.pushed.model_copy(update={"chains": _without(self.pushed.chains, changed)})
        return Intent(self.files, kept.overlay(new.model_copy(update={"chains": changed})))

    def without_chains(self, names: Collection[str]) -> "Intent":
        chains = _without(self.pushed.chains, set(names))
        return Intent(self.files, self.pushed.model_copy(update={"chains": chains}))

    def with_files(self, new: Definitions) -> "Intent":
        """An entry that the files changed or removed takes with it what was pushed over it."""
        old, update = self.files, dict[str, object]()
        for section in ("nodes", "vnfs", "services", "chains"):
            changed = _changed(getattr(old, section), getattr(new, section))
            update[section] = _without(getattr(self.pushed, section), changed)
        before, after = ({link.ends: link for link in each.links} for each in (old, new))
        relaid = _changed(before, after)
        update["links"] = tuple(link for link in self.pushed.links if link.ends not in relaid)
        if old.defaults != new.defaults:
            update["defaults"] = Definitions().defaults
        # Unchanged chains stay the same objects, which spares every later step their work.
        edited = _changed(old.chains, new.chains)
        chains = {name: c if name in edited else old.chains[name] for name, c in new.chains.items()}
        return Intent(
            new.model_copy(update={"chains": chains}), self.pushed.model_copy(update=update)
        )


def _changed(old: Mapping[Key, Value], new: Mapping[Key, Value]) -> set[Key]:
    return {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}


def _without(entries: Mapping[Key, Value], keys: Collection[Key]) -> dict[Key, Value]:
    return {key: value for key, value in entries.items() if key not in keys}
