"""The speed and memory of HCA, of the checker, and of `chainloom plan` as a whole process."""

import resource
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import median

from benchmarks.figures import Figure, report, timed
from benchmarks.workloads import CASES, backbone, cases, checked, draw, internet2, with_bandwidth
from placement import Embedding, Placer, Plan, Problem, check, solve
from placement.paths import forget_shortest_paths
from placement.solvers.hca import by_latency_bound


def cold_solve(problem: Problem) -> tuple[float, Plan]:
    """Seconds for a solve that computes its own shortest paths."""
    forget_shortest_paths()
    seconds, plan = timed(partial(solve, problem))
    return seconds, checked(problem, plan)


def median_seconds(problems: list[Problem]) -> float:
    return median(cold_solve(problem)[0] for problem in problems)


def on_internet2() -> Iterator[Figure]:
    hundreds = [problem for problem, _ in cases("large")]
    slowest = max(median_seconds([problem] * 5) for problem in hundreds)
    yield Figure("100 chains on Internet2, slowest case", slowest * 1e3, "ms", at_most=15)
    yield Figure("100 chains on Internet2, median", median_seconds(hundreds * 5) * 1e3, "ms")
    queueing = [replace(p, network=replace(p.network, node_model="utilisation")) for p in hundreds]
    yield Figure("  under the utilisation model", median_seconds(queueing * 5) * 1e3, "ms")

    tenth = median_seconds([draw(internet2(), 100, 20, seed) for seed in range(15)])
    thousands = [draw(internet2(), 1_000, 2, seed) for seed in range(15)]
    ratio = median_seconds(thousands) / tenth
    yield Figure("1,000 chains against 100, at the same load", ratio, "times", at_most=15)
    checks = [timed(partial(check, problem, solve(problem)))[0] for problem in thousands]
    yield Figure("Checking a plan of 1,000 chains", median(checks) * 1e3, "ms")


def at_scale() -> Iterator[Figure]:
    network = backbone(500, seed=1)
    problem = draw(network, 11_000, 20, seed=1)
    placed, incoming = problem.chains[:10_000], problem.chains[10_000:]
    large = replace(problem, chains=placed)
    seconds = median_seconds([large] * 3)
    yield Figure("10,000 chains on 500 nodes", seconds, "s", at_most=5)
    plan = solve(large)
    yield Figure("  placed", len(plan.embeddings), "chains")
    yield Figure("  active", len(plan.active_nodes), "nodes")
    ratio = seconds / median_seconds([replace(problem, chains=placed[:1_000])] * 3)
    yield Figure("  against 1,000 chains", ratio, "times", at_most=15)

    placer = Placer(network)
    for chain in by_latency_bound(placed):
        placer.add(chain)
    admissions = []
    for chain in incoming:
        took, outcome = timed(partial(placer.add, chain, search=True))
        admissions.append(took * 1e3)
        if isinstance(outcome, Embedding):
            placer.remove(chain.name)
    yield Figure("  one more, online with the search, median", median(admissions), "ms", at_most=5)
    yield Figure("  one more, slowest of 1,000", max(admissions), "ms")

    for label, harder in (
        ("with twice the users", draw(network, 10_000, 40, seed=1)),
        ("with 10 Gbps links", replace(large, network=with_bandwidth(network, 10**10))),
        ("under utilisation", replace(large, network=replace(network, node_model="utilisation"))),
    ):
        seconds, plan = cold_solve(harder)
        yield Figure(f"  {label} ({len(plan.rejections):,} rejected)", seconds, "s")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    yield Figure("Peak memory of this whole process", peak_mb, "MB", at_most=500)


def whole_process() -> Iterator[Figure]:
    command = [sys.executable, "-m", "chainloom", "plan", str(CASES / "small-01.yaml")]
    run = partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)
    seconds = median(timed(run)[0] for _ in range(7))
    yield Figure("chainloom plan on a small file, whole process", seconds, "s", at_most=0.7)


if __name__ == "__main__":
    report(figure for part in (whole_process, on_internet2, at_scale) for figure in part())
