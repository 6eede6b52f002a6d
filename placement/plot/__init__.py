"""A picture of a plan: the map, the load of each active node, and each chain's latency."""

import os
import warnings
from collections.abc import Mapping

import matplotlib
from matplotlib.figure import Figure

from placement.costs import evaluate
from placement.model import Plan, Problem
from placement.networks.distance import Position
from placement.plot.bars import draw_latencies, draw_loads
from placement.plot.map import draw_map

__all__ = ["draw_plan"]


def draw_plan(
    problem: Problem,
    plan: Plan,
    path: str | os.PathLike[str],
    positions: Mapping[str, Position] | None = None,
) -> None:
    """Write the picture in the format of the file's suffix.

    The map is geographic if every node has a position.
    """
    costs = evaluate(problem, plan.embeddings)
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcParams.update(
            {
                # A name with dollar signs is not a formula.
                "text.parse_math": False,
                "svg.fonttype": "none",
                "font.size": 9,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.titlelocation": "left",
                "legend.frameon": False,
            }
        )
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(12, 9), dpi=130, layout="constrained")
        panels = figure.subplot_mosaic([["map", "map"], ["load", "latency"]], height_ratios=[5, 3])
        figure.suptitle(_title(problem, plan), x=0.01, ha="left", fontsize=13, weight="bold")
        draw_loads(panels["load"], problem, plan, costs)
        draw_latencies(panels["latency"], problem, costs)
        # The map's labels need the final layout, so it comes last.
        draw_map(panels["map"], problem, plan, costs, positions or {})
        figure.savefig(path, dpi="figure")


def _title(problem: Problem, plan: Plan) -> str:
    return (
        f"{len(plan.embeddings):,} of {len(problem.chains):,} chains on "
        f"{len(plan.active_nodes):,} of {len(problem.network.nodes):,} nodes ({plan.algorithm})"
    )
