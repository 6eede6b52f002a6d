"""How every command prints: results on standard output, all else on standard error.

Strings are never read as markup, so a user's names stay text. For colour, pass `styled(...)`.
"""

import json
import math
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from placement.model import NANOCORES_PER_CORE, NS_PER_MS

# Importing rich takes time that --json has no use for.
if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from placement.reader import DefinitionError

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
# Piped output is for grep and logs, so its rows are not wrapped.
_PIPED_WIDTH = 100_000
# The line end, and the joiners that Persian and emoji are spelt with.
_HARMLESS = "\n\u200c\u200d"

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class _Seconds(click.FloatRange):
    name = "seconds"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        seconds = float(super().convert(value, param, ctx))
        if not math.isfinite(seconds):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return seconds


SECONDS = _Seconds(min=0)


class BadInput(click.ClickException):
    """Ends the command with a message and exit status 2."""

    exit_code = EXIT_BAD_INPUT

    def format_message(self) -> str:
        return printable(self.message)


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that it cannot drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in _HARMLESS else ascii(c)[1:-1] for c in text)


def plain(text: str) -> str:
    """As `printable`, and on one line."""
    return printable(text).replace("\n", "\\n")


def console(*, stderr: bool = False) -> "Console":
    """A console for results, or with `stderr` for progress and messages."""
    from rich.console import Console

    piped = not (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        width=_PIPED_WIDTH if piped else None,
    )


def styled(text: str, style: str = "") -> "Text":
    """Text in a rich style such as "bold red"."""
    from rich.text import Text

    return Text(printable(text), style=style)


def table(*columns: str, rows: Iterable[Iterable["str | Text"]] = ()) -> "Table":
    """A table in the house style. A heading that starts with ">" aligns its column right."""
    from rich import box
    from rich.table import Table

    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in columns:
        numeric = heading.startswith(">")
        result.add_column(
            heading.removeprefix(">"), justify="right" if numeric else "left", overflow="fold"
        )
    for row in rows:
        result.add_row(*(styled(cell) if isinstance(cell, str) else cell for cell in row))
    return result


def to_json(value: object) -> str:
    return json.dumps(value, indent=2)


def print_json(value: object) -> None:
    click.echo(to_json(value))


def note(message: str) -> None:
    """Say something that is not the result."""
    click.echo(printable(message), err=True)


def print_faults(error: "DefinitionError") -> None:
    """One line for each fault, in the form that editors jump to."""
    for fault in error.faults:
        place = click.style(plain(fault.place), bold=True)
        field = f"{plain(fault.field)}: " if fault.field else ""
        click.echo(f"{place}: {field}{click.style(plain(fault.cause), fg='red')}", err=True)


def count(number: int, noun: str) -> str:
    """As in "1 chain" and "1,200 chains"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def milliseconds(nanoseconds: float) -> str:
    return f"{nanoseconds / NS_PER_MS:.2f}"


def cores(nanocores: float) -> str:
    return f"{nanocores / NANOCORES_PER_CORE:.2f}"
