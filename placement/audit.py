"""The checker for one change at a time, at a cost that follows the change and not the whole.

Every verdict is the checker's and every price is that of `costs`. This module only keeps the sums
and indexes that say what a change touches.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from placement import checker, costs
from placement.checker import Violation
from placement.costs import InstanceCosts, Loads, NodeCosts, Requests
from placement.model import Chain, Embedding, Network, Path, Plan, Problem

_Placed = tuple[Chain, Embedding]
_Hop = tuple[str, str]


@dataclass(eq=False, slots=True)
class _Cohort:
    """The chains with the same VNFs on the same nodes. They all wait equally long."""

    requests: Requests
    budgets_ns: dict[str, int] = field(default_factory=dict)  # each bound, less propagation
    safe_wait_ns: int = sys.maxsize  # no budget is smaller


@dataclass(eq=False, slots=True)
class _Segment:
    """A path of at least one link, and the chains that follow it."""

    latency_ns: int
    chains: set[str] = field(default_factory=set)


class Audit:
    """Checks each change to a placement, and finds what `checker.check` would find in the whole.

    It shares no state with a solver. After a violation, throw it away: it does not undo a change.
    """

    def __init__(self) -> None:
        self._reset(Network({}, {}, {}))

    def update(
        self, network: Network, changes: Mapping[str, tuple[Chain, Embedding] | None]
    ) -> list[Violation]:
        """Add, replace or (with None) remove chains by name, and return all that is now wrong.

        If the network differs from the last one in more than its links, every chain is checked.
        """
        if network is not self._network:
            changes = {**self._adopt(network), **changes}
        grown: dict[_Cohort, int] = defaultdict(int)  # by how many users
        left = [self._release(name, grown) for name in changes if name in self._placed]
        joined, violations = self._well_formed(changes)
        for placed in joined:
            self._hold(placed, grown)
        active, slowed = self._resize(grown)
        violations += checker.capacity_violations(network, active)
        violations += checker.bandwidth_violations(network, self._rebook(left, joined))
        violations += self._late(slowed.union(grown))
        return violations

    def loads(self) -> Loads:
        """What the chains put on each node, instance and link. Later updates leave it as it is."""
        return Loads(dict(self._nodes), dict(self._instances), dict(self._reserved_bps))

    def _reset(self, network: Network) -> None:
        self._network = network
        self._confined = any(vnf.allowed_nodes is not None for vnf in network.vnfs.values())
        self._placed: dict[str, _Placed] = {}
        self._cohorts: dict[Requests, _Cohort] = {}
        self._cohorts_at: dict[str, dict[str, set[_Cohort]]] = defaultdict(dict)  # by node and VNF
        self._segments: dict[Path, _Segment] = {}
        self._segments_over: dict[_Hop, set[_Segment]] = defaultdict(set)
        self._users: dict[tuple[str, str], int] = defaultdict(int)
        self._instances: dict[tuple[str, str], InstanceCosts] = {}
        self._nodes = dict.fromkeys(network.nodes, NodeCosts())
        self._reserved_bps: dict[_Hop, int] = {}

    def _adopt(self, network: Network) -> dict[str, _Placed]:
        """Go on with another network. Returns the chains that must be looked at again."""
        old, placed = self._network, self._placed
        if Network(network.nodes, old.links, network.vnfs, network.node_model) != old:
            self._reset(network)
            return placed
        self._network = network
        return {
            name: placed[name]
            for hop, segments in self._segments_over.items()
            if network.links.get(hop) != old.links.get(hop)
            for segment in segments
            for name in segment.chains
        }

    def _well_formed(
        self, changes: Mapping[str, _Placed | None]
    ) -> tuple[list[_Placed], list[Violation]]:
        """The chains that can be priced, and what is wrong with each chain taken alone."""
        network = self._network
        sound: list[_Placed] = []
        violations: list[Violation] = []
        walked: set[Path] = set()
        for name, placed in changes.items():
            if placed is None:
                continue
            chain, embedding = placed
            if name != chain.name:
                misnamed = Problem(network, (chain,)), Plan({name: embedding})
                violations += checker.coverage_violations(*misnamed)
            elif fault := checker.form_violation(network, chain, embedding, walked):
                violations.append(fault)
            else:
                sound.append(placed)
                if self._confined:
                    violations += checker.location_violations(network, chain, embedding)
        return sound, violations

    def _hold(self, placed: _Placed, grown: dict[_Cohort, int]) -> None:
        chain, embedding = placed
        self._placed[chain.name] = placed
        budget_ns = chain.max_latency_ns
        for path in embedding.segments:
            if len(path) > 1:
                segment = self._segments.get(path) or self._open_segment(path)
                segment.chains.add(chain.name)
                budget_ns -= segment.latency_ns
        requests = chain.vnfs, embedding.nodes
        cohort = self._cohorts.get(requests) or self._open_cohort(requests)
        cohort.budgets_ns[chain.name] = budget_ns
        cohort.safe_wait_ns = min(cohort.safe_wait_ns, budget_ns)
        grown[cohort] += chain.users

    def _release(self, name: str, grown: dict[_Cohort, int]) -> _Placed:
        chain, embedding = placed = self._placed.pop(name)
        for path in {path for path in embedding.segments if len(path) > 1}:
            segment = self._segments[path]
            segment.chains.remove(name)
            if not segment.chains:
                del self._segments[path]
                for hop in pairwise(path):
                    self._segments_over[hop].remove(segment)
        cohort = self._cohorts[chain.vnfs, embedding.nodes]
        del cohort.budgets_ns[name]
        grown[cohort] -= chain.users
        if not cohort.budgets_ns:
            del self._cohorts[cohort.requests]
            for vnf, node in zip(*cohort.requests, strict=True):
                self._cohorts_at[node][vnf].discard(cohort)
        return placed

    def _open_segment(self, path: Path) -> _Segment:
        segment = self._segments[path] = _Segment(costs.propagation_ns(self._network, path))
        for hop in pairwise(path):
            self._segments_over[hop].add(segment)
        return segment

    def _open_cohort(self, requests: Requests) -> _Cohort:
        cohort = self._cohorts[requests] = _Cohort(requests)
        for vnf, node in zip(*requests, strict=True):
            self._cohorts_at[node].setdefault(vnf, set()).add(cohort)
        return cohort

    def _resize(self, grown: Mapping[_Cohort, int]) -> tuple[dict[str, NodeCosts], set[_Cohort]]:
        """Price the touched nodes. Returns those that are active, and who may wait longer."""
        network = self._network
        touched: set[tuple[str, str]] = set()
        for cohort, users in grown.items():
            for instance in zip(*cohort.requests, strict=True):
                self._users[instance] += users
                touched.add(instance)
        slowed: set[_Cohort] = set()
        for vnf, node in sorted(touched):
            slowed.update(self._resize_instance(vnf, node))
        active = {}
        for node in {node for _, node in touched}:
            hosted, old = self._cohorts_at[node], self._nodes[node]
            instances = [self._instances[vnf, node] for vnf in hosted]
            new = self._nodes[node] = costs.node_costs(network, network.nodes[node], instances)
            if hosted:
                active[node] = new
            if (
                new.context_switch_latency_ns > old.context_switch_latency_ns
                or new.queueing_latency_ns > old.queueing_latency_ns
            ):
                slowed.update(*hosted.values())
        return active, slowed

    def _resize_instance(self, vnf: str, node: str) -> Iterable[_Cohort]:
        """Price an instance, or forget one with no request. Returns who may wait longer."""
        network, cohorts = self._network, self._cohorts_at[node][vnf]
        if not cohorts:
            del self._cohorts_at[node][vnf], self._users[vnf, node], self._instances[vnf, node]
            return ()
        old = self._instances.get((vnf, node))
        new = costs.instance_costs(network, vnf, network.nodes[node], self._users[vnf, node])
        self._instances[vnf, node] = new
        return cohorts if old and new.upscaling_latency_ns > old.upscaling_latency_ns else ()

    def _rebook(self, left: list[_Placed], joined: list[_Placed]) -> dict[_Hop, int]:
        """Move the reserved bandwidth. Returns all that is now on each link that a chain joined."""
        reserved = self._reserved_bps
        for hop, demand_bps in costs.reserved_bandwidth(left).items():
            reserved[hop] -= demand_bps
            if not reserved[hop]:
                del reserved[hop]
        booked = {
            hop: reserved.get(hop, 0) + demand_bps
            for hop, demand_bps in costs.reserved_bandwidth(joined).items()
        }
        reserved.update(booked)
        return booked

    def _late(self, cohorts: Iterable[_Cohort]) -> list[Violation]:
        violations = [each for cohort in cohorts for each in self._late_in(cohort)]
        return sorted(violations, key=lambda violation: violation.subject)

    def _late_in(self, cohort: _Cohort) -> Iterator[Violation]:
        if not cohort.budgets_ns:
            return
        wait_ns = sum(costs.waits_ns(cohort.requests, self._nodes, self._instances))
        if wait_ns <= cohort.safe_wait_ns:
            return
        cohort.safe_wait_ns = min(cohort.budgets_ns.values())  # the tightest may have left
        for name, budget_ns in cohort.budgets_ns.items():
            if wait_ns > budget_ns:
                chain, _ = self._placed[name]
                yield checker.latency_violation(chain, chain.max_latency_ns - budget_ns + wait_ns)
