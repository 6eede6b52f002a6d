"""Online placement: what fits stays where it is, and the rest is placed round it."""

import time
from collections.abc import Container, Mapping
from itertools import pairwise
from typing import NamedTuple

from controller.memo import same
from placement.model import Chain, Embedding, Network, Rejection
from placement.solvers.online import Placer

# Past this, a round uses HCA alone: many hopeless chains must not hold up a failover.
_SEARCH_SECONDS = 2.0


class Placed(NamedTuple):
    chain: Chain
    embedding: Embedding


class Planner:
    """Its placer is only a cache: any `previous` may be given, so a dry run needs no undo."""

    def __init__(self) -> None:
        self._placer: Placer | None = None
        self._held: dict[str, Placed] = {}
        self._refused: dict[str, tuple[Chain, Rejection]] = {}
        self._search_until = 0.0

    def place(
        self,
        network: Network,
        chains: Mapping[str, Chain],
        previous: Mapping[str, Placed],
        stateful: Container[str],
        *,
        relinked: bool = False,
    ) -> tuple[dict[str, Placed], dict[str, Rejection]]:
        """`relinked` says that links changed since `previous`, so paths may have got shorter."""
        self._search_until = time.monotonic() + _SEARCH_SECONDS
        if self._placer is None or self._placer.network != network:
            self._placer, self._held, self._refused = Placer(network), {}, {}
        placer = self._placer
        for name, held in list(self._held.items()):
            if previous.get(name) is not held or not same(chains.get(name), held.chain):
                placer.remove(name)
                del self._held[name]
                self._refused = {}  # there is room again

        waiting = [chain for name, chain in chains.items() if name not in self._held]
        waiting.sort(key=lambda chain: chain.max_latency_ns)
        displaced, edited, new = [], [], []
        for chain in waiting:
            old = previous.get(chain.name)
            if old is None:
                new.append(chain)
            elif not same(chain, old.chain):
                edited.append(chain)
            elif placer.keep(chain, old.embedding) is None:
                self._held[chain.name] = old
            else:
                displaced.append(chain)
        if relinked:
            self._shorten(placer)

        rejections = {}
        # Running chains that can stay on their nodes come before those that must look for others.
        unsettled = [c for c in displaced + edited if not self._stay(placer, c, previous[c.name])]
        for chain in unsettled + new:
            outcome = self._admit(placer, chain, previous.get(chain.name), stateful)
            if isinstance(outcome, Rejection):
                rejections[chain.name] = outcome
            else:
                self._held[chain.name] = Placed(chain, outcome)
        self._refused = {name: (chains[name], rejection) for name, rejection in rejections.items()}
        return dict(self._held), rejections

    def _stay(self, placer: Placer, chain: Chain, old: Placed) -> bool:
        if chain.vnfs != old.chain.vnfs:
            return False
        outcome: Embedding | Rejection = old.embedding
        if placer.keep(chain, old.embedding) is not None:
            outcome = placer.reroute(chain, old.embedding.nodes)
        if isinstance(outcome, Embedding):
            self._held[chain.name] = Placed(chain, outcome)
        return isinstance(outcome, Embedding)

    def _admit(
        self, placer: Placer, chain: Chain, old: Placed | None, stateful: Container[str]
    ) -> Embedding | Rejection:
        refused = self._refused.get(chain.name)
        if old is None and refused is not None and refused[0] == chain:
            return refused[1]
        search = time.monotonic() < self._search_until
        if old and search and (pinned := _stateful_nodes(chain, old, stateful, placer.network)):
            outcome = placer.add(chain, pinned=pinned)
            if isinstance(outcome, Embedding):
                return outcome
        return placer.add(chain, search=search)

    def _shorten(self, placer: Placer) -> None:
        def propagation_ns(embedding: Embedding) -> int:
            return sum(placer.network.links[hop].latency_ns for hop in pairwise(embedding.path))

        for name, (chain, embedding) in list(self._held.items()):
            placer.remove(name)
            outcome = placer.reroute(chain, embedding.nodes)
            if isinstance(outcome, Embedding):
                if propagation_ns(outcome) < propagation_ns(embedding):
                    self._held[name] = Placed(chain, outcome)
                    continue
                placer.remove(name)
            placer.keep(chain, embedding)


def _stateful_nodes(
    chain: Chain, old: Placed, stateful: Container[str], network: Network
) -> dict[int, str]:
    """Where each stateful request ran before, as far as that node can still take it."""
    earlier = list(zip(old.chain.vnfs, old.embedding.nodes, strict=True))
    pinned = {}
    for index, vnf in enumerate(chain.vnfs):
        visit = next((visit for visit in earlier if visit[0] == vnf), None)
        if visit is not None and vnf in stateful:
            earlier.remove(visit)
            allowed = network.vnfs[vnf].allowed_nodes
            if visit[1] in network.nodes and (allowed is None or visit[1] in allowed):
                pinned[index] = visit[1]
    return pinned
