"""Study files, and solvers as a user would write them."""

import csv
import time
from collections.abc import Callable
from pathlib import Path

from placement.study import load_studies, run_studies
from placement.study.running import Result

SWEEP = """
parameters:
  chains: 12
  users: [100, 250]
  context_switch_latency: [0ms, 0.8ms]
solvers: [hca, {algorithm: refine, draws: 3, work_limit: 0.01}]
draws: 20
"""

# It logs each draw with its process id, and holds back the later ones while a file exists.
GATED_SOLVER = """
import os, pathlib, time
from placement.solvers import solve

HERE = pathlib.Path(__file__).parent

def place(problem, options):
    with open(HERE / "calls", "a") as calls:
        calls.write(f"{os.getpid()} {options.seed}\\n")
    deadline = time.monotonic() + 120
    while options.seed >= 4 and (HERE / "gate").exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    return solve(problem, "hca")
"""
GATED_SWEEP = """
parameters: {chains: 12, users: 250, context_switch_latency: 0.8ms}
solvers: [{algorithm: "%s:place", name: gated}]
draws: 12
"""


def write(folder: Path, text: str, name: str = "sweep.yaml") -> Path:
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def run(folder: Path, text: str, **options) -> Result:
    studies = load_studies(write(folder, text))
    [result] = run_studies(studies, folder / "out", **{"workers": 1, **options})
    return result


def gated_study(folder: Path, module: str) -> Path:
    write(folder, GATED_SOLVER, f"{module}.py")
    write(folder, "", "gate")
    write(folder, "", "calls")
    return write(folder, GATED_SWEEP % module)


def calls(folder: Path) -> list[tuple[int, int]]:
    """The process id and the draw of each call of the gated solver."""
    lines = (folder / "calls").read_text().splitlines()
    return [(int(pid), int(draw)) for pid, draw in map(str.split, lines)]


def held_at_the_gate(folder: Path) -> set[int]:
    return {pid for pid, draw in calls(folder) if draw >= 4}


def numbers(result: Result) -> list[list[tuple]]:
    """Every outcome but its time."""
    return [[outcome[:-1] for outcome in row.outcomes] for row in result.rows]


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def wait_until(condition: Callable[[], object], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
