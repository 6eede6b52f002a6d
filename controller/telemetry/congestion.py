"""The problems of full links, with the chains that cross them."""

from collections.abc import Iterator
from itertools import pairwise

from controller.discovery.link_load import Congestion
from controller.planning.deployment import Deployment
from controller.status import ProblemStatus
from controller.telemetry.snapshot import Snapshot, Wiring
from controller.values.chains import Placed
from placement.model import NS_PER_MS
from placement.wording import bit_rate

_MOST_NAMES = 10

_Link = tuple[str, str]


class CongestedLinks:
    """Words the congestion that discovery has found, and remembers which chains it concerns."""

    def __init__(self) -> None:
        self._chains: tuple[Deployment | None, dict[_Link, list[str]]] = None, {}
        self._problems: tuple[Wiring | None, list[ProblemStatus]] = None, []

    def problems(self, snapshot: Snapshot) -> list[ProblemStatus]:
        """One for each direction of a link that is congested."""
        if self._problems[0] is not snapshot.wiring:
            problems = [
                _problem(link, congestion, self._chains_on(link, snapshot.deployment))
                for link, congestion in _congested(snapshot)
            ]
            self._problems = snapshot.wiring, problems
        return self._problems[1]

    def _chains_on(self, link: _Link, deployment: Deployment) -> list[str]:
        if self._chains[0] is not deployment:
            self._chains = deployment, {}
        known = self._chains[1]
        if link not in known:
            known[link] = sorted(_chains_on(link, deployment))
        return known[link]


def crosses_congestion(snapshot: Snapshot, placed: Placed) -> bool:
    """Whether a chain's requests pass a link that is congested."""
    path = set(pairwise(placed.embedding.path))
    return any(link in path for link, _ in _congested(snapshot))


def _congested(snapshot: Snapshot) -> Iterator[tuple[_Link, Congestion]]:
    names = snapshot.deployment.view.names
    for (source, target, _), _, _, congestion in snapshot.wiring.links:
        if congestion and source.dpid in names and target.dpid in names:
            yield (names[source.dpid], names[target.dpid]), congestion


def _chains_on(link: _Link, deployment: Deployment) -> Iterator[str]:
    for name, plan in deployment.chains.items():
        hops = set(pairwise(plan.placed.embedding.path)) if plan.placed else set()
        if link in hops or (plan.demand.definition.symmetric and link[::-1] in hops):
            yield name


def _problem(link: _Link, congestion: Congestion, chains: list[str]) -> ProblemStatus:
    subject = " > ".join(link)
    fate = "are lost"
    if congestion.wait_ns is not None:
        fate = f"wait {congestion.wait_ns / NS_PER_MS:,.0f} ms in its queue"
    rate = bit_rate(round(float(f"{congestion.rate_bps:.2g}")))  # the counts allow no more digits
    names = ", ".join(chains[:_MOST_NAMES]) or "none"
    if len(chains) > _MOST_NAMES:
        names += f" and {len(chains) - _MOST_NAMES:,} more"
    return ProblemStatus(
        "link",
        subject,
        f"link {subject} is congested: it carries {rate}, and probes {fate}. Chains on it: {names}",
        "send less, give the chains `police: true`, or declare the link's `bandwidth` so that "
        "placement spreads them; they stay active meanwhile",
    )
