"""How many nodes refine saves in two seconds, on the stored cases and on fresh problems."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.figures import Figure, report
from benchmarks.workloads import backbone, cases, checked, draw, internet2, with_bandwidth
from placement import Plan, Problem, solve

COSTS_MS = ((0.4, 0), (0.8, 0), (0, 3.5), (0.4, 1.75))


def refined(problem: Problem, seed: int = 0, start: Plan | None = None) -> Plan:
    embeddings = start.embeddings if start else None
    return checked(problem, solve(problem, "refine", time_limit=2, seed=seed, start=embeddings))


def nodes(plans: list[Plan]) -> int:
    return sum(len(plan.active_nodes) for plan in plans)


def rejected(plans: list[Plan]) -> int:
    return sum(len(plan.rejections) for plan in plans)


def stored_cases() -> Iterator[Figure]:
    small = list(cases("small"))
    small_plans = [refined(problem) for problem, _ in small]
    optimum = sum(int(row["best"]) for _, row in small)
    yield Figure("Small cases, against their optima", nodes(small_plans), "nodes", at_most=optimum)

    large = list(cases("large", "backbone"))
    yield Figure("Large cases by HCA", nodes([solve(problem) for problem, _ in large]), "nodes")
    best, plans = sum(int(row["best"]) for _, row in large), small_plans
    for seed in range(3):
        large_plans = [refined(problem, seed) for problem, _ in large]
        yield Figure(f"  by refine, seed {seed}", nodes(large_plans), "nodes", at_most=best)
        plans += large_plans
    yield Figure("Rejected in all those runs", rejected(plans), "chains", at_most=0)
    yield Figure("Longest of those runs", max(plan.solve_seconds for plan in plans), "s")


def against_hca(label: str, problems: list[Problem]) -> Iterator[Figure]:
    pairs = [(solve(problem), refined(problem)) for problem in problems]
    # Nodes compare only where both place everything.
    if complete := [pair for pair in pairs if not pair[0].rejections]:
        before, after = (nodes([pair[side] for pair in complete]) for side in (0, 1))
        saving = 100 * (1 - after / before)
        yield Figure(f"{label}: {after} nodes for HCA's {before}", saving, "% less")
    if refused := rejected([greedy for greedy, _ in pairs]):
        left = rejected([plan for _, plan in pairs])
        yield Figure(f"{label}: rejected, for HCA's {refused}", left, "chains")


def fresh_problems() -> Iterator[Figure]:
    draws = [draw(internet2(*COSTS_MS[seed % 4]), 100, 20, seed) for seed in range(12)]
    yield from against_hca("12 draws on Internet2", draws)
    uneven = [backbone(20 + 5 * seed, seed, cores=(0, 8, 16, 16, 32)) for seed in range(8)]
    others = [draw(network, 60, 40, seed) for seed, network in enumerate(uneven)]
    yield from against_hca("8 networks of 20 to 55 nodes", others)
    narrow = [replace(p, network=with_bandwidth(p.network, 600_000_000)) for p in draws[:4]]
    yield from against_hca("4 draws with 600 Mbps links", narrow)
    crowded = [draw(internet2(), 100, 45, seed) for seed in range(4)]
    yield from against_hca("4 draws with 45 users a chain", crowded)
    yield from against_hca("1,000 chains on 100 nodes", [draw(backbone(100, 1), 1_000, 20, 1)])

    moved = afresh = 0
    for problem in draws[:4]:
        start = solve(problem)
        moved += moved_chains(start, refined(problem, start=start))
        afresh += moved_chains(start, refined(problem))
    yield Figure(f"Consolidating 4 HCA plans: moved, for {afresh} without `start`", moved, "chains")


def moved_chains(before: Plan, after: Plan) -> int:
    return sum(after.embeddings[name].nodes != was.nodes for name, was in before.embeddings.items())


if __name__ == "__main__":
    report(figure for part in (stored_cases, fresh_problems) for figure in part())
