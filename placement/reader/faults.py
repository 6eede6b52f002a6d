"""What is wrong with a file, and where."""

from collections.abc import Iterable
from dataclasses import dataclass

MAX_FAULTS = 1_000


@dataclass(frozen=True, slots=True)
class Fault:
    """One mistake. `line` is 0 and `field` empty where it concerns the whole file."""

    file: str
    line: int
    field: str
    cause: str

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.place, self.field, self.cause) if part)


class DefinitionError(ValueError):
    """Every fault in a set of files."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


def refusal(file: str, line: int, cause: str) -> DefinitionError:
    """The error for a fault past which a file cannot be read."""
    return DefinitionError([Fault(file, line, "", cause)])


class TooManyFaultsError(Exception):
    """Reading on would take long and tell the user nothing more."""


class Faults:
    """Collects faults, so that one run reports them all."""

    def __init__(self, files: Iterable[str]) -> None:
        self._file_order = {name: index for index, name in enumerate(files)}
        self._found: list[Fault] = []

    def __len__(self) -> int:
        return len(self._found)

    def add(self, *faults: Fault) -> None:
        for fault in faults:
            self._found.append(fault)
            if len(self._found) >= MAX_FAULTS:
                raise TooManyFaultsError

    def raise_if_any(self) -> None:
        if not self._found:
            return
        faults = sorted(
            dict.fromkeys(self._found), key=lambda f: (self._file_order.get(f.file, 0), f.line)
        )
        if len(self._found) >= MAX_FAULTS:
            faults.append(Fault(faults[-1].file, 0, "", f"stopped after {MAX_FAULTS:,} faults"))
        raise DefinitionError(faults)
