"""How soon the ILP has its proof: the small cases, and the paper's hardest setting."""

from collections.abc import Iterator
from statistics import median

from benchmarks.figures import Figure, report
from benchmarks.workloads import cases, checked, draw, internet2
from placement import solve

TIME_LIMIT = 10
# Seeds that played no part in choosing the formulation.
HARD_SEEDS = range(50_000, 50_100)


def figures() -> Iterator[Figure]:
    seconds, proven = [], 0
    for problem, expected in cases("small"):
        plan = checked(problem, solve(problem, "ilp", time_limit=TIME_LIMIT))
        seconds.append(plan.solve_seconds)
        proven += plan.status == "optimal" and len(plan.active_nodes) == int(expected["best"])
    yield Figure("Small cases proven at the known optimum", proven, at_least=len(seconds))
    yield Figure("  median", median(seconds), "s", at_most=0.5)
    yield Figure("  slowest", max(seconds), "s")

    problems = [draw(internet2(0.4, 0), 8, 450, seed) for seed in HARD_SEEDS]
    plans = [checked(problem, solve(problem, "ilp", time_limit=TIME_LIMIT)) for problem in problems]
    settled = [
        plan.solve_seconds
        for plan in plans
        if plan.status in ("optimal", "infeasible") and plan.solve_seconds <= TIME_LIMIT
    ]
    label = f"Of 100 draws of 8 chains x 450 users, settled within {TIME_LIMIT} s"
    yield Figure(label, len(settled), at_least=95)
    yield Figure("  median", median(plan.solve_seconds for plan in plans), "s")
    yield Figure("  slowest that was settled", max(settled), "s")
    by_hca = sum(solve(problem).status == "optimal" for problem in problems)
    yield Figure("  of these, HCA already meets the plain bound in", by_hca)


if __name__ == "__main__":
    report(figures())
