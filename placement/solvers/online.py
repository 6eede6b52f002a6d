"""Placement one chain at a time. The chains already placed never move."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from types import MappingProxyType

from placement.model import Chain, Embedding, Link, Network, Rejection
from placement.solvers import hca
from placement.solvers.draft import Draft, plain_obstacle
from placement.solvers.ledger import Ledger
from placement.solvers.search import search as search_placement


class Placer:
    """The chains on one network. Every constraint holds after every call.

    A rejection leaves no trace. Placing a name that is already placed raises ValueError.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._ledger = Ledger(network)

    @property
    def embeddings(self) -> Mapping[str, Embedding]:
        """A live, read-only view of the placed chains, by name."""
        return MappingProxyType(self._ledger.embeddings)

    def add(
        self, chain: Chain, *, search: bool = False, pinned: Mapping[int, str] | None = None
    ) -> Embedding | Rejection:
        """Place a chain by HCA; with `search`, if HCA refuses, in any way that can be found.

        `pinned` gives the node of some requests, by their index, and implies the search.
        """
        if rejection := self._refusal(chain) or self._ledger.router.blockade(chain):
            return rejection
        draft = Draft(self._ledger, chain)
        if pinned:
            if strays := sorted(set(pinned) - set(range(len(chain.vnfs)))):
                raise ValueError(f"chain {chain.name} has no request {strays[0]} to pin")
            return search_placement(draft, pinned)
        outcome = hca.embed(draft)
        if search and isinstance(outcome, Rejection):
            return search_placement(draft, {})
        return outcome

    def keep(self, chain: Chain, embedding: Embedding) -> Rejection | None:
        """Take exactly this embedding, if its constraints and those of the others hold."""
        if rejection := self._refusal(chain) or self._broken_walk(chain, embedding):
            return rejection
        draft, router = Draft(self._ledger, chain), self._ledger.router
        outcome = router.shortage(embedding.segments, draft.demands) or draft.commit_at(
            embedding.nodes, [router.along(segment) for segment in embedding.segments]
        )
        return outcome if isinstance(outcome, Rejection) else None

    def reroute(self, chain: Chain, nodes: Sequence[str]) -> Embedding | Rejection:
        """Place a chain's requests on these nodes, joined by the shortest paths that have room."""
        if rejection := self._refusal(chain) or self._wrong_nodes(chain, nodes):
            return rejection
        draft, router = Draft(self._ledger, chain), self._ledger.router
        stops = (chain.source, *nodes, chain.target)
        routes = router.route_together(stops, draft.demands)
        if routes is None:
            return router.explain(stops, draft.demands)
        return draft.commit_at(nodes, routes)

    def remove(self, name: str) -> None:
        """Release all that a chain holds. Raises KeyError if it is not placed."""
        self._ledger.remove(name)

    def relink(self, links: Mapping[tuple[str, str], Link]) -> None:
        """Go on with other links, keeping every placed chain, however many there are.

        First remove each chain that crosses a link which is gone or changed: that is not checked.
        """
        self.network = replace(self.network, links=links)
        self._ledger.relink(self.network)

    def _refusal(self, chain: Chain) -> Rejection | None:
        if chain.name in self._ledger.embeddings:
            raise ValueError(f"a chain named {chain.name} is already placed")
        return plain_obstacle(self._ledger, chain)

    def _wrong_nodes(self, chain: Chain, nodes: Sequence[str]) -> Rejection | None:
        if len(nodes) != len(chain.vnfs):
            return Rejection("path", f"{len(nodes)} nodes are given for {len(chain.vnfs)} requests")
        for node in nodes:
            if node not in self.network.nodes:
                return Rejection("path", f"there is no node {node} in the network")
        return None

    def _broken_walk(self, chain: Chain, embedding: Embedding) -> Rejection | None:
        if rejection := self._wrong_nodes(chain, embedding.nodes):
            return rejection
        legs = list(pairwise((chain.source, *embedding.nodes, chain.target)))
        if legs != [segment[:1] + segment[-1:] for segment in embedding.segments]:
            return Rejection("path", "the segments do not join the chain's ends and nodes in order")
        for segment in embedding.segments:
            if len(segment) == 1:
                continue
            if len(set(segment)) != len(segment):
                return Rejection("path", f"the segment from {segment[0]} has a loop")
            for hop in pairwise(segment):
                if hop not in self.network.links or hop[1] not in self.network.nodes:
                    return Rejection("path", f"there is no link {hop[0]} -> {hop[1]}")
        return None
