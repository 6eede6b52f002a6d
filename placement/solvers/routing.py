"""The bandwidth left on each link, and the shortest routes that respect it."""

from collections.abc import Collection, Sequence
from heapq import heapify, heappop, heappush
from itertools import pairwise

from placement.model import Chain, Network, Path, Rejection
from placement.paths import LinkFilter, Route, Tree, shortest_paths
from placement.wording import bit_rate

Hop = tuple[str, str]

# Both searches below are exact but exponential at worst. Real networks need a few branches.
MAX_BRANCHES = 200


def demands_bps(chain: Chain) -> tuple[int, ...]:
    """The bandwidth of each virtual link."""
    return chain.bandwidths_bps or (0,) * (len(chain.vnfs) + 1)


class Router:
    def __init__(self, network: Network) -> None:
        self.paths = shortest_paths(network)
        self.spare_bps = {
            hop: link.bandwidth_bps
            for hop, link in network.links.items()
            if link.bandwidth_bps is not None
        }
        self._links = network.links
        self._detours: dict[tuple[str, int], Tree] = {}

    def along(self, path: Path) -> Route:
        return Route(sum(self._links[hop].latency_ns for hop in pairwise(path)), path)

    def reserve(self, path: Path, demand_bps: int) -> None:
        """Book bandwidth along a path, or with a negative demand give it back."""
        if demand_bps and self.spare_bps:
            for hop in pairwise(path):
                if hop in self.spare_bps:
                    self.spare_bps[hop] -= demand_bps
                    self._detours.clear()

    def has_room(self, path: Path, demand_bps: int) -> bool:
        spare = self.spare_bps
        return not spare or all(spare.get(hop, demand_bps) >= demand_bps for hop in pairwise(path))

    def links_with_room(
        self, demand_bps: int, avoiding: Collection[str | Hop] = frozenset()
    ) -> LinkFilter:
        """A filter for the links that can take the demand and avoid some nodes or links."""
        spare = self.spare_bps
        return lambda a, b: (
            a not in avoiding
            and b not in avoiding
            and (a, b) not in avoiding
            and spare.get((a, b), demand_bps) >= demand_bps
        )

    def route(self, source: str, target: str, demand_bps: int) -> Route | None:
        """The shortest path that has room."""
        route = self.paths.tree(source).route(target)
        if route is None or self.has_room(route.path, demand_bps):
            return route
        if (source, demand_bps) not in self._detours:
            tree = self.paths.tree_over(source, self.links_with_room(demand_bps))
            self._detours[source, demand_bps] = tree
        return self._detours[source, demand_bps].route(target)

    def route_together(self, stops: Sequence[str], demands: Sequence[int]) -> list[Route] | None:
        """Routes between consecutive stops, of least total latency, that have room all at once.

        Where the legs overbook a link between them, one must avoid it: each is tried in turn.
        """
        legs = [(a, b, demand) for (a, b), demand in zip(pairwise(stops), demands, strict=True)]
        routes = [route for leg in legs if (route := self.route(*leg))]
        if len(routes) < len(legs):
            return None
        nothing: list[frozenset[Hop]] = [frozenset()] * len(legs)
        frontier = [(0, routes, nothing)]
        for _ in range(MAX_BRANCHES):
            if not frontier:
                break
            _, routes, avoided = heappop(frontier)
            hop = self._overbooked([route.path for route in routes], demands)
            if hop is None:
                return routes
            for index, (source, target, demand) in enumerate(legs):
                if demand and hop in pairwise(routes[index].path):
                    other_routes, other_avoided = routes.copy(), avoided.copy()
                    other_avoided[index] |= {hop}
                    usable = self.links_with_room(demand, other_avoided[index])
                    if detour := self.paths.route_over(source, target, usable):
                        other_routes[index] = detour
                        total = sum(route.latency_ns for route in other_routes)
                        heappush(frontier, (total, other_routes, other_avoided))
        return None

    def shortest_path_through(self, chain: Chain, nodes: Collection[str]) -> Path | None:
        """Of the k shortest loopless paths within the chain's bound, the first to cross a node.

        Listing paths until one does can take for ever, as when the nodes are all dead ends. So
        this joins the shortest legs to and from each node, and where two legs meet, tries
        each without the meeting point.
        """
        source, target, demands = chain.source, chain.target, demands_bps(chain)
        out, back = self.paths.tree(source).latency_ns, self.paths.latencies_to(target)
        nothing: frozenset[str] = frozenset()
        frontier: list[tuple[int, str, Route | None, Route | None, frozenset[str], frozenset[str]]]
        frontier = [
            (out[node] + back[node], node, None, None, nothing, nothing)
            for node in nodes
            if node in out and node in back and out[node] + back[node] <= chain.max_latency_ns
        ]
        heapify(frontier)

        def consider(
            node: str,
            first: Route | None,
            last: Route | None,
            first_avoids: frozenset[str],
            last_avoids: frozenset[str],
        ) -> None:
            if first and last and first.latency_ns + last.latency_ns <= chain.max_latency_ns:
                latency_ns = first.latency_ns + last.latency_ns
                heappush(frontier, (latency_ns, node, first, last, first_avoids, last_avoids))

        for _ in range(2 * len(frontier) + MAX_BRANCHES):
            if not frontier:
                break
            _, node, first, last, first_avoids, last_avoids = heappop(frontier)
            if first is None or last is None:
                first = self.route(source, node, demands[0])
                consider(node, first, self.route(node, target, demands[-1]), nothing, nothing)
                continue
            meeting = next((n for n in reversed(first.path[:-1]) if n in last.path), None)
            if meeting is None:
                return first.path + last.path[1:]
            avoids = first_avoids | {meeting}
            detour = self.paths.route_over(source, node, self.links_with_room(demands[0], avoids))
            consider(node, detour, last, avoids, last_avoids)
            avoids = last_avoids | {meeting}
            detour = self.paths.route_over(node, target, self.links_with_room(demands[-1], avoids))
            consider(node, first, detour, first_avoids, avoids)
        return None

    def shortage(self, paths: Sequence[Path], demands: Sequence[int]) -> Rejection | None:
        """The link that cannot carry these paths together, and by how much."""
        hop = self._overbooked(paths, demands)
        if hop is None:
            return None
        needed = sum(d for path, d in zip(paths, demands, strict=True) if hop in pairwise(path))
        return Rejection(
            "bandwidth",
            f"link {hop[0]} -> {hop[1]} is {bit_rate(needed - self.spare_bps[hop])} "
            f"short of the {bit_rate(needed)} needed",
        )

    def explain(self, stops: Sequence[str], demands: Sequence[int]) -> Rejection:
        """Why there are no routes between these stops."""
        paths = []
        for source, target in pairwise(stops):
            route = self.paths.tree(source).route(target)
            if route is None:
                return Rejection("path", f"there is no path from {source} to {target}")
            paths.append(route.path)
        shortage = self.shortage(paths, demands)
        assert shortage is not None
        return Rejection("bandwidth", f"{shortage.reason}, and no way round it has room")

    def _overbooked(self, paths: Sequence[Path], demands: Sequence[int]) -> Hop | None:
        if self.spare_bps:
            left: dict[Hop, int] = {}
            for path, demand in zip(paths, demands, strict=True):
                for hop in pairwise(path):
                    if hop in self.spare_bps:
                        left[hop] = left.get(hop, self.spare_bps[hop]) - demand
                        if left[hop] < 0:
                            return hop
        return None
