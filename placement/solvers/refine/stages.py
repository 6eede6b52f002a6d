"""The three aims of refine, in order: most chains, fewest nodes, fewest moves."""

from random import Random

from placement.solvers.refine.board import Board, Seating, count_moved, sites_of
from placement.solvers.refine.budget import Budget
from placement.solvers.refine.layout import Job, Site
from placement.solvers.refine.repair import MAX_TARGETS, Repair
from placement.solvers.refine.site_sets import SiteSets, least_nanocores

# Steps without progress before an attempt is given up. It grows as attempts fail.
PATIENCE_PER_REQUEST = 8
PATIENCE = 500
HOMING_PATIENCE = 60


class Stages:
    """Each stage improves `best`, which never violates anything, until the budget is spent."""

    def __init__(self, board: Board, first: Seating, budget: Budget, seed: int) -> None:
        self._board, self._budget, self._random = board, budget, Random(seed)
        self._repair = Repair(board, budget, self._random)
        requests = sum(len(job.sizes) + 1 for job in board.jobs)
        self._patience = min(PATIENCE, PATIENCE_PER_REQUEST * requests)
        self._failures = 0
        self.best = first
        board.restore(first)

    def place_more(self) -> None:
        board = self._board
        nanocores = sum(site.nanocores for site in board.sites)
        while len(self.best) < len(board.jobs) and not self._budget.spent:
            wanted = len(self.best) + 1
            if least_nanocores(board, wanted) > nanocores:
                return
            if self._attempt(board.sites, wanted):
                self.best = board.seating()

    def close_nodes(self, bound: int) -> bool:
        """True if it is proved that these many chains cannot do with fewer nodes."""
        sets = None
        while len(active := sites_of(self.best.values())) > bound:
            self._board.restore(self.best)
            sets = sets or SiteSets(self._board, len(self.best), self._budget, self._random)
            for sites in sets.candidates(len(active) - 1, active):
                if self._attempt(sites, len(self.best)):
                    self.best = self._board.seating()
                    break
                if len(active) > MAX_TARGETS:  # A large layout recovers too slowly by itself.
                    self._board.restore(self.best)
            else:
                return sets.exhausted
        return True

    def move_fewer(self) -> None:
        """With no more nodes, leave more jobs at home."""
        board, repair = self._board, self._repair
        active = sites_of(self.best.values())
        if not active or not count_moved(board.jobs, self.best):
            return
        sets = SiteSets(board, len(self.best), self._budget, self._random, homes=True)
        sets.displacing_under = count_moved(board.jobs, self.best)
        board.restore(self.best)
        for attempt, sites in enumerate(sets.candidates(len(active), active)):
            repair.leaving_home = 2 ** self._random.uniform(0, 7)
            board.restore(self.best)
            if attempt % 3 == 1:
                sites = sites_of(self.best.values())
            else:
                for job in self.best:
                    if job.home and job.away:
                        repair.move(job, job.home.pools)
            if self._attempt(sites, len(self.best)):
                seating = self._send_home(sites)
                moved = count_moved(board.jobs, seating)
                if moved <= sets.displacing_under:
                    self.best, sets.displacing_under = seating, moved
            if not sets.displacing_under:
                return

    def shorten_routes(self) -> None:
        """The search stops at any feasible layout, however winding. Straighten what it can."""
        board = self._board
        board.restore(self.best)
        self._repair.arrange(sites_of(self.best.values()), len(self.best))
        self._repair.shorten([job for job in self.best if job.away or not job.home])
        if not board.layout.violated:
            self.best = board.seating()

    def _attempt(self, sites: list[Site], count: int) -> bool:
        patience = self._patience * (1 + self._failures // 16)
        mended = self._repair.arrange(sites, count) and self._repair.mend(patience)
        self._failures = 0 if mended else self._failures + 1
        return mended

    def _send_home(self, sites: list[Site]) -> Seating:
        """Force each job home in turn, and keep it there if fewer are away once all is mended."""
        board, chosen = self._board, set(sites)
        seating = board.seating()
        moved = count_moved(board.jobs, seating)

        def can_return(job: Job) -> bool:
            return job.home is not None and chosen.issuperset(p.site for p in job.home.pools)

        away = [job for job in seating if job.away and can_return(job)]
        self._random.shuffle(away)
        for job in away:
            if self._budget.spent or job.home is None or job not in seating:
                continue
            self._repair.move(job, job.home.pools)
            mended = self._attempt_with_fixed(sites, len(seating), job)
            if mended and (now_moved := sum(job.away for job in board.jobs)) <= moved:
                seating, moved = board.seating(), now_moved
            else:
                board.restore(seating)
        return seating

    def _attempt_with_fixed(self, sites: list[Site], count: int, job: Job) -> bool:
        return self._repair.arrange(sites, count) and self._repair.mend(HOMING_PATIENCE, job)
