"""The choice of paths for a job when links can be overbooked."""

from itertools import pairwise
from typing import NamedTuple

from placement.model import Path
from placement.paths import Route
from placement.solvers.refine.board import Board
from placement.solvers.refine.budget import Budget
from placement.solvers.refine.layout import Job, LimitedLink, Pool, Seat
from placement.solvers.refine.penalties import lateness_penalty
from placement.solvers.routing import demands_bps

MAX_WAYS = 12


class _Way(NamedTuple):
    latency_ns: int
    path: Path
    limited: tuple[LimitedLink, ...]


class Traffic:
    """Keeps a few ways between each pair of nodes, and learns more when none has room."""

    def __init__(self, board: Board, budget: Budget) -> None:
        self._paths = board.paths
        self._limited = board.layout.limited
        self._budget = budget
        self._known: dict[tuple[str, str], list[_Way]] = {}
        demands = [demand for job in board.jobs for demand in job.chain.bandwidths_bps if demand]
        self.typical_bps = sum(demands) / len(demands)

    def overbooking(self, job: Job) -> float:
        """What the penalty of the links would fall by without the job."""
        assert job.seat is not None
        crossed = dict.fromkeys(
            self._limited.get(hop) for p in job.seat.paths for hop in pairwise(p)
        )
        return sum(
            self._penalty(link, link.spare + link.jobs[job], link.jobs[job])
            for link in crossed
            if link and job in link.jobs
        )

    def price(self, job: Job, pools: list[Pool]) -> float:
        return self.route(job, pools, explore=False)[0]

    def reroute_change(self, job: Job, overbooking: float) -> float:
        """The change of penalty if the job stays on its nodes but chooses its paths anew."""
        assert job.seat is not None
        penalty, _ = self.route(job, job.seat.pools, explore=True)
        return penalty - overbooking - lateness_penalty(job, job.excess_ns)

    def route(self, job: Job, pools: list[Pool], *, explore: bool) -> tuple[float, Seat]:
        """The cheapest way for each leg in turn, and the penalty for lateness and overbooking."""
        self._budget.work += 15
        legs_ns = job.shortest_seat(pools).legs_ns
        excess_ns = sum(legs_ns) + sum([pool.wait_ns for pool in pools]) - job.bound_ns
        stops = [job.chain.source, *[pool.site.name for pool in pools], job.chain.target]
        taken: dict[LimitedLink, int] = {}
        paths: list[Path] = []
        overbooking = 0.0
        for leg, demand in enumerate(demands_bps(job.chain)):
            source, target = stops[leg], stops[leg + 1]
            if source == target or not (ways := self._ways(source, target)):
                paths.append((source,))
                continue
            excess_ns -= legs_ns[leg]
            penalty, way = self._cheapest(job, ways, demand, excess_ns, taken)
            if penalty and explore and self._learn(job, ways, demand, taken):
                penalty, way = self._cheapest(job, ways, demand, excess_ns, taken)
            for link in way.limited:
                taken[link] = taken.get(link, 0) + demand
            overbooking += penalty
            excess_ns += way.latency_ns
            legs_ns[leg] = way.latency_ns
            paths.append(way.path)
        return overbooking + lateness_penalty(job, excess_ns), Seat(pools, legs_ns, paths)

    def _cheapest(
        self,
        job: Job,
        ways: list[_Way],
        demand: int,
        excess_ns: float,
        taken: dict[LimitedLink, int],
    ) -> tuple[float, _Way]:
        priced: list[tuple[float, int, float]] = []
        for way in ways:
            penalty = 0.0
            for link in way.limited:
                spare = link.spare + link.jobs.get(job, 0) - taken.get(link, 0)
                if demand > spare:
                    penalty += self._penalty(link, spare, demand)
            total = penalty + lateness_penalty(job, excess_ns + way.latency_ns)
            priced.append((total, len(priced), penalty))
            if not penalty:
                break  # The rest are only longer.
        self._budget.work += 2 * len(priced)
        _, index, penalty = min(priced)
        return penalty, ways[index]

    def _penalty(self, link: LimitedLink, spare: int, demand: int) -> float:
        """What the link's penalty grows by when a demand joins others that leave it `spare`."""
        if demand <= spare:
            return 0.0
        return link.weight * (demand if spare < 0 else demand - spare + self.typical_bps / 3)

    def _ways(self, source: str, target: str) -> list[_Way]:
        """At first: the shortest path, and the shortest without each of its limited links."""
        if (source, target) not in self._known:
            ways = self._known[source, target] = []
            if shortest := self._paths.tree(source).route(target):
                self._add(ways, shortest)
                for hop in pairwise(shortest.path):
                    if hop in self._limited:
                        self._add(ways, self._without(source, target, hop))
        return self._known[source, target]

    def _without(self, source: str, target: str, hop: tuple[str, str]) -> Route | None:
        def is_another(start: str, end: str) -> bool:
            self._budget.work += 2
            return (start, end) != hop

        return self._paths.route_over(source, target, is_another)

    def _learn(
        self, job: Job, ways: list[_Way], demand: int, taken: dict[LimitedLink, int]
    ) -> bool:
        def has_room(source: str, target: str) -> bool:
            self._budget.work += 2
            link = self._limited.get((source, target))
            return not link or demand <= link.spare + link.jobs.get(job, 0) - taken.get(link, 0)

        path = ways[0].path
        return self._add(ways, self._paths.route_over(path[0], path[-1], has_room))

    def _add(self, ways: list[_Way], route: Route | None) -> bool:
        if route is None or any(way.path == route.path for way in ways):
            return False
        del ways[MAX_WAYS - 1 :]
        limited = tuple(self._limited[hop] for hop in pairwise(route.path) if hop in self._limited)
        ways.append(_Way(*route, limited))
        ways.sort(key=lambda way: way.latency_ns)
        return True
