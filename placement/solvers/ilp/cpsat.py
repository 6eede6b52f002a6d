"""Solves a program with CP-SAT, within a budget of time or of work."""

import math
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from ortools.sat.python import cp_model

from placement.solvers.ilp.program import Program, Term, Variable
from placement.solvers.options import SolveOptions

DEFAULT_SECONDS = 60.0


class Budget:
    """What is left to spend. With only a work limit, the clock is never consulted."""

    def __init__(self, options: SolveOptions) -> None:
        seconds, work = options.time_limit, options.work_limit
        if seconds is None:
            seconds = DEFAULT_SECONDS if work is None else math.inf
        self._deadline = time.monotonic() + seconds
        self.work = math.inf if work is None else work

    @property
    def seconds(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def charge(self, work: float) -> None:
        self.work = max(self.work - work, 0.0)

    def require(self) -> None:
        if not (self.seconds and self.work):
            raise TimeoutError


@dataclass(frozen=True, slots=True)
class Solution:
    """The best values found, if any, and a proven bound: infinite if there is no solution."""

    values: Sequence[int] | None
    bound: float


def minimise(
    program: Program,
    budget: Budget,
    *,
    share: float = 1.0,
    max_work: float = math.inf,
    seed: int = 0,
    hint: Iterable[Variable] = (),
    relax: bool = False,
) -> Solution:
    """Search for at most a share of the budget. Raises TimeoutError if none of it is left.

    `hint` names flags to try at 1 first. `relax` also uses the linear relaxation.
    """
    model, variables = _translate(program, budget)
    for flag in hint:
        model.add_hint(variables[flag], 1)
    solver = cp_model.CpSolver()
    parameters = solver.parameters
    parameters.num_workers = 1  # with more, equally good plans would race
    parameters.random_seed = seed % 2**31
    parameters.linearization_level = 2 if relax else 0
    parameters.catch_sigint_signal = False
    parameters.max_time_in_seconds = budget.seconds * share
    parameters.max_deterministic_time = min(max_work, budget.work * share)
    # On a thread of its own, so that Ctrl-C reaches Python in the middle of a search.
    with ThreadPoolExecutor(1) as thread:
        try:
            status = thread.submit(solver.solve, model).result()
        finally:
            solver.stop_search()
    if status == cp_model.MODEL_INVALID:
        raise ValueError(f"the problem's numbers are too large for the ILP: {model.validate()}")
    budget.charge(solver.deterministic_time)
    if status == cp_model.INFEASIBLE:
        return Solution(None, math.inf)
    found = status != cp_model.UNKNOWN
    values = [solver.value(variable) for variable in variables] if found else None
    return Solution(values, solver.best_objective_bound)


def _translate(program: Program, budget: Budget) -> tuple[cp_model.CpModel, list[cp_model.IntVar]]:
    model = cp_model.CpModel()
    variables = [model.new_int_var(0, column.upper, "") for column in program.columns]

    def expression(terms: Sequence[Term]) -> cp_model.LinearExpr:
        return cp_model.LinearExpr.weighted_sum(
            [variables[variable] for _, variable in terms], [weight for weight, _ in terms]
        )

    for row in program.rows:
        budget.require()
        constraint = model.add_linear_constraint(
            expression(row.terms), row.limit if row.equality else cp_model.INT_MIN, row.limit
        )
        if row.only_if is not None:
            constraint.only_enforce_if(variables[row.only_if])
    model.minimize(expression(program.objective))
    return model, variables
