"""Finds a placement of the running chains on fewer nodes.

The solver runs in a process of its own, so that it takes neither the interpreter from the
switches' threads nor, with OR-Tools, the controller's memory.
"""

import pickle
import subprocess
import sys
from collections.abc import Mapping

from controller.planning.deployment import Deployment
from controller.service import RequestError
from placement.model import Embedding, Plan
from placement.solvers import solve

ALGORITHMS = ("refine", "ilp")
_LONGEST_SECONDS = 3_600
_START_UP_SECONDS = 60


def consolidate(
    running: Deployment, algorithm: str, time_limit: float, *, move_stateful: bool
) -> Mapping[str, Embedding]:
    """The new embeddings, or the present ones if no fewer nodes will do."""
    if algorithm not in ALGORITHMS:
        raise RequestError(f"consolidate with {' or '.join(ALGORITHMS)}, not {algorithm!r}")
    if not 0 < time_limit <= _LONGEST_SECONDS:
        raise RequestError(f"the time limit must be over 0 and at most {_LONGEST_SECONDS} seconds")
    problem, present = running.as_plan()
    pinned = {
        (chain.name, index): present.embeddings[chain.name].nodes[index]
        for chain in problem.chains
        for index, vnf in enumerate(chain.vnfs)
        if not move_stateful and running.intent.shared.vnf(vnf).stateful
    }
    options = {"time_limit": time_limit, "start": present.embeddings, "pinned": pinned}
    try:
        # -P: the working directory may be anybody's, and this process may be root's.
        finished = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((problem, algorithm, options)),
            capture_output=True,
            timeout=2 * time_limit + _START_UP_SECONDS,
            check=True,
        )
    except subprocess.TimeoutExpired:
        raise RequestError(f"{algorithm} overran its time limit") from None
    except subprocess.CalledProcessError as error:
        last_words = error.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RequestError(f"{algorithm} failed: {last_words}") from None
    plan: Plan = pickle.loads(finished.stdout)
    better = not plan.rejections and len(plan.active_nodes) < len(present.active_nodes)
    return plan.embeddings if better else present.embeddings


def _solve_from_standard_input() -> None:
    problem, algorithm, options = pickle.load(sys.stdin.buffer)
    try:
        pickle.dump(solve(problem, algorithm, **options), sys.stdout.buffer)
    except ImportError as error:
        sys.exit(" ".join(str(error).split()))


if __name__ == "__main__":
    _solve_from_standard_input()
