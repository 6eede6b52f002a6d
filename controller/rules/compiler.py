"""Keeps every part of the rules up to date, compiling only those that a change concerns."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from controller.rules.icmp_errors import IcmpClaims
from controller.rules.numbering import ExhaustedError, Numbering
from controller.rules.parts import Part, PartKey
from controller.rules.routing import Ports, Steering, can_stray, route_of, steering_of, strays_of
from controller.rules.steering import CompiledChain, closed_rules, compile_route
from controller.rules.tags import NatPool
from controller.rules.transport import Hop, without_detour
from controller.rules.underlay import Underlay
from controller.values.chains import ChainPlan, Placed
from controller.values.instances import InstanceId, InstancePorts, Loans
from controller.values.network import Fabric
from controller.values.versioned import Versioned

log = logging.getLogger(__name__)

Changes = dict[PartKey, Part | None]


class Served(NamedTuple):
    """A chain whose part steers it, and the plan that the part was compiled from."""

    plan: ChainPlan
    compiled: CompiledChain

    def slots(self) -> Iterator[tuple[int, InstanceId]]:
        """The chain's slots, each with its instance."""
        for index, slot in enumerate(self.compiled.slots):
            if slot and (placed := self.plan.placed):
                yield slot, InstanceId(placed.chain.vnfs[index], placed.embedding.nodes[index])


class Compiler:
    """Holds the parts for one deployment, and works its way to those of the next.

    The parts depend on the inputs and the numbering alone, not on the way there. `aim` only
    notes which are outdated, and `work` compiles some, so a large change holds nothing up.

    A part that cannot be compiled, as for lack of a number, is in `failures` and stays as it was.
    A chain waits for its slots, unless their `homes` are the instances that it is to use.
    """

    def __init__(
        self, numbering: Numbering, pool: NatPool, homes: Mapping[int, InstanceId] | None = None
    ) -> None:
        self.parts: dict[PartKey, Part] = {}
        self.served = Versioned[str, Served]()
        self.failures: dict[PartKey, Exception] = {}
        self._placeholders: dict[str, bool] = {}  # with whether each is urgent
        self._numbering, self._pool = numbering, pool
        self._underlay = Underlay(Fabric())
        self._chains = Versioned[str, ChainPlan]()
        self._dpids: Mapping[str, int] = {}
        self._ports: Ports = {}
        self._loans = Loans()
        self._homes = {} if homes is None else homes
        self._claimed: list[Served] = []
        self._last_ports: dict[InstanceId, InstancePorts] = {}
        self._urgent: dict[PartKey, None] = {}
        self._routine: dict[PartKey, None] = {}
        self._users: Counter[PartKey] = Counter()
        self._unplaced: set[str] = set()
        self._straying: set[str] = set()
        self._naming_macs: set[str] = set()
        self._icmp_claims = IcmpClaims()
        self._newly_served: dict[str, Served | None] = {}

    @property
    def urgent(self) -> bool:
        """Whether a repair is waiting to be compiled."""
        return bool(self._urgent)

    @property
    def complete(self) -> bool:
        """Whether nothing is waiting to be compiled."""
        return not (self._urgent or self._routine)

    def outdated(self) -> Iterable[PartKey]:
        """The parts that are not yet what they should be."""
        return (*self._urgent, *self._routine, *self.failures)

    def is_outdated(self, key: PartKey) -> bool:
        """Whether a part is waiting to be compiled."""
        return key in self._urgent or key in self._routine

    def aim(
        self,
        fabric: Fabric,
        dpids: Mapping[str, int],
        chains: Versioned[str, ChainPlan],
        *,
        urgent: bool,
    ) -> None:
        """Take a new deployment. Its parts go ahead of others if it is `urgent`."""
        if fabric is not self._underlay.fabric and fabric != self._underlay.fabric:
            self._take_fabric(fabric)
        names = chains.differences(self._chains)
        for name in names:
            old, new = (plan and plan.demand for plan in (self._chains.get(name), chains.get(name)))
            rivals = self._icmp_claims.track(name, old, new)
            self._mark((("chain", rival) for rival in rivals), urgent=urgent)
        if dpids is not self._dpids and any(dpids.get(n, d) != d for n, d in self._dpids.items()):
            names += chains  # a name has gone to another switch
        self._chains, self._dpids = chains, dpids
        for name in names:
            plan = chains.get(name)
            self._mark([("chain", name)], urgent=urgent)
            self.failures.pop(("chain", name), None)
            strays = plan is not None and can_stray(plan.demand)
            if strays or name in self._straying:
                self._mark([("strays", name)], urgent=urgent)
            _file(self._straying, name, strays)
            names_mac = plan and (plan.demand.source.mac or plan.demand.target.mac)
            _file(self._naming_macs, name, bool(names_mac))
            _file(self._unplaced, name, plan is not None and plan.placed is None)

    def use_ports(self, ports: Ports) -> None:
        """Take the ports of the instances that run. A chain waits until all of its own do."""
        self._ports = ports
        moved = {each for each in ports if self._last_ports.get(each, ports[each]) != ports[each]}
        self._last_ports |= ports
        for name in self.served if moved else ():
            if (placed := self.served[name].plan.placed) and moved.intersection(placed.instances):
                self._mark([("chain", name)], urgent=True)
        for name, urgent in self._placeholders.items():
            if (plan := self._chains.get(name)) and plan.placed and self._can_run(plan.placed):
                self._mark([("chain", name)], urgent=urgent)

    def use_loans(self, loans: Loans) -> None:
        """Take the addresses that chains have borrowed."""
        if loans is not self._loans:
            self._mark((("chain", name) for name in loans.differences(self._loans)), urgent=False)
            self._loans = loans

    def take_claims(self) -> list[Served]:
        """The chains that were compiled since the last call, even those that wait for a slot."""
        claimed, self._claimed = self._claimed, []
        return claimed

    def slots_to_move(self, chains: Versioned[str, ChainPlan]) -> Iterator[int]:
        """The NAT slots of the chains that are served otherwise than these plans say."""
        outdated = (str(name) for kind, name in self.outdated() if kind == "chain")
        for name in {*chains.differences(self._chains), *outdated} & self.served.keys():
            yield from filter(None, self.served[name].compiled.slots)

    def retry(self) -> None:
        """Numbers have been released, so try again the parts that lacked one."""
        self._mark(list(self.failures), urgent=True)

    def can_wait(self, name: str) -> bool:
        """Whether a chain that is short of numbers only wants other paths, so the old will do."""
        served, plan = self.served.get(name), self._chains[name]
        old, new = served and served.plan.placed, plan.placed
        if not (served and old and new) or served.plan != plan._replace(placed=old):
            return False
        return old.embedding.nodes == new.embedding.nodes

    def withdraw(self, now: float) -> Changes:
        """Give up the old routes and detours that await numbers: theirs may let the new ones in."""
        changes: Changes = {}
        for key in list(self.failures):
            if key in self.parts and key[0] != "chain":
                bare = without_detour(self.parts[key]) if isinstance(key, Hop) else None
                self._replace(key, bare, changes, now)
        return changes

    def work(self, most_rules: int, now: float) -> Changes:
        """Compile about so many rules of the urgent parts, or if there are none, of the others.

        In the result, a part follows those that it needs.
        """
        changes: Changes = {}
        queue, done = self._urgent or self._routine, []
        for key in queue:
            if most_rules <= 0:
                break
            most_rules -= 1 + self._update(key, changes, now)
            done.append(key)
        for key in done:
            del queue[key]
        self.served, self._newly_served = self.served.updated(self._newly_served), {}
        return changes

    def _mark(self, keys: Iterable[PartKey], *, urgent: bool) -> None:
        for key in keys:
            if urgent:
                self._routine.pop(key, None)
                self._urgent[key] = None
            elif key not in self._urgent:
                self._routine[key] = None

    def _take_fabric(self, fabric: Fabric) -> None:
        old, new = self._underlay, Underlay(fabric, self._underlay)
        self._underlay = new
        self._mark(new.changed_parts(old), urgent=True)
        if new.inhabited != old.inhabited:
            self._mark((("strays", name) for name in self._straying), urgent=True)
        if new.routed != old.routed:
            for name in self._naming_macs:
                self._mark([("chain", name), ("strays", name)], urgent=True)
        if new.switches != old.switches:
            self._mark((("chain", name) for name in self._unplaced), urgent=True)
        before, after = old.fabric.switches, fabric.switches
        if any(
            before[dpid].max_meter != after[dpid].max_meter for dpid in old.switches & new.switches
        ):
            policed = (name for name in self._chains if self._chains[name].demand.definition.police)
            self._mark((("chain", name) for name in policed), urgent=True)
        if new.transport is old.transport:
            return
        if old.transport.bridged_links != new.transport.bridged_links:
            self._mark((("chain", name) for name in self.served), urgent=True)
        # A lost link changes only the shortest paths that crossed it. A new one may change any.
        lost = {link for link, _ in old.fabric.adjacencies.items() - fabric.adjacencies.items()}
        starts = {start for start, _ in lost}
        crossing = (
            key
            for key, part in self.parts.items()
            for path in part.shortest
            if not starts.isdisjoint(path) and not lost.isdisjoint(pairwise(path))
        )
        self._mark(crossing if lost else (), urgent=True)
        if added := {
            link for link, _ in fabric.adjacencies.items() - old.fabric.adjacencies.items()
        }:
            derived = (
                key
                for key, part in self.parts.items()
                if part.shortest
                or (isinstance(key, Hop) and (part.crosses or key.path[:2] in added))
            )
            self._mark((*new.routes(), *derived), urgent=False)

    def _update(self, key: PartKey, changes: Changes, now: float) -> int:
        """Compile one part with the hops that it is the first to use. Gives the number of rules."""
        self.failures.pop(key, None)
        if isinstance(key, Hop) and not (key in self.parts and self._is_walkable(key)):
            return 0  # its last user has gone, or is about to
        new: Changes = {}
        try:
            served = self._compile(key, new)
        except Exception as error:  # one part must not hold up the others
            if not isinstance(error, ExhaustedError):
                log.exception("cannot compile %s", key)
            self._numbering.take_back()
            self.failures[key] = error.with_traceback(None)
            return 0
        self._numbering.confirm(now)
        for each, part in new.items():
            self._replace(each, part, changes, now)
        if key[0] == "chain":
            name, part = str(key[1]), new[key]
            self._newly_served[name] = served
            self._placeholders.pop(name, None)
            if part and part.placeholder:
                self._placeholders[name] = key in self._urgent
        return sum(len(part.rules) for part in new.values() if part)

    def _compile(self, key: PartKey, new: Changes) -> Served | None:
        part, served = None, None
        if key[0] not in ("chain", "strays"):
            part = self._underlay.compile(key, self._numbering, self._pool)
        elif (plan := self._chains.get(str(key[1]))) and (steering := self._steering_of(plan)):
            if key[0] == "chain":
                part, served = self._compile_chain(plan, steering)
            elif can_stray(plan.demand):
                strays = strays_of(plan.demand, steering, self._underlay.inhabited)
                part = Part(tuple(closed_rules(strays)))
        for hop in _hops(part):
            if hop not in self.parts and hop not in new:
                self._compile(hop, new)
        new[key] = part
        return served

    def _steering_of(self, plan: ChainPlan) -> Steering | None:
        shares_icmp = self._icmp_claims.is_shared(plan.demand)
        return steering_of(plan, self._underlay, shares_icmp=shares_icmp)

    def _compile_chain(self, plan: ChainPlan, steering: Steering) -> tuple[Part, Served | None]:
        if plan.placed is None:
            return Part(tuple(closed_rules(steering))), None
        if self._can_run(plan.placed):
            route = route_of(plan.demand, plan.placed, self._dpids, self._ports, self._underlay)
            loans = self._loans.get(steering.name, ())
            part, compiled = compile_route(steering, route, self._numbering, self._pool, loans)
            self._claimed.append(served := Served(plan, compiled))
            cells = plan.demand.roles.cells  # which take time to start, even for a new slot
            if all(
                self._homes.get(slot, None if instance.vnf in cells else instance) == instance
                for slot, instance in served.slots()
            ):
                return part, served
        closed = closed_rules(steering._replace(bypass=False))
        return Part(tuple(closed), placeholder=True), None

    def _replace(self, key: PartKey, part: Part | None, changes: Changes, now: float) -> None:
        """Put a part in place of its old version, and remove the hops that lose their last user."""
        old = self.parts.get(key)
        if part == old:
            return
        if part is None:
            del self.parts[key]
        else:
            self.parts[key] = part
        changes.pop(key, None)
        changes[key] = part
        self._numbering.exchange(old.names if old else (), part.names if part else (), now)
        for hop in _hops(part):
            self._users[hop] += 1
        for hop in _hops(old):
            self._users[hop] -= 1
            if not self._users[hop]:
                del self._users[hop]
                self.failures.pop(hop, None)
                self._replace(hop, None, changes, now)

    def _can_run(self, placed: Placed) -> bool:
        visits = zip(placed.chain.vnfs, placed.embedding.nodes, strict=True)
        return all(visit in self._ports for visit in visits)

    def _is_walkable(self, hop: Hop) -> bool:
        return all(link in self._underlay.fabric.adjacencies for link in pairwise(hop.path))


def _hops(part: Part | None) -> list[PartKey]:
    return [key for key in (*part.needs, *part.spares) if isinstance(key, Hop)] if part else []


def _file(names: set[str], name: str, belongs: bool) -> None:
    (names.add if belongs else names.discard)(name)
