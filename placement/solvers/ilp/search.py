"""From a heuristic's plan and a bound, to a proof that they meet."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from placement.checker import audit
from placement.model import Embedding, Plan, Problem, Rejection
from placement.solvers.batch import solve_hca
from placement.solvers.ilp.capacity import packing_program
from placement.solvers.ilp.cpsat import Budget, minimise
from placement.solvers.ilp.formulation import Formulation
from placement.solvers.ilp.patterns import pattern_program
from placement.solvers.ilp.program import Program
from placement.solvers.online import Placer
from placement.solvers.options import SolveOptions
from placement.solvers.refine import solve_refine

# Requests x nodes beyond which a model takes gigabytes, and CP-SAT never gets to search it.
MAX_PLACEMENT_VARIABLES = 200_000
_BOUND_WORK = 0.4
_SHORT_SEARCH_WORK = 0.3
# Work for each request.
_SHORT_REFINE = 0.005
_LONG_REFINE = 0.06


class Search:
    """Holds the best plan so far, and the fewest nodes not yet proven too few."""

    def __init__(self, problem: Problem, options: SolveOptions) -> None:
        self._problem = problem
        self._options = options
        self._budget = Budget(options)
        self._requests = sum(len(chain.vnfs) for chain in problem.chains)
        self._best = solve_hca(problem, options)
        self._bound: float = self._best.lower_bound

    def run(self) -> Plan:
        if not is_well_formed(self._problem):
            self._bound = math.inf
        with contextlib.suppress(TimeoutError):
            for step in self._steps():
                if self._is_open():
                    step()
        best = self._best
        if self._bound == math.inf:
            return replace(best, algorithm="ilp", status="infeasible")
        best = replace(best, algorithm="ilp", lower_bound=int(self._bound))
        if best.rejections:
            return replace(best, status="unknown")
        proven = len(best.active_nodes) <= self._bound
        return replace(best, status="optimal" if proven else "feasible")

    def _steps(self) -> list[Callable[[], None]]:
        """The cheapest first. Most problems are settled long before the last."""
        if self._requests * len(self._problem.network.nodes) > MAX_PLACEMENT_VARIABLES:
            return [lambda: self._refine(_LONG_REFINE)]
        return [
            lambda: self._raise_bound(packing_program),
            lambda: self._refine(_SHORT_REFINE),
            lambda: self._raise_bound(pattern_program),
            lambda: self._optimise(_SHORT_SEARCH_WORK),
            lambda: self._refine(_LONG_REFINE),
            lambda: self._optimise(math.inf),
        ]

    def _rank(self, plan: Plan) -> tuple[int, int, int]:
        """Chains left out, active nodes and chains moved: each matters more than the next."""
        start = self._options.start
        moved = sum(
            name in start and start[name].nodes != embedding.nodes
            for name, embedding in plan.embeddings.items()
        )
        return len(plan.rejections), len(plan.active_nodes), moved

    def _is_open(self) -> bool:
        return self._bound < math.inf and self._rank(self._best) > (0, self._bound, 0)

    def _offer(self, plan: Plan) -> None:
        self._best = min(self._best, plan, key=self._rank)

    def _raise_bound(self, relaxation: Callable[[Problem, int], Program | None]) -> None:
        self._budget.require()
        if self._rank(self._best)[:2] == (0, self._bound):
            return
        if program := relaxation(self._problem, int(self._bound)):
            outcome = minimise(program, self._budget, share=0.25, max_work=_BOUND_WORK, relax=True)
            self._bound = max(self._bound, outcome.bound)

    def _refine(self, work_per_request: float) -> None:
        """A good plan leaves CP-SAT only the proof, and is the answer if time runs out."""
        self._budget.require()
        work = min(self._requests * work_per_request, self._budget.work / 2)
        seconds = None if math.isinf(self._budget.seconds) else self._budget.seconds / 2
        options = replace(self._options, time_limit=seconds, work_limit=work)
        self._offer(solve_refine(self._problem, options))
        self._budget.charge(work)

    def _optimise(self, max_work: float) -> None:
        problem = self._problem
        model = Formulation(problem, self._options, self._budget.require)
        model.require_nodes(int(self._bound))
        rejected, nodes, moved = self._rank(self._best)
        to_beat = math.inf if rejected else nodes * model.node_weight + moved
        if not rejected:
            model.program.at_most("improves", model.program.objective, int(to_beat) - 1)
        while True:
            hint = model.flags_of(self._best.embeddings)
            outcome = minimise(
                model.program, self._budget, max_work=max_work, seed=self._options.seed, hint=hint
            )
            bound = min(outcome.bound, to_beat)
            fewest_nodes = bound // model.node_weight if math.isfinite(bound) else bound
            self._bound = max(self._bound, fewest_nodes)
            if outcome.values is None:
                return
            plan = replace(self._best, embeddings=model.embeddings(outcome.values), rejections={})
            costs, violations = audit(problem, plan)
            if not violations:
                embeddings = _settle_routes(problem, plan.embeddings, self._options.start)
                self._offer(replace(plan, embeddings=embeddings))
                return
            # Only the utilisation model is approximated. Make it exact at these loads.
            assert costs is not None and problem.network.node_model == "utilisation", violations
            for name in plan.active_nodes:
                model.require_queue(name, costs.nodes[name].allocated_nanocores)


def is_well_formed(problem: Problem) -> bool:
    """Whether every chain's ends and VNFs exist."""
    nodes, vnfs = problem.network.nodes, problem.network.vnfs
    return all(
        chain.source in nodes and chain.target in nodes and all(vnf in vnfs for vnf in chain.vnfs)
        for chain in problem.chains
    )


def _settle_routes(
    problem: Problem, embeddings: Mapping[str, Embedding], start: Mapping[str, Embedding]
) -> dict[str, Embedding]:
    """Give each chain its old route if that fits, else the shortest with room.

    To the program, any route within the bound is as good as any other.
    """
    placer = Placer(problem.network)
    for chain in problem.chains:
        placer.keep(chain, embeddings[chain.name])
    for chain in problem.chains:
        found, old = embeddings[chain.name], start.get(chain.name)
        placer.remove(chain.name)
        if old and old.nodes == found.nodes and placer.keep(chain, old) is None:
            continue
        if isinstance(placer.reroute(chain, found.nodes), Rejection):
            placer.keep(chain, found)
    return {chain.name: placer.embeddings[chain.name] for chain in problem.chains}
