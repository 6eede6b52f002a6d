"""Which sites to keep on: the sets of a given size that could work, likeliest first."""

from collections.abc import Iterator
from itertools import combinations, count
from math import ceil, comb
from random import Random
from typing import NamedTuple

from placement.model import NANOCORES_PER_CORE
from placement.solvers.refine.board import Board
from placement.solvers.refine.budget import Budget
from placement.solvers.refine.layout import Job, Site

# In looks at one job on one site: what ranking all sets may cost, and what one climb may.
RANKING_EFFORT = 400_000
CLIMBING_EFFORT = 60_000
MAX_SAMPLED_JOBS = 150


class Outlook(NamedTuple):
    """Less is better. The first two are proofs that a set cannot work."""

    stranded_jobs: int
    missing_nanocores: float
    displaced_jobs: int
    strain: float

    @property
    def hopeless(self) -> bool:
        return self.stranded_jobs > 0 or self.missing_nanocores > 0


class SiteSets:
    """Sets for seating `seated` jobs. With `homes`, those that displace fewer jobs are preferred,
    and none is offered that displaces as many as `displacing_under`.
    """

    def __init__(
        self, board: Board, seated: int, budget: Budget, random: Random, *, homes: bool
    ) -> None:
        self._sites, self._budget, self._random = board.sites, budget, random
        self._spare_jobs = len(board.jobs) - seated
        self._needed = least_nanocores(board, seated)
        jobs = [job for job in board.jobs if job.sizes]
        self._jobs = random.sample(jobs, min(len(jobs), MAX_SAMPLED_JOBS))
        self._bulks = [sum(job.sizes) * len(job.sizes) for job in self._jobs]
        self._slacks: dict[Site, list[float]] = {}
        least_wait_ns = min(site.shared_wait_ns + site.own_wait_ns for site in board.sites)
        sharing = board.network.node_model == "sharing"
        self._budgets_ns = [
            job.bound_ns - sharing * least_wait_ns * sum(map(_processes, job.sizes))
            for job in self._jobs
        ]
        # Sets of sites are bit masks here. Jobs with equal masks are counted together.
        self._confined: dict[tuple[int, ...], int] = {}
        self._homes: dict[int, int] = {}
        masks: dict[int, int] = {}
        for job in jobs:
            for choices in job.choices:
                if id(choices) not in masks:
                    masks[id(choices)] = sum(1 << pool.site.index for pool in choices if pool)
            key = tuple(sorted({masks[id(choices)] for choices in job.choices}))
            self._confined[key] = self._confined.get(key, 0) + 1
            if homes and job.home:
                home = sum({1 << pool.site.index for pool in job.home.pools})
                self._homes[home] = self._homes.get(home, 0) + 1
        self.displacing_under = len(board.jobs) + 1
        self.exhausted = False

    def candidates(self, size: int, current: list[Site]) -> Iterator[list[Site]]:
        """Sets to try, again and again. `exhausted` is set if it is proved that none can work."""
        sets = comb(len(self._sites), size)
        if sets * (size * len(self._jobs) + 100) <= RANKING_EFFORT:
            return self._from_all(size)
        return self._by_climbing(size, current)

    def _from_all(self, size: int) -> Iterator[list[Site]]:
        ranked = []
        for sites in map(list, combinations(self._sites, size)):
            if self._budget.spent:
                return
            if not (outlook := self._outlook(sites)).hopeless:
                ranked.append((outlook, sites))
        for attempt in count():
            ranked = [entry for entry in ranked if entry[0].displaced_jobs < self.displacing_under]
            self.exhausted = not ranked
            if self.exhausted or self._budget.spent:
                return
            # The set that displaces fewest is often too strained to work, so the balance varies.
            per_job = 10 ** self._random.uniform(-0.7, 0.7) / self.displacing_under
            ranked.sort(key=lambda e: e[0].strain * (1 + per_job * e[0].displaced_jobs))
            self._budget.work += len(ranked)
            reach = min(len(ranked), attempt + 1)
            yield ranked[int(reach * self._random.random() ** 2)][1]

    def _by_climbing(self, size: int, current: list[Site]) -> Iterator[list[Site]]:
        """Drop lightly loaded sites from those in use, then swap sites while the outlook gains."""
        random = self._random
        lightest = sorted(current, key=lambda site: site.nanocores - site.spare)
        for attempt in count():
            if self._budget.spent:
                return
            sites = lightest.copy()
            while len(sites) > size:
                del sites[int(min(len(sites), attempt + 1) * random.random())]
            outlook = self._outlook(sites)
            # Many swaps at once would wreck a large layout, which is better changed by one site.
            swaps = min(300, CLIMBING_EFFORT // (size * len(self._jobs) + 1))
            swaps = random.choice((0, swaps)) if attempt else 0
            for _ in range(max(swaps, 30 * outlook.hopeless)):
                newcomer = random.choice(self._sites)
                if newcomer not in sites and not self._budget.spent:
                    other = sites.copy()
                    other[random.randrange(size)] = newcomer
                    if (its_outlook := self._outlook(other)) < outlook:
                        sites, outlook = other, its_outlook
                        if not swaps and not outlook.hopeless:
                            break
            if not outlook.hopeless and outlook.displaced_jobs < self.displacing_under:
                yield sites

    def _outlook(self, sites: list[Site]) -> Outlook:
        """The strain estimates the nodes needed. A job with little slack tolerates few processes
        beside it, so it takes up nodes in proportion to its size over its slack for each request.
        """
        self._budget.work += 10 + len(self._jobs) * (0.6 + len(sites) / 20) + len(self._homes) / 10
        mask = sum(1 << site.index for site in sites)
        barred = sum(n for key, n in self._confined.items() if not all(m & mask for m in key))
        displaced = sum(n for home, n in self._homes.items() if home & ~mask)
        nanocores = sum(site.nanocores for site in sites)
        too_far, strain = 0, 0.0
        slacks_by_job = zip(*map(self._slacks_via, sites), strict=True)
        for bulk, slacks in zip(self._bulks, slacks_by_job, strict=False):
            best = max(slacks)
            too_far += best < 0
            strain += bulk / (1e5 + max(0.0, best + sum(slacks) / len(slacks)))
        return Outlook(
            max(0, max(barred, too_far) - self._spare_jobs),
            max(0.0, self._needed - nanocores),
            displaced,
            strain / (nanocores or 1),
        )

    def _slacks_via(self, site: Site) -> list[float]:
        if site not in self._slacks:
            self._budget.work += len(self._jobs) / 4
            budgets = zip(self._jobs, self._budgets_ns, strict=True)
            self._slacks[site] = [budget - job.detour_ns(site) for job, budget in budgets]
        return self._slacks[site]


def least_nanocores(board: Board, seated: int) -> float:
    """What any `seated` of the jobs need at the least, overhead included."""
    size = sum(sorted(map(_size, board.jobs))[:seated])
    return size + _processes(size) * min((site.overhead for site in board.sites), default=0.0)


def _size(job: Job) -> float:
    return sum(job.sizes)


def _processes(nanocores: float) -> int:
    return ceil(nanocores / NANOCORES_PER_CORE)
