"""`chainloom plan`: place chains offline."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
from click.shell_completion import CompletionItem

from chainloom import output
from placement import solvers
from placement.checker import audit
from placement.definitions import Definitions
from placement.model import Plan, Problem
from placement.reader import load_sources, read_sources
from placement.saved import dump_plan

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_EXPORT_SUFFIXES = (".mps", ".lp")
# White space and byte-order marks, in any of the encodings that are read.
_BLANK_BYTES = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"


class _OutputFile(click.Path):
    """A file to write, refused before a long solve rather than after it."""

    def __init__(self, *suffixes: str) -> None:
        super().__init__(dir_okay=False, writable=True)
        self._suffixes = suffixes

    def convert(
        self,
        value: str | os.PathLike[str],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> Path:
        super().convert(value, param, ctx)
        path = Path(value)
        if self._suffixes and path.suffix.lower() not in self._suffixes:
            self.fail(f"the name must end in {' or '.join(self._suffixes)}", param, ctx)
        if not path.parent.is_dir():
            self.fail(f"the folder {str(path.parent)!r} does not exist", param, ctx)
        return path


def _complete_algorithm(_: click.Context, __: click.Parameter, start: str) -> list[CompletionItem]:
    return [CompletionItem(name) for name in solvers.ALGORITHMS if name.startswith(start)]


@click.command("plan")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path())
@click.option(
    "-a",
    "--algorithm",
    metavar="NAME",
    default="hca",
    show_default=True,
    shell_complete=_complete_algorithm,
    help="hca (the paper's heuristic), refine (improves on it), ilp (exact), "
    "or your own as module:function.",
)
@click.option("-t", "--time-limit", type=output.SECONDS, help="How long refine or ilp may search.")
@click.option(
    "--seed",
    type=click.IntRange(0, 2**31 - 1),
    metavar="N",
    default=0,
    show_default=True,
    help="For the solver's random choices.",
)
@click.option(
    "-o", "--output", "save_to", type=_OutputFile(), help="Save the plan, for `validate`."
)
@click.option(
    "--plot", type=_OutputFile(*_PLOT_SUFFIXES), help="Draw the placement as .png, .svg or .pdf."
)
@click.option(
    "--export",
    type=_OutputFile(*_EXPORT_SUFFIXES),
    help="Write the ILP as .mps or .lp, for another solver.",
)
@click.option("--all", "show_all", is_flag=True, help="List every chain, however many there are.")
@output.json_option
def command(
    files: tuple[str, ...],
    algorithm: str,
    time_limit: float | None,
    seed: int,
    save_to: Path | None,
    plot: Path | None,
    export: Path | None,
    show_all: bool,
    as_json: bool,
) -> None:
    """Place chains on a network and show the result.

    A FILE is YAML, GraphML, GML, SNDlib, node-link JSON or MiniEdit; or builtin:internet2 (a
    reconstruction), topohub:NAME, or "-" for standard input. The exit status is 1 if a chain is
    rejected.

    \b
    Examples:
      chainloom plan network.yaml chains.yaml
      chainloom plan builtin:internet2 chains.yaml -a refine -t 2 --plot plan.png
      chainloom plan topohub:topozoo/Abilene chains.yaml -a ilp -o plan.json
    """
    definitions = _read(files)
    for target in filter(None, (save_to, plot, export)):
        if target.exists() and any(os.path.exists(f) and target.samefile(f) for f in files):
            raise output.BadInput(f"{target} is one of the input files; it would be overwritten")
    problem = definitions.problem()
    if export:
        _export(problem, export)
    plan = _solve(problem, algorithm, time_limit, seed)
    costs, violations = audit(problem, plan)
    if violations or costs is None:
        causes = "; ".join(violation.message for violation in violations)
        raise click.ClickException(output.printable(f"the checker refuses the plan: {causes}"))

    if as_json:
        output.print_json(dump_plan(problem, plan))
    else:
        from chainloom.plan_report import print_plan

        print_plan(problem, plan, costs, show_all=show_all)
    if save_to:
        with _writing(save_to):
            save_to.write_text(output.to_json(dump_plan(problem, plan)) + "\n", encoding="utf-8")
    if plot:
        from placement.networks.distance import position
        from placement.plot import draw_plan

        positions = {name: at for name, node in definitions.nodes.items() if (at := position(node))}
        with _writing(plot):
            draw_plan(problem, plan, plot, positions)
    if plan.rejections:
        raise SystemExit(output.EXIT_FAILED)


def _read(files: tuple[str, ...]) -> Definitions:
    """The definitions. An empty plan must not hide that whatever wrote a file failed."""
    sources = load_sources(files)
    definitions = read_sources(sources)
    empty = [source.name for source in sources if not source.data.strip(_BLANK_BYTES)]
    if empty and not definitions.chains:
        raise output.BadInput(f"{empty[0]} is empty, so there is nothing to plan")
    if not definitions.nodes:
        names = ", ".join(source.name for source in sources)
        raise output.BadInput(f"no nodes or links in {names}; 'chainloom init' writes an example")
    return definitions


def _solve(problem: Problem, algorithm: str, time_limit: float | None, seed: int) -> Plan:
    if ":" in algorithm:
        # As `python -m` would, find a user's module in the working directory.
        sys.path.append(os.getcwd())
    try:
        return solvers.solve(problem, algorithm, time_limit=time_limit, seed=seed)
    except solvers.InvalidPlanError as error:
        raise click.ClickException(output.printable(str(error))) from None
    except (ImportError, ValueError) as error:
        raise output.BadInput(str(error)) from None


def _export(problem: Problem, path: Path) -> None:
    try:
        from placement.solvers.ilp import export_model

        with _writing(path):
            export_model(problem, path)
    except (ImportError, ValueError) as error:
        raise output.BadInput(str(error)) from None


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise output.BadInput(f"cannot write {path}: {error.strerror}") from None
    output.note(f"Wrote {path}.")
