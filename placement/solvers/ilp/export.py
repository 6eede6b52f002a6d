"""Writes a program as free-format MPS or as LP, in cores and milliseconds.

OR-Tools has writers for both, but they round to six digits, which changes the problem.
"""

import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from placement.solvers.ilp.program import Program, Row, Variable

_LP_LINE_WIDTH = 200


class _LinearRow(NamedTuple):
    name: str
    terms: Sequence[tuple[float, Variable]]
    limit: float
    equality: bool


def mps_lines(program: Program) -> Iterator[str]:
    rows = [_linear(program, row) for row in program.rows]
    entries: list[list[tuple[str, float]]] = [[] for _ in program.columns]
    for weight, variable in program.objective:
        entries[variable].append(("nodes", weight))
    for row in rows:
        for coefficient, variable in row.terms:
            entries[variable].append((row.name, coefficient))

    yield from ("NAME chainloom", "ROWS", " N nodes")
    yield from (f" {'E' if row.equality else 'L'} {row.name}" for row in rows)
    yield "COLUMNS"
    for integers in (True, False):
        if integers:
            yield " start 'MARKER' 'INTORG'"
        for column, its_entries in zip(program.columns, entries, strict=True):
            if (column.step is None) == integers:
                for name, coefficient in its_entries or [("nodes", 0)]:
                    yield f" {column.name} {name} {coefficient:.15g}"
        if integers:
            yield " end 'MARKER' 'INTEND'"
    yield "RHS"
    yield from (f" limits {row.name} {row.limit:.15g}" for row in rows if row.limit)
    yield "BOUNDS"
    yield from (f" UP bounds {c.name} {c.upper * (c.step or 1):.15g}" for c in program.columns)
    yield "ENDATA"


def lp_lines(program: Program) -> Iterator[str]:
    def statement(name: str, terms: Sequence[tuple[float, Variable]], end: str = "") -> list[str]:
        # The format has no way to write an empty sum.
        terms = terms or [(0, Variable(0))]
        total = " ".join(f"{weight:+.15g} {program.columns[at].name}" for weight, at in terms)
        return textwrap.wrap(
            f" {name}: {total}{end}", _LP_LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False
        )

    yield "Minimize"
    yield from statement("nodes", program.objective)
    yield "Subject To"
    for row in (_linear(program, row) for row in program.rows):
        yield from statement(
            row.name, row.terms, f" {'=' if row.equality else '<='} {row.limit:.15g}"
        )
    yield "Bounds"
    yield from (f" 0 <= {c.name} <= {c.upper * (c.step or 1):.15g}" for c in program.columns)
    yield "Generals"
    yield from (f" {column.name}" for column in program.columns if column.step is None)
    yield "End"


def _linear(program: Program, row: Row) -> _LinearRow:
    """The row in its unit, with any condition as the smallest big-M that switches it off."""
    terms, limit = row.terms, row.limit
    if row.only_if is not None and (slack := program.largest(terms) - limit) > 0:
        terms, limit = [*terms, (slack, row.only_if)], limit + slack
    scaled = [(weight / row.unit / (program.columns[at].step or 1), at) for weight, at in terms]
    return _LinearRow(row.name, scaled, limit / row.unit, row.equality)
