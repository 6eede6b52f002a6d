"""Latency shortest paths, computed on demand and shared by all solves on the same links.

networkx is not used here: importing it takes longer than placing a thousand chains.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from heapq import heapify, heappop, heappush
from typing import NamedTuple

from placement.model import Network, Path

LinkFilter = Callable[[str, str], bool]
_Neighbours = list[list[tuple[int, int]]]  # by node index: each neighbour and the step's weight
_UNREACHED = 2**127


class Route(NamedTuple):
    latency_ns: int
    path: Path


class Tree:
    """The shortest paths from one node to all that it reaches."""

    def __init__(self, latency_ns: dict[str, int], trace: Callable[[str], Path]) -> None:
        self.latency_ns = latency_ns
        self._trace = trace
        self._routes: dict[str, Route] = {}

    @cached_property
    def nearest(self) -> list[str]:
        """The nodes by increasing latency, then by name."""
        return sorted(self.latency_ns, key=self.latency_ns.__getitem__)

    def route(self, target: str) -> Route | None:
        route = self._routes.get(target)
        if route is None and target in self.latency_ns:
            route = self._routes[target] = Route(self.latency_ns[target], self._trace(target))
        return route


class ShortestPaths:
    """Paths of least latency, then of fewest hops. The order of the input never decides a tie."""

    def __init__(self, nodes: tuple[str, ...], links: tuple[tuple[str, str, int], ...]) -> None:
        self._names = sorted(nodes)
        self._indices = indices = {name: index for index, name in enumerate(self._names)}
        # No path has as many hops as there are nodes, so one integer can order by both.
        self._scale = len(nodes)
        self._successors: _Neighbours = [[] for _ in nodes]
        self._predecessors: _Neighbours = [[] for _ in nodes]
        for source, target, latency_ns in sorted(links):
            if latency_ns < 0:
                raise ValueError(f"link {source} -> {target} has a negative latency")
            if source in indices and target in indices:
                weight = latency_ns * self._scale + 1
                self._successors[indices[source]].append((indices[target], weight))
                self._predecessors[indices[target]].append((indices[source], weight))
        self._symmetric = self._successors == self._predecessors
        self._trees: dict[str, Tree] = {}
        self._latencies_to: dict[str, dict[str, int]] = {}

    def tree(self, source: str) -> Tree:
        tree = self._trees.get(source)
        if tree is None:
            tree = self._trees[source] = self._grow(self._successors, {source: 0})
        return tree

    def tree_over(self, source: str, usable: LinkFilter) -> Tree:
        """Like `tree`, over the usable links only."""
        return self._grow(self._successors, {source: 0}, usable)

    def latencies_to(self, target: str) -> dict[str, int]:
        """The least latency to the target from each node that reaches it."""
        if self._symmetric:
            return self.tree(target).latency_ns
        if target not in self._latencies_to:
            self._latencies_to[target] = self.latencies_to_any({target: 0})
        return self._latencies_to[target]

    def latencies_to_any(
        self, tolls_ns: Mapping[str, int], usable: LinkFilter | None = None
    ) -> dict[str, int]:
        """For each node, the least sum of the latency to some target and that target's toll."""
        backwards = None if usable is None else lambda a, b: usable(b, a)
        return self._grow(self._predecessors, tolls_ns, backwards).latency_ns

    def route_over(self, source: str, target: str, usable: LinkFilter) -> Route | None:
        """One shortest path over the usable links, by A* towards the target."""
        if self._is_cut_off(target, source, usable):
            return None
        names, remaining, scale = self._names, self.latencies_to(target), self._scale
        frontier: list[tuple[int, int, Path]] = [(0, 0, (source,))]
        settled = set()
        while frontier:
            _, weight, path = heappop(frontier)
            node = path[-1]
            if node == target:
                return Route(weight // scale, path)
            if node in settled:
                continue
            settled.add(node)
            for index, step in self._successors[self._indices[node]]:
                neighbour = names[index]
                if neighbour not in settled and neighbour in remaining and usable(node, neighbour):
                    estimate = weight + step + remaining[neighbour] * scale
                    heappush(frontier, (estimate, weight + step, (*path, neighbour)))
        return None

    def _is_cut_off(self, target: str, source: str, usable: LinkFilter) -> bool:
        """Whether the target is in a small pocket, which A* would go everywhere to learn."""
        pocket = [target]
        for node in pocket:
            if node == source or len(pocket) > 12:
                return False
            for index, _ in self._predecessors[self._indices[node]]:
                if self._names[index] not in pocket and usable(self._names[index], node):
                    pocket.append(self._names[index])
        return True

    def _grow(
        self, neighbours: _Neighbours, roots: Mapping[str, int], usable: LinkFilter | None = None
    ) -> Tree:
        """Dijkstra's algorithm, from roots that each start at a latency of their own.

        A heap entry packs a weight and a node into one integer, which compares faster than a pair.
        """
        names, indices, scale = self._names, self._indices, self._scale
        weights = [_UNREACHED] * scale
        parents = [-1] * scale
        frontier = []
        for root, latency_ns in roots.items():
            weights[indices[root]] = latency_ns * scale
            frontier.append(latency_ns * scale * scale + indices[root])
        heapify(frontier)
        while frontier:
            weight, node = divmod(heappop(frontier), scale)
            if weight > weights[node]:
                continue
            for neighbour, step in neighbours[node]:
                step += weight
                if step < weights[neighbour] and (
                    usable is None or usable(names[node], names[neighbour])
                ):
                    weights[neighbour] = step
                    parents[neighbour] = node
                    heappush(frontier, step * scale + neighbour)

        def trace(target: str) -> Path:
            path, node = [], indices[target]
            while node >= 0:
                path.append(names[node])
                node = parents[node]
            return tuple(path[::-1])

        reached = zip(names, weights, strict=True)
        return Tree(
            {name: weight // scale for name, weight in reached if weight < _UNREACHED}, trace
        )


_shared = lru_cache(maxsize=2)(ShortestPaths)


def shortest_paths(network: Network) -> ShortestPaths:
    """The network's paths. They are keyed by value, so a changed link never meets a stale one."""
    links = [(a, b, link.latency_ns) for (a, b), link in network.links.items()]
    return _shared(tuple(network.nodes), tuple(links))


def forget_shortest_paths() -> None:
    """Make the next solve pay for its own paths, as a benchmark must."""
    _shared.cache_clear()
