"""An integer program as plain values, so that one formulation is both solved and exported."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NewType

Variable = NewType("Variable", int)
Term = tuple[int, Variable]


@dataclass(frozen=True, slots=True)
class Column:
    """An integer from 0 to `upper`. One with a `step` is exported as a real of that many units."""

    name: str
    upper: int
    step: float | None = None


@dataclass(frozen=True, slots=True)
class Row:
    """`sum of coefficient x variable <= limit`, or `==`. With `only_if`, when that flag is 1.

    An export divides the row by `unit`, since other solvers work in floating point.
    """

    name: str
    terms: list[Term]
    limit: int
    equality: bool = False
    only_if: Variable | None = None
    unit: int = 1


@dataclass(slots=True)
class Program:
    """Minimise `objective` over `columns`, subject to `rows`."""

    columns: list[Column] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    objective: list[Term] = field(default_factory=list)

    def flag(self, name: str) -> Variable:
        return self.integer(name, 1)

    def integer(self, name: str, upper: int, step: float | None = None) -> Variable:
        self.columns.append(Column(name, upper, step))
        return Variable(len(self.columns) - 1)

    def at_most(
        self,
        name: str,
        terms: Iterable[Term],
        limit: int,
        *,
        only_if: Variable | None = None,
        unit: int = 1,
    ) -> None:
        self.rows.append(Row(name, _collect(terms), limit, only_if=only_if, unit=unit))

    def exactly(self, name: str, terms: Iterable[Term], value: int) -> None:
        self.rows.append(Row(name, _collect(terms), value, equality=True))

    def total(self, name: str, variables: Iterable[Variable], upper: int) -> Variable:
        """A new variable that equals the sum of others, and is at most `upper`."""
        terms = ones(variables)
        total = self.integer(name, min(upper, self.largest(terms)))
        self.exactly(f"sum_{name}", [*terms, (-1, total)], 0)
        return total

    def largest(self, terms: Iterable[Term]) -> int:
        """The most that a sum can reach within its variables' bounds."""
        return sum(max(weight, 0) * self.columns[variable].upper for weight, variable in terms)


def ones(variables: Iterable[Variable]) -> list[Term]:
    return [(1, variable) for variable in variables]


def _collect(terms: Iterable[Term]) -> list[Term]:
    """The same sum with each variable once, and no zeros."""
    coefficients: dict[Variable, int] = {}
    for weight, variable in terms:
        coefficients[variable] = coefficients.get(variable, 0) + weight
    return [(weight, variable) for variable, weight in coefficients.items() if weight]
