"""Run each suite in a process of its own, so that none inherits another's memory or caches."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import click

# A suite is a module that prints its figures when run, and exits non-zero if one misses its goal.
SUITES = ("hca", "refine", "ilp", "churn", "replanning")
ROOT_SUITES = (
    "controller",
    "scale",
    "failover",
    "links",
    "torus",
    "vnfs",
    "moves",
    "cluster",
    "lab",
)


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return models[0] if models else platform.machine()


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(SUITES + ROOT_SUITES))
def main(suites: tuple[str, ...]) -> None:
    """Print the figures of the given suites, or of all. Exits 1 if any misses its goal."""
    click.echo(f"{_processor()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if not suites and os.geteuid() != 0:
        click.echo(f"Left out, as they need root: {', '.join(ROOT_SUITES)}", err=True)
        suites = SUITES
    failed = []
    for suite in suites or SUITES + ROOT_SUITES:
        click.secho(f"\n{suite}", bold=True)
        if subprocess.call([sys.executable, "-m", f"benchmarks.{suite}"]):
            failed.append(suite)
    if failed:
        raise click.ClickException(f"a goal was missed or a suite failed: {', '.join(failed)}")


main(prog_name="python -m benchmarks")
