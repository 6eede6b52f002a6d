"""A measured figure beside its goal."""

import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn, TypeVar

import click

Result = TypeVar("Result")


@dataclass(frozen=True)
class Figure:
    label: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)

    def __str__(self) -> str:
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        limits = (("at most", self.at_most), ("at least", self.at_least))
        goal = ", ".join(f"{words} {limit:,g}" for words, limit in limits if limit is not None)
        verdict = f"{'MISSED' if self.missed else 'met'}: {goal}" if goal else ""
        return f"{self.label:<66}{value:>8} {self.unit:<7}{verdict}".rstrip()


def report(figures: Iterable[Figure]) -> NoReturn:
    """Print each figure as it is measured, then exit: with 1 if any missed its goal."""
    missed = False
    for figure in figures:
        click.secho(str(figure), fg="red" if figure.missed else None)
        missed |= figure.missed
    sys.exit(int(missed))


def timed(action: Callable[[], Result]) -> tuple[float, Result]:
    """The wall-clock seconds that an action takes, and what it returns."""
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result
