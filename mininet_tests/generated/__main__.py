"""Runs a range of seeds, with a line for each and a summary. Exits with 1 if any fails."""

import argparse
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from chainloom.lab.errors import LabError
from chainloom.lab.sandbox import require_root
from mininet_tests.generated.drawing import draw
from mininet_tests.generated.judging import Verdict
from mininet_tests.generated.running import run


def run_seed(folder: Path, seed: int) -> tuple[Verdict, str]:
    """A seed's verdict, and its line."""
    scenario, keep, started = draw(seed), folder / f"seed-{seed}", time.monotonic()
    verdict = run(scenario, keep)
    if failures := verdict.failures:
        result = f"FAILED: {failures[0]} (1 of {len(failures)}; log and report in {keep})"
    else:
        result = f"problem: {', '.join(sorted(verdict.needed))}" if verdict.needed else "clean"
    return verdict, f"{seed:4} {time.monotonic() - started:4.1f} s  {scenario.features()}: {result}"


def summary(verdicts: dict[int, Verdict]) -> str:
    """The counts of a run."""
    failed = [seed for seed, verdict in verdicts.items() if verdict.failures]
    passed = [verdict for verdict in verdicts.values() if not verdict.failures]
    needed = sum(bool(verdict.needed) for verdict in passed)
    kinds = Counter(kind for verdict in passed for kind in verdict.needed)

    def total(name: str) -> int:
        return sum(getattr(verdict, name) for verdict in verdicts.values())

    rows = {
        "passed clean": (len(passed) - needed, ""),
        "needed a problem": (needed, ", ".join(f"{k} {n}" for k, n in sorted(kinds.items()))),
        "failed": (len(failed), " ".join(map(str, failed))),
        "flows": (total("flows"), f"{total('excused_flows')} lost to a reported fault"),
        "answers": (total("answers"), "compared with those of plain switches"),
        "traces with unknowns": (
            total("traces_with_unknowns"),
            f"{total('traces_excused')} of them differ from the packets",
        ),
    }
    return "\n".join(f"{name:21}{n:5}  {note}".rstrip() for name, (n, note) in rows.items())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m mininet_tests.generated", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--jobs", type=int, default=1, help="seeds that run at once")
    parser.add_argument("--show", action="store_true", help="describe the seeds, and run nothing")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.last + 1)
    if not seeds or arguments.jobs < 1:
        parser.error("the last seed must not be below the first, nor --jobs below 1")
    if arguments.show:
        print("\n\n".join(draw(seed).describe() for seed in seeds))
        return 0
    try:
        require_root()
    except LabError as error:
        parser.error(str(error))
    folder, verdicts = Path(tempfile.mkdtemp(prefix="chainloom-generated-")), {}
    with ProcessPoolExecutor(arguments.jobs) as pool:
        results = pool.map(partial(run_seed, folder), seeds)
        for seed, (verdict, line) in zip(seeds, results, strict=True):
            verdicts[seed] = verdict
            print(line, flush=True)
    print(f"\n{summary(verdicts)}")
    if any(verdict.failures for verdict in verdicts.values()):
        return 1
    folder.rmdir()
    return 0


if __name__ == "__main__":
    sys.exit(main())
