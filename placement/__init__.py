"""Placement of service function chains under processing-resource sharing.

The names in `__all__` are the public API. Each is imported on first use, so that a command that
needs no networkx or pydantic does not wait for them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from placement.bounds import lower_bound
    from placement.checker import Violation, check
    from placement.costs import Costs, evaluate
    from placement.graphs import from_graph, load, to_graph
    from placement.model import Chain, Embedding, Link, Network, Node, Plan, Problem, Rejection, Vnf
    from placement.solvers import InvalidPlanError, SolveOptions, solve
    from placement.solvers.online import Placer

__all__ = [
    "Chain",
    "Costs",
    "Embedding",
    "InvalidPlanError",
    "Link",
    "Network",
    "Node",
    "Placer",
    "Plan",
    "Problem",
    "Rejection",
    "SolveOptions",
    "Violation",
    "Vnf",
    "check",
    "evaluate",
    "from_graph",
    "load",
    "lower_bound",
    "solve",
    "to_graph",
]

# Cheapest first: a name is taken from the first that has it.
_MODULES = ("model", "costs", "checker", "bounds", "solvers", "solvers.online", "graphs")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # Or type checkers would accept any misspelt name.

    def __getattr__(name: str) -> object:
        for module in _MODULES if name in __all__ else ():
            members = vars(import_module(f"{__name__}.{module}"))
            if name in members:
                globals()[name] = members[name]
                return members[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
