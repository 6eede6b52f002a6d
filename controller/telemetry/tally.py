"""Counts admissions and rejections, and the time that each kind of work takes."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Set
from typing import Literal

from controller.planning.deployment import Deployment
from controller.status import Timing

log = logging.getLogger(__name__)

Work = Literal["solve", "instances", "install"]


class Tally:
    """A chain counts once each time that it comes into service or is put out, not at each retry."""

    def __init__(self) -> None:
        self.admissions = 0
        self.rejections: Counter[str] = Counter()
        self.timings: dict[Work, Timing] = dict.fromkeys(
            ("solve", "instances", "install"), Timing()
        )
        self._arriving: set[str] = set()
        self._reported: dict[str, str] = {}

    def out_of_service(self) -> set[str]:
        """The chains that have not been active since they were last placed anew, or put out."""
        return {*self._arriving, *self._reported}

    def spend(self, work: Work, seconds: float) -> None:
        """Add the time of one piece of work."""
        before = self.timings[work]
        self.timings[work] = Timing(before.count + 1, before.total_seconds + seconds)

    def count_adopted(self, before: Deployment, after: Deployment, names: Iterable[str]) -> None:
        """Count what a new deployment does to these chains."""
        for name in names:
            plan = after.chains.get(name)
            if plan and plan.placed:
                if before.placement_of(name) is None:
                    self._arriving.add(name)
                continue
            self._arriving.discard(name)
            if plan is None or plan.obstacle is None:
                self._reported.pop(name, None)
            elif self._count_rejection(after, name) and plan.obstacle:
                self._reported[name] = plan.obstacle.kind
                log.warning("chain %s is %s: %s", name, plan.obstacle.state, plan.obstacle.reason)

    def count_refused(self, before: Deployment, refused: Deployment) -> None:
        """Count the chains for which a request was refused."""
        for name in refused.chains.differences(before.chains):
            self._count_rejection(refused, name)

    def count_admissions(self, unconfirmed: Set[str], is_active: Callable[[str], bool]) -> bool:
        """Count the newly placed chains that are now in service. True if there are any."""
        admitted = list(filter(is_active, self._arriving - unconfirmed))
        for name in admitted:
            self._arriving.remove(name)
            self._reported.pop(name, None)
        self.admissions += len(admitted)
        return bool(admitted)

    def _count_rejection(self, deployment: Deployment, name: str) -> bool:
        obstacle = deployment.chains[name].obstacle if name in deployment.chains else None
        if obstacle is None or obstacle.state == "waiting" or obstacle.kind == "turn":
            return False
        if self._reported.get(name) == obstacle.kind:
            return False
        self.rejections[obstacle.kind] += 1
        return True
