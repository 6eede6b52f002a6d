"""What a move would do to the weighted sum of violations. Negative is better.

A violation costs its subject's weight, times its extent plus a fixed step. The step makes
mending the last hair of a violation worth something.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from placement.solvers.refine.layout import Job, Pool, Site, Subject

LATENESS_STEP_NS = 1e6
# So slight a preference for low latency that it only breaks ties.
LATENCY_WEIGHT = 3e-9

# A job's penalty for lateness and overbooking if it had these pools.
RoutePricer = Callable[[Job, list[Pool]], float]


class Move(NamedTuple):
    change: float
    pools: list[Pool]


def lateness_penalty(job: Job, excess_ns: float) -> float:
    late = job.weight * (excess_ns + LATENESS_STEP_NS) if excess_ns > 0 else 0.0
    return late + LATENCY_WEIGHT * excess_ns


def best_run_move(
    job: Job,
    focus: int | None,
    targets: Sequence[Site],
    to_beat: float,
    step: float,
    price_routes: RoutePricer | None,
    overbooking: float,
) -> Move | None:
    """The best move of consecutive requests, `focus` among them, to one target site.

    This loop is where refine spends its time. Each run extends the one before it, so what it
    frees is summed once for all targets, and what it costs once for each.
    """
    assert job.seat is not None
    pools, legs_ns, _ = job.seat
    weight, count = job.weight, len(pools)
    relief_at_start = lateness_penalty(job, job.excess_ns) + overbooking
    earliest_end = focus or 0
    best = None
    for first in range(count if focus is None else focus + 1):
        if first + len(job.stacked[first]) <= earliest_end:
            continue
        runs = []
        relief, excess_ns, total = relief_at_start, job.excess_ns - legs_ns[first], 0.0
        freed: dict[Pool | Site, float] = {}
        for last, stacked in enumerate(job.stacked[first], first):
            pool, size = pools[last], job.sizes[last]
            site = pool.site
            total += size
            excess_ns -= pool.wait_ns + legs_ns[last + 1]
            if pool.room < 0:
                relief += _relief(pool, -pool.room, size, step, freed)
            if site.spare < 0:
                relief += _relief(site, -site.spare, size, step, freed)
            onward = pools[last + 1].site.index if last + 1 < count else None
            runs.append(
                (last, job.choices[last], site, size, stacked, total, relief, excess_ns, onward)
            )

        most_relief = relief - LATENCY_WEIGHT * job.excess_ns  # The tie-break is not worth a look.
        inbound = pools[first - 1].site.distances if first else job.from_source
        for target in targets:
            index, spare = target.index, target.spare
            cost, added_ns = 0.0, inbound[index]
            for last, choices, site, size, stacked, total, relief, excess_ns, onward in runs:
                new = choices[index]
                if site is target or new is None:
                    break
                if (over := stacked - new.room) > 0:
                    cost += new.weight * (size if over > size else over + step)
                    if cost - most_relief >= to_beat:
                        break
                added_ns += new.wait_ns
                if last < earliest_end:
                    continue
                excess_ns += added_ns
                excess_ns += job.to_target[index] if onward is None else target.distances[onward]
                late = LATENCY_WEIGHT * excess_ns
                if excess_ns > 0:
                    late += weight * (excess_ns + LATENESS_STEP_NS)
                change = cost - relief
                if total > spare:
                    change += target.weight * (total if spare < 0 else total - spare + step)
                if change + late < to_beat:
                    run = [p for c in job.choices[first : last + 1] if (p := c[index])]
                    moved = pools[:first] + run + pools[last + 1 :]
                    change += price_routes(job, moved) if price_routes else late
                    if change < to_beat:
                        to_beat, best = change, Move(change, moved)
    return best


def _relief(
    subject: Pool | Site, over: float, size: float, step: float, freed: dict[Pool | Site, float]
) -> float:
    """What an overrun subject's penalty falls by when one more request leaves it."""
    already = freed.get(subject, 0.0)
    freed[subject] = already + size
    over -= already
    return 0.0 if over <= 0 else subject.weight * (size if over > size else over + step)


def level_change(pool: Pool, level: int, step: float, violated: Iterable[Subject]) -> float:
    site, levels = pool.site, level - pool.level

    def overrun(room: float) -> float:
        return step - room if room < 0 else 0.0

    change = pool.weight * (overrun(site.quotas[level] - pool.size) - overrun(pool.room))
    change += site.weight * (overrun(site.spare - levels * site.overhead) - overrun(site.spare))
    shared_ns, own_ns = levels * site.shared_wait_ns, levels * site.own_wait_ns
    if levels < 0:
        for job in violated:
            if type(job) is Job and job in site.jobs:
                saved_ns = -(site.jobs[job] * shared_ns + pool.jobs.get(job, 0) * own_ns)
                mended = saved_ns >= job.excess_ns
                change -= job.weight * (job.excess_ns + LATENESS_STEP_NS if mended else saved_ns)
    elif shared_ns or own_ns:
        for job, requests in (site.jobs if shared_ns else pool.jobs).items():
            added_ns = requests * shared_ns
            if own_ns:
                added_ns += pool.jobs.get(job, 0) * own_ns
            if job.excess_ns > 0:
                change += job.weight * added_ns
            elif job.excess_ns + added_ns > 0:
                change += job.weight * (job.excess_ns + added_ns + LATENESS_STEP_NS)
    return change
