"""From a problem to the search, and from the search to a plan."""

from collections.abc import Mapping
from dataclasses import replace

from placement.bounds import lower_bound
from placement.model import Chain, Embedding, Plan, Problem, Rejection
from placement.solvers.batch import conclude, solve_hca
from placement.solvers.hca import by_latency_bound
from placement.solvers.online import Placer
from placement.solvers.options import SolveOptions
from placement.solvers.refine.board import Board, sites_of
from placement.solvers.refine.budget import Budget
from placement.solvers.refine.stages import Stages

SEARCH_WORK = 500  # for one online search, in the budget's terms


def solve_refine(problem: Problem, options: SolveOptions) -> Plan:
    """Place as many chains as it can, then on the fewest nodes, then moving the fewest from
    `options.start`. A chain whose start still holds is never left out in favour of others.
    """
    budget = Budget(options)
    first = solve_hca(problem, options)
    kept = {name for name, start in options.start.items() if first.embeddings.get(name) == start}
    if options.start:
        afresh = solve_hca(problem, replace(options, start={}))
        if kept <= afresh.embeddings.keys():
            first = min(first, afresh, key=lambda plan: _rank(plan, options))
    budget.reserve_for_writing_out()
    if budget.spent or (first.status == "optimal" and not _moved(first, options)):
        return replace(first, algorithm="refine")

    pins = options.pins_by_chain()
    budget.allow(0.25)
    hopeless = _hopeless_chains(problem, first, pins, budget)
    chains = [chain for chain in problem.chains if chain.name not in hopeless]
    board = Board(problem.network, chains, pins)
    seating = {}
    for job in board.jobs:
        name = job.chain.name
        job.required = name in kept
        if name in options.start:
            job.home = board.seat_of(job, options.start[name])
        if name in first.embeddings:
            seating[job] = board.exact_seat(job, first.embeddings[name])

    stages = Stages(board, seating, budget, options.seed)
    budget.allow(0.4 if options.start else 0.8)
    stages.place_more()
    complete = len(stages.best) == len(chains)
    bound = lower_bound(Problem(problem.network, tuple(chains))) if complete else 1
    budget.allow(0.65 if options.start else 0.96)
    proved = stages.close_nodes(bound)
    budget.allow(0.96)
    stages.move_fewer()
    budget.allow(1.0)
    stages.shorten_routes()

    found = {job.chain.name: board.embedding_of(job, seat) for job, seat in stages.best.items()}
    plan = _write_out(problem, options, found, budget)
    plan = min(plan, replace(first, algorithm="refine"), key=lambda plan: _rank(plan, options))
    as_found = len(plan.active_nodes) == len(sites_of(stages.best.values()))
    if proved and as_found and len(stages.best) == len(plan.embeddings) == len(problem.chains):
        return replace(plan, status="optimal", lower_bound=len(plan.active_nodes))
    return plan


def _moved(plan: Plan, options: SolveOptions) -> int:
    return sum(
        name in plan.rejections
        or (name in plan.embeddings and plan.embeddings[name].nodes != start.nodes)
        for name, start in options.start.items()
    )


def _rank(plan: Plan, options: SolveOptions) -> tuple[int, int, int]:
    return len(plan.rejections), len(plan.active_nodes), _moved(plan, options)


def _hopeless_chains(
    problem: Problem, first: Plan, pins: Mapping[str, Mapping[int, str]], budget: Budget
) -> dict[str, Rejection]:
    """The chains that do not fit even on an empty network, which the search need not try."""
    empty = Placer(problem.network)
    hopeless = {}
    for chain in problem.chains:
        if chain.name in first.rejections and not budget.spent:
            budget.work += SEARCH_WORK / 5
            outcome = empty.add(chain, search=True, pinned=pins.get(chain.name))
            if isinstance(outcome, Rejection):
                hopeless[chain.name] = outcome
            else:
                empty.remove(chain.name)
    return hopeless


def _write_out(
    problem: Problem,
    options: SolveOptions,
    found: Mapping[str, Embedding],
    budget: Budget,
) -> Plan:
    """Replay the search's result in exact arithmetic, and explain the chains left out."""
    placer, pins = Placer(problem.network), options.pins_by_chain()
    left_out: list[Chain] = []
    for chain in problem.chains:
        if chain.name not in found or placer.keep(chain, found[chain.name]):
            left_out.append(chain)
    for chain in problem.chains:
        start, now = options.start.get(chain.name), placer.embeddings.get(chain.name)
        if start and now and start != now and start.nodes == now.nodes:
            placer.remove(chain.name)
            if placer.keep(chain, start):
                placer.keep(chain, now)
    rejections = {}
    for chain in by_latency_bound(left_out):
        budget.work += SEARCH_WORK
        outcome = placer.add(chain, search=not budget.spent, pinned=pins.get(chain.name))
        if isinstance(outcome, Rejection):
            rejections[chain.name] = outcome
    return conclude(problem, "refine", placer.embeddings, rejections, lower_bound(problem))
