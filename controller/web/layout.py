"""Where the map draws each node: by its coordinates if it has any, else by its links."""

import functools
import math

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from controller.status import Status

Point = tuple[float, float]
Array = NDArray[np.float64]

_ROUNDS = 150
_MIN_GAP = 0.45  # in link lengths


def positions(status: Status) -> dict[str, Point]:
    """Failed links count too, so that a failure does not rearrange the map."""
    places = {
        (node.longitude, node.latitude): node.name  # of several at one place, one is pinned
        for node in status.nodes
        if node.latitude is not None and node.longitude is not None
    }
    shrink = math.cos(math.radians(sum(lat for _, lat in places) / (len(places) or 1)))
    return _layout(
        tuple(sorted(node.name for node in status.nodes)),
        frozenset((link.source, link.target) for link in status.links),
        frozenset((name, (lon * shrink, lat)) for (lon, lat), name in places.items()),
    )


@functools.lru_cache(maxsize=1)
def _layout(
    names: tuple[str, ...],
    links: frozenset[tuple[str, str]],
    places: frozenset[tuple[str, Point]],
) -> dict[str, Point]:
    pinned = dict(places) if len(places) > 1 else {}
    if len(names) < 2 or len(pinned) == len(names):
        return {name: pinned.get(name, (0.0, 0.0)) for name in names}
    hops = _hops(names, links)
    free = np.array([name not in pinned for name in names])
    if pinned:
        points = np.array([pinned.get(name, (0.0, 0.0)) for name in names])
        among_pinned = np.ix_(~free, ~free)
        points /= _distances(points)[among_pinned].sum() / hops[among_pinned].sum()
        points[free] = points[~free][hops[np.ix_(free, ~free)].argmin(axis=1)]
    else:
        points = _principal_axes(hops)
    points[free] += np.random.default_rng(0).normal(scale=0.05, size=(free.sum(), 2))
    _relax(points, hops, free)
    return {name: (x, y) for name, (x, y) in zip(names, points.tolist(), strict=True)}


def _hops(names: tuple[str, ...], links: frozenset[tuple[str, str]]) -> Array:
    graph: nx.Graph[str] = nx.Graph(list(links))
    graph.add_nodes_from(names)
    lengths = dict(nx.all_pairs_shortest_path_length(graph))
    apart = max(max(row.values()) for row in lengths.values()) + 1
    return np.array([[lengths[a].get(b, apart) for b in names] for a in names], dtype=float)


def _distances(points: Array) -> Array:
    return np.asarray(np.linalg.norm(points[:, None] - points[None], axis=2))


def _principal_axes(hops: Array) -> Array:
    """Classical scaling, with the longer axis across the screen."""
    centring = np.eye(len(hops)) - 1 / len(hops)
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    return np.asarray(vectors[:, [-1, -2]] * np.sqrt(values[[-1, -2]].clip(0)))


def _relax(points: Array, hops: Array, free: NDArray[np.bool_]) -> None:
    """Stress majorisation. networkx has it as Kamada-Kawai, but needs SciPy and pins nothing."""
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for done in range(_ROUNDS):
        distances = _distances(points).clip(1e-9)
        crowded = (distances < _MIN_GAP) & (hops > 0) & (done > _ROUNDS // 2)
        springs = np.where(crowded, 20, weights)
        push = springs * np.where(crowded, 1.1 * _MIN_GAP, hops) / distances
        target = (springs - push) @ points + push.sum(axis=1)[:, None] * points
        points[free] = (points + target / springs.sum(axis=1)[:, None])[free] / 2
