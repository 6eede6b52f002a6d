"""The network, with its active nodes and the chains' paths."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from math import cos, hypot, radians
from statistics import fmean

import networkx as nx
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from placement.costs import Costs
from placement.model import Network, Plan, Problem
from placement.networks.distance import Position
from placement.plot.labels import draw_labels
from placement.plot.style import FAINT, INK, MUTED, PALETTE, Point, label

_MOST_LABELS = 40
_LANE_POINTS = 2.4
# Past this size, networkx needs SciPy to relax a layout.
_MOST_RELAXED = 499


def draw_map(
    axes: Axes, problem: Problem, plan: Plan, costs: Costs, positions: Mapping[str, Position]
) -> None:
    network = problem.network
    located = network.nodes and all(name in positions for name in network.nodes)
    points = _projected(positions) if located else _laid_out(network)
    lines = [(points[a], points[b]) for a, b in network.links]
    axes.add_collection(LineCollection(lines, colors=FAINT, linewidths=1.2, zorder=1))
    few = len(plan.embeddings) <= len(PALETTE)
    keys = _draw_nodes(axes, network, plan, points)
    keys += _draw_paths(axes, plan, points) if few else _draw_traffic(axes, plan, points)
    axes.legend(
        [artist for _, artist in keys],
        [name for name, _ in keys],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        labelspacing=0.9,
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.14)
    axes.set_axis_off()

    crowded = len(network.nodes) > _MOST_LABELS
    texts = {}
    for name in plan.active_nodes[:_MOST_LABELS]:
        load = costs.nodes[name].used_nanocores / network.nodes[name].nanocores
        texts[name] = f"{label(name)} {load:.0%}"
    if not crowded:
        texts |= {name: label(name) for name in network.nodes if name not in texts}
    draw_labels(axes, texts, points, lines, active=plan.active_nodes, gap=7 if crowded else 11)


def _projected(positions: Mapping[str, Position]) -> dict[str, Point]:
    """A flat map, cut where the network leaves the widest band of longitude empty."""
    longitudes = sorted(at.longitude for at in positions.values())
    bands = pairwise([longitudes[-1] - 360, *longitudes])
    _, west = max(bands, key=lambda band: band[1] - band[0])
    narrowing = cos(radians(fmean(at.latitude for at in positions.values())))
    return {
        name: ((at.longitude - west) % 360 * narrowing, at.latitude)
        for name, at in positions.items()
    }


def _laid_out(network: Network) -> dict[str, Point]:
    """Positions whose distances follow hop counts (classical scaling), relaxed by springs."""
    names = list(network.nodes)
    if len(names) < 3:
        return {name: (index, 0) for index, name in enumerate(names)}
    graph: nx.Graph[str] = nx.Graph(list(network.links))
    graph.add_nodes_from(names)
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    apart = 1 + max(max(row.values()) for row in hops.values())
    squares = np.array([[hops[a].get(b, apart) for b in names] for a in names], float) ** 2
    centred = squares - squares.mean(0) - squares.mean(1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    plane = vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]]) / values[-1])
    # Nodes with the same neighbours would otherwise coincide.
    plane += np.random.default_rng(0).normal(0, 0.02 * plane.std(), plane.shape)
    points = {name: (float(x), float(y)) for name, (x, y) in zip(names, plane, strict=True)}
    relaxed = points if len(names) > _MOST_RELAXED else nx.spring_layout(graph, pos=points, seed=0)
    # The panel is wider than it is tall.
    return {name: (1.6 * float(x), float(y)) for name, (x, y) in relaxed.items()}


def _draw_nodes(
    axes: Axes, network: Network, plan: Plan, points: Mapping[str, Point]
) -> list[tuple[str, Artist]]:
    active = set(plan.active_nodes)
    crowded = len(network.nodes) > _MOST_LABELS
    idle = [node for node in network.nodes.values() if node.name not in active]
    groups = {
        "Active node": (plan.active_nodes, "o", INK, 9 if crowded else 16),
        "Idle node": ([n.name for n in idle if n.nanocores], "o", "white", 4 if crowded else 10),
        "Forwards only": (
            [n.name for n in idle if not n.nanocores],
            "s",
            FAINT,
            3 if crowded else 8,
        ),
    }
    keys: list[tuple[str, Artist]] = []
    for title, (names, marker, fill, size) in groups.items():
        if names:
            xs, ys = zip(*(points[name] for name in names), strict=True)
            (dots,) = axes.plot(
                xs, ys, marker, ms=size, mfc=fill, mec=MUTED, zorder=3 + (fill == INK)
            )
            keys.append((title, dots))
    return keys


def _draw_paths(axes: Axes, plan: Plan, points: Mapping[str, Point]) -> list[tuple[str, Artist]]:
    """Each chain in its own colour, in its own lane of each link that it shares."""
    lanes: dict[tuple[str, str], dict[str, None]] = {}
    keys: list[tuple[str, Artist]] = []
    for (name, embedding), colour in zip(plan.embeddings.items(), PALETTE, strict=False):
        for hop in pairwise(embedding.path):
            lanes.setdefault((min(hop), max(hop)), {})[colour] = None
        ends = f"{label(embedding.path[0])} \u2192 {label(embedding.path[-1])}"
        keys.append((f"{label(name)}\n{ends}", Line2D([], [], color=colour, linewidth=2.5)))
    for (a, b), colours in lanes.items():
        (x1, y1), (x2, y2) = points[a], points[b]
        length = hypot(x2 - x1, y2 - y1) or 1
        for lane, colour in enumerate(colours):
            shift = (lane - (len(colours) - 1) / 2) * _LANE_POINTS / length
            beside = offset_copy(
                axes.transData,
                axes.figure.figure,
                (y1 - y2) * shift,
                (x2 - x1) * shift,
                units="points",
            )
            axes.add_artist(
                Line2D([x1, x2], [y1, y2], color=colour, linewidth=2, transform=beside, zorder=2)
            )
    return keys


def _draw_traffic(axes: Axes, plan: Plan, points: Mapping[str, Point]) -> list[tuple[str, Artist]]:
    """With too many chains to tell apart, a link's width shows how many cross it."""
    crossings = Counter(
        link
        for embedding in plan.embeddings.values()
        for link in {(min(hop), max(hop)) for hop in pairwise(embedding.path)}
    )
    if not crossings:
        return []
    most = max(crossings.values())

    def width(chains: int) -> float:
        return 0.6 + 6 * chains / most

    lines = [(points[a], points[b]) for a, b in crossings]
    widths = list(map(width, crossings.values()))
    axes.add_collection(LineCollection(lines, colors=PALETTE[4], linewidths=widths, zorder=2))
    return [
        (f"Chains on link: {chains:,}", Line2D([], [], color=PALETTE[4], linewidth=width(chains)))
        for chains in sorted({min(crossings.values()), most})
    ]
