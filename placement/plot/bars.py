"""The two bar charts: where the cores go, and where the time goes."""

from collections.abc import Mapping, Sequence
from itertools import cycle

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from placement.costs import Costs
from placement.model import NANOCORES_PER_CORE, NS_PER_MS, Plan, Problem
from placement.plot.style import FAINT, INK, MUTED, PALETTE, label

_MOST_BARS = 16
# A bound this many times the longest latency would squash the bars, so it is left off the scale.
_FARTHEST_BOUND = 2.5


def draw_loads(axes: Axes, problem: Problem, plan: Plan, costs: Costs) -> None:
    nodes = problem.network.nodes
    names = list(plan.active_nodes)
    title = "Cores of each active node"
    if len(names) > _MOST_BARS:
        title = f"Cores of the {_MOST_BARS} busiest of {len(names)} active nodes"
        names = sorted(names, key=lambda name: -costs.nodes[name].used_nanocores)[:_MOST_BARS]
    sizes = {key: instance.nanocores for key, instance in costs.instances.items()}
    used = {vnf for vnf, _ in sizes}
    parts = [
        (label(vnf), colour, [sizes.get((vnf, name), 0) for name in names])
        for vnf, colour in zip(problem.network.vnfs, cycle(PALETTE))
        if vnf in used
    ]
    loads = [costs.nodes[name] for name in names]
    parts += [
        ("Overhead", INK, [load.used_nanocores - load.allocated_nanocores for load in loads]),
        ("Free", FAINT, [nodes[n].nanocores - costs.nodes[n].used_nanocores for n in names]),
    ]
    _legend(axes, _stack(axes, names, parts, NANOCORES_PER_CORE))
    axes.set(title=title, xlabel="Cores")


def draw_latencies(axes: Axes, problem: Problem, costs: Costs) -> None:
    chains = [chain for chain in problem.chains if chain.name in costs.chains]
    title = "Latency of each chain"
    if len(chains) > _MOST_BARS:
        title = f"Latency of the {_MOST_BARS} of {len(chains):,} chains nearest their bounds"
        chains.sort(key=lambda chain: chain.max_latency_ns - costs.chains[chain.name].total_ns)
        del chains[_MOST_BARS:]
    latencies = [costs.chains[chain.name] for chain in chains]
    parts = [("Propagation", MUTED, [each.propagation_ns for each in latencies])]
    if problem.network.node_model == "sharing":
        parts += [
            ("Context switching", "#8c2d4f", [each.context_switch_ns for each in latencies]),
            ("Upscaling", "#e8a0a8", [each.upscaling_ns for each in latencies]),
        ]
    else:
        parts.append(("Queueing", "#8c2d4f", [each.queueing_ns for each in latencies]))
    keys = _stack(axes, [chain.name for chain in chains], parts, NS_PER_MS)

    bounds = [chain.max_latency_ns / NS_PER_MS for chain in chains]
    longest = max((each.total_ns / NS_PER_MS for each in latencies), default=0) or 1
    edge = 1.2 * max([longest, *(bound for bound in bounds if bound <= _FARTHEST_BOUND * longest)])
    (marks,) = axes.plot(bounds, range(len(bounds)), "|", color=INK, markersize=11, mew=2)
    for row, bound in enumerate(bounds):
        if bound > edge:
            axes.text(edge, row, f"{bound:g} \u2192", ha="right", va="center", color=INK)
    _legend(axes, {**keys, "Bound": marks})
    axes.set(title=title, xlabel="One-way latency (ms)", xlim=(0, edge))


def _stack(
    axes: Axes, names: Sequence[str], parts: Sequence[tuple[str, str, Sequence[int]]], unit: int
) -> dict[str, Artist]:
    """One bar for each name, made of the parts. Returns the keys for a legend."""
    rows = range(len(names))
    starts = [0.0] * len(names)
    for _, colour, amounts in parts:
        widths = [amount / unit for amount in amounts]
        axes.barh(rows, widths, left=starts, color=colour, height=0.65)
        starts = [start + width for start, width in zip(starts, widths, strict=True)]
    axes.set_yticks(rows, [label(name) for name in names])
    # A few bars keep the thickness that several would have.
    margin = max(0, 4 - len(names)) / 2 + 0.5
    axes.set_ylim(len(names) - 1 + margin, -margin)
    axes.set_xlim(left=0)
    return {name: Patch(color=colour) for name, colour, _ in parts}


def _legend(axes: Axes, keys: Mapping[str, Artist]) -> None:
    axes.legend(
        keys.values(),
        keys,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        ncols=8,
        handlelength=1,
        handletextpad=0.4,
        columnspacing=1,
    )
