"""One round of planning: from a deployment and a new situation to the next deployment."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

from controller.discovery.view import NetworkView, name_switches, survey
from controller.planning.demands import Resolver, resolve
from controller.planning.deployment import Deployment, Situation
from controller.planning.faults import Blame, confinement
from controller.planning.growing import Growth, grow, resized, share_room
from controller.planning.placing import Placing
from controller.planning.ties import Ties
from controller.values.chains import ChainPlan, Demand, Obstacle, Placed
from controller.values.versioned import Versioned
from placement.audit import Audit
from placement.model import Rejection

_DISCOVERING = Obstacle("waiting", "discovery", "the network is still being discovered")
_DEFERRED = "its turn to be placed has not come yet"
_TRIES_AT_ROOM = 5  # once so many chains of a push are refused, the rest move no others


class CheckError(Exception):
    """The checker refused a placement, which therefore reaches no switch."""


class Planner:
    """Works out the next deployment, looking only at the chains that a change concerns.

    All that it keeps is a cache of its last result. A round may start from any deployment, so a
    refused push needs no undoing. After an exception the object is of no more use.
    """

    def __init__(self, algorithm: str = "hca") -> None:
        self.resolver, self.ties, self.placing = Resolver(), Ties(), Placing(algorithm)
        self.unplaced: set[str] = set()
        self._audit = Audit()
        self._last = Versioned[str, ChainPlan]()

    def plan(
        self,
        situation: Situation,
        base: Deployment,
        start: Mapping[str, Placed],
        patience: int | None = None,
    ) -> Deployment:
        """Chains stay where `start`, or else `base`, has them as far as they can.

        Where those of `start` are in each other's way, the earlier stays.

        After `patience` searches have failed, the chains still to be searched for are deferred.
        That is a count and not a time, so that the result never depends on the clock.

        A chain with `autoscale` gets as many of its users as fit, and the result's intent says so.
        """
        began = time.perf_counter()
        rewound = self._rewind(base)
        view = _view(situation, base)
        this_round = _Round(self, situation, view, base, start)
        changes = this_round.run(rewound, patience)
        chains = base.chains.updated(changes)
        self._note_unplaced(chains, changes)

        placements = {}
        for name in chains.differences(self._last):
            old, new = (plan and plan.placed for plan in (self._last.get(name), chains.get(name)))
            if old is not new:
                placements[name] = new
        if violations := self._audit.update(view.network, placements):
            raise CheckError("; ".join(violation.message for violation in violations[:3]))
        self._last, seconds = chains, time.perf_counter() - began
        loads = self._audit.loads()
        unknown = self.resolver.unknown_hosts(view)
        if this_round.sizes:
            situation = replace(situation, intent=situation.intent.with_sizes(this_round.sizes))
        deferred, cramped = this_round.deferred, base.cramped.updated(this_round.cramped)
        return Deployment(situation, view, chains, loads, deferred, unknown, seconds, cramped)

    def _rewind(self, base: Deployment) -> list[str]:
        """Make the indexes those of `base`. Gives the chains that the placer must take again."""
        names = base.chains.differences(self._last)
        for name in names:
            old, new = (
                plan and plan.demand for plan in (self._last.get(name), base.chains.get(name))
            )
            self.resolver.track(name, old and old.definition, new and new.definition)
            self.ties.track(name, new)
        self._note_unplaced(base.chains, names)
        return names

    def _note_unplaced(self, chains: Mapping[str, ChainPlan], names: Iterable[str]) -> None:
        for name in names:
            if name in chains and chains[name].placed is None:
                self.unplaced.add(name)
            else:
                self.unplaced.discard(name)


def _view(situation: Situation, base: Deployment) -> NetworkView:
    if situation.has_network_of(base.situation):
        return base.view
    topology, definitions = situation.topology, situation.intent.shared
    nodes = name_switches(topology, definitions).values()
    confined = confinement(situation.failed_instances, situation.running, nodes)
    view = survey(topology, definitions, confined)
    return replace(view, network=base.view.network) if view.network == base.view.network else view


def _router_hint(demand: Demand, view: NetworkView) -> str:
    """Hosts that reach each other by a router may well be taken for having a path."""
    gateways = {mac for host in view.fabric.hosts for mac in host.gateways}
    # A gateway to other networks is the less likely one to join these two switches.
    hosts = sorted(view.fabric.hosts, key=lambda host: (host.leads_beyond, not host.is_router))
    legs = [
        [
            str(address)
            for h in hosts
            if h.dpid == end.dpid and (h.is_router or h.mac in gateways)
            for address in h.routable[:1]
        ]
        for end in (demand.source, demand.target)
    ]
    if not all(legs):
        return ""
    addresses = " and ".join(each[0] for each in legs)
    return f"; the router at {addresses} is no path for a chain, so link the switches too"


class _Round:
    """The work of one round. `_demands` has the chains in question; None is a deleted one."""

    def __init__(
        self,
        planner: Planner,
        situation: Situation,
        view: NetworkView,
        base: Deployment,
        start: Mapping[str, Placed],
    ) -> None:
        self.deferred: dict[str, Placed | None] = {}
        self.sizes: dict[str, int] = {}  # of the chains that get fewer users than the intent has
        self.cramped: dict[str, str | None] = {}
        self._growing: list[Demand] = []  # placed for fewer users, until the others have their room
        self._planner, self._placing = planner, planner.placing
        self._situation, self._view, self._base, self._start = situation, view, base, start
        self._demands: dict[str, Demand | None] = {}
        self._obstacles: dict[str, Obstacle] = {}

    def run(self, rewound: Iterable[str], patience: int | None) -> dict[str, ChainPlan | None]:
        """The chains whose plan changes."""
        base, situation = self._base, self._situation
        self._demands = self._resolve()
        self.cramped = {name: None for name in self._demands if name in base.cramped}
        faults = situation.failed_chains.items() ^ base.situation.failed_chains.items()
        self._include([*(name for name, _ in faults), *self._start, *base.deferred])
        if situation.topology.growing != base.situation.topology.growing:
            self._include(self._planner.unplaced)
        # The placer has to be told of these again, but nothing has happened to them.
        self._include(name for name in rewound if base.placement_of(name))
        for name in (*rewound, *self._demands):
            self._placing.release(name)
        self._include(self._placing.use(self._view.network))

        move = patience is None
        patience = self._admit(self._keep_running_chains(), patience, move=move)
        self._grow(move=move)
        if self._has_room_changed():
            retried = self._planner.unplaced - self._demands.keys()
            self._include(retried)
            self._admit(self._placeable(retried), patience, move=False)
            self._grow(move=False)
        return self._changes()

    def _resolve(self) -> dict[str, Demand | None]:
        resolver, intent, known = self._planner.resolver, self._situation.intent, self._base.chains
        changed = {
            name: demand
            for name, demand in resolver.resolve(self._base, intent, self._view).items()
            if name not in known or demand != known[name].demand
        }

        def unjudged(name: str) -> Demand:
            old = known[name].demand
            return resolve(old.definition, intent, self._view, old.level, old.roles)

        def is_incumbent(name: str) -> bool:
            obstacle = known[name].obstacle if name in known else None
            return bool(self._previous(name) or (obstacle and obstacle.state == "failed"))

        return self._planner.ties.judge(changed, unjudged, is_incumbent, self._in_order)

    def _include(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._demands and name in self._base.chains:
                self._demands[name] = self._base.chains[name].demand

    def _placeable(self, names: Iterable[str]) -> list[Demand]:
        """Those that only need room, tightest bound first. The others get their obstacle."""
        placeable = []
        for name in self._in_order(name for name in names if self._demands[name]):
            demand = self._demands[name]
            assert demand is not None
            if obstacle := demand.obstacle or self._impediment(name):
                self._obstacles[name] = obstacle
            else:
                placeable.append(demand)
        return sorted(placeable, key=lambda demand: demand.chain.max_latency_ns)

    def _impediment(self, name: str) -> Obstacle | None:
        before = self._old_obstacle(name)
        if self._situation.topology.growing and before and before.kind == "discovery":
            # Placed on the first part to be found, it would stay where it does not belong.
            return _DISCOVERING
        cause = self._situation.failed_chains.get(name)
        return None if cause is None else Obstacle("failed", "openflow", cause)

    def _keep_running_chains(self) -> list[Demand]:
        """Gives the chains that must look for nodes: those that ran before the new ones."""
        displaced, edited, new = [], [], []
        turns = {name: turn for turn, name in enumerate(self._start)}
        placeable = self._placeable(self._demands)
        for demand in sorted(placeable, key=lambda demand: turns.get(demand.chain.name, -1)):
            old = self._previous(demand.chain.name)
            if old is None:
                new.append(demand)
            elif self._only_grows(demand, old) and self._placing.keep(old):
                self._growing.append(demand)
            elif old.chain != demand.chain:
                edited.append((demand, old))
            elif not self._placing.keep(old):
                displaced.append((demand, old))
        links, old_links = self._view.network.links, self._base.view.network.links
        # A restart, which begins from no chains, is no reason to move any.
        relinked = self._base.chains and links is not old_links
        if relinked and any(old_links.get(hop) != links[hop] for hop in links):
            self._include(self._placing.shorten())
        return [d for d, old in displaced + edited if not self._placing.stay(d.chain, old)] + new

    def _admit(self, demands: Iterable[Demand], patience: int | None, *, move: bool) -> int | None:
        """Gives the patience that is left. Only a request may `move` others: repairs are quick."""
        intent, tries = self._situation.intent, _TRIES_AT_ROOM if move else 0
        for demand in demands:
            name = demand.chain.name
            if patience == 0:
                self.deferred[name] = self._previous(name)
                waiting = Obstacle(
                    "failed" if self._has_run(demand) else "waiting", "turn", _DEFERRED
                )
                self._obstacles[name] = self._old_obstacle(name) or waiting
                continue
            chain = resized(demand, 1, intent) if self._is_elastic(demand) else demand.chain
            outcome = self._placing.admit(chain, self._previous(name), intent, move=tries > 0)
            if not isinstance(outcome, Rejection):
                self._include(outcome)
                self._growing += [demand] if chain != demand.chain else []
                continue
            self._obstacles[name] = self._explain(demand, outcome)
            tries -= 1
            if patience and outcome.constraint != "path":  # that one takes no search
                patience -= 1
        return patience

    def _is_elastic(self, demand: Demand) -> bool:
        """Whether fewer users are better than none. The size that a push writes is a condition."""
        if demand.definition.autoscale is None:
            return False
        return demand.chain.name in self._situation.intent.sizes or self._has_run(demand)

    def _only_grows(self, demand: Demand, old: Placed) -> bool:
        if old.chain.users >= demand.chain.users or not self._is_elastic(demand):
            return False
        return old.chain == resized(demand, old.chain.users, self._situation.intent)

    def _grow(self, *, move: bool) -> None:
        """Give the chains that were placed for fewer users as many as there is room for."""
        growing, self._growing, tries = self._growing, [], _TRIES_AT_ROOM
        share_room(self._placing, growing, self._situation.intent)
        for demand in growing:
            name = demand.chain.name
            growth = Growth(demand, self._previous(name), self._situation.intent, tries > 0, move)
            outcome = grow(self._placing, growth)
            if not isinstance(outcome, Rejection):
                self._include(outcome)
                continue
            tries -= 1
            chain = self._placing.placed[name].chain
            self.sizes[name], self.cramped[name] = (
                chain.users,
                self._explain(demand, outcome).reason,
            )
            self._demands[name] = granted = demand._replace(chain=chain)
            self._planner.ties.track(name, granted)

    def _has_room_changed(self) -> bool:
        """Whether a chain that was refused before might now get another answer."""
        base = self._base
        if self._view.network is not base.view.network:
            return True
        if self._situation.failed_instances != base.situation.failed_instances:
            return True
        before = ((name, base.placement_of(name)) for name in self._demands)
        return any(old and old != self._placing.placed.get(name) for name, old in before)

    def _explain(self, demand: Demand, rejection: Rejection) -> Obstacle:
        if any(instance.vnf in demand.chain.vnfs for instance in self._situation.failed_instances):
            blamed = self._blame.explain(demand.chain, rejection)
            if isinstance(blamed, Obstacle):
                return blamed
            rejection = blamed
        hint = _router_hint(demand, self._view) if rejection.constraint == "path" else ""
        why = rejection.constraint, rejection.reason + hint
        return Obstacle("failed" if self._has_run(demand) else "rejected", *why)

    def _has_run(self, demand: Demand) -> bool:
        """Whether the chain, as it is defined now, was served before a fault."""
        name = demand.chain.name
        if previous := self._previous(name):
            return previous.chain == demand.chain
        before = self._old_obstacle(name)
        failed = before is not None and before.state == "failed"
        return failed and self._base.chains[name].demand.definition == demand.definition

    def _changes(self) -> dict[str, ChainPlan | None]:
        placed, known = self._placing.placed, self._base.chains
        rivals = self._planner.ties.reply_rivals(self._demands, placed.__contains__, self._in_order)
        changes: dict[str, ChainPlan | None] = {
            name: known[name]._replace(reply_rivals=rivals[name])
            for name in rivals.keys() - self._demands.keys()
        }
        for name, demand in self._demands.items():
            obstacle = self._obstacles.get(name)
            plan = demand and ChainPlan(demand, placed.get(name), obstacle, rivals.get(name, ()))
            changes[name] = plan
        return {name: plan for name, plan in changes.items() if plan != known.get(name)}

    def _previous(self, name: str) -> Placed | None:
        base = self._base
        return self._start.get(name) or base.placement_of(name) or base.deferred.get(name)

    def _old_obstacle(self, name: str) -> Obstacle | None:
        plan = self._base.chains.get(name)
        return plan.obstacle if plan else None

    def _in_order(self, names: Iterable[str]) -> list[str]:
        """As the intent lists them."""
        listed = list(names)
        return sorted(listed, key=self._positions.__getitem__) if len(listed) > 1 else listed

    @cached_property
    def _blame(self) -> Blame:
        situation = self._situation
        unconfined = survey(situation.topology, situation.intent.shared, {}).network
        return Blame(situation.failed_instances, self._view.network, unconfined)

    @cached_property
    def _positions(self) -> dict[str, int]:
        chains = self._situation.intent.chains
        return dict(zip(chains, range(len(chains)), strict=True))
