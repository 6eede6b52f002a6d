"""The leader's runtime: each instance is run by the agent that serves its switch.

An agent gets new orders only once it has reported on the last, or is lost. So at most three sets
matter: those that it reported on, those that stand in etcd, and those that are wanted. What the
report says is carried forward through them, and a new leader finds all that it needs in etcd.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import TypeVar

from pydantic import ValidationError

from controller.cluster import keys
from controller.cluster.election import Term
from controller.cluster.etcd import Item
from controller.cluster.following import Follower
from controller.cluster.keys import Orders, Report
from controller.control.threads import Worker
from controller.settings import Settings
from controller.store.tables import cause_of
from controller.values.instances import Agent, Connection, InstanceId, InstanceSpec, Peer
from controller.values.network import BfdLink
from controller.vnf.mirroring import far
from controller.vnf.names import is_instance_port
from controller.vnf.runtime import Progress, Runtime, Specs

log = logging.getLogger(__name__)

M = TypeVar("M", bound=keys.Message)

HUNG_SECONDS = 10.0
_RETRY_SECONDS = 1.0
_LARGEST_ORDERS = 1_000_000  # bytes. A report repeats them, and must fit etcd's 1.5 MB


@dataclass(slots=True)
class _Sending:
    """Orders that are to replace those that were `seen`, and are not yet known to have."""

    orders: Orders
    seen: Item | None
    outcome: Future[bool]
    began: float


@dataclass(slots=True)
class _Server:
    """What the leader knows of one server. `orders` are those of `ordered`, if they are sound."""

    name: str
    report: Report
    present: bool = False
    ordered: Item | None = None
    orders: Orders | None = None
    sending: _Sending | None = None
    whole: Orders | None = None
    wanted: Orders = field(default_factory=Orders)  # as much of the `whole` as fits
    refusal: str | None = None  # of the wanted orders
    waiting_since: float = field(default_factory=time.monotonic)

    @property
    def peer(self) -> Peer | None:
        """Where its agent answers, unless it is lost."""
        return self.report.peer if self.present else None

    @property
    def has_answered(self) -> bool:
        """Whether it has taken up the orders that stand, if it can."""
        ordered = self.ordered if self.orders else None
        return ordered is None or ordered.revision == self.report.standing.revision

    @property
    def trouble(self) -> str | None:
        """Why nobody looks after its instances, if so."""
        if not self.present:
            return f"agent {self.name} is lost"
        if not self.has_answered and time.monotonic() > self.waiting_since + HUNG_SECONDS:
            return f"agent {self.name} has not taken its orders for {HUNG_SECONDS:g} s"
        return self.refusal and f"agent {self.name} cannot have its orders: {self.refusal}"


class Fleet(Runtime):
    """It gives no orders before the first `reconcile`, and none after its term."""

    def __init__(self, term: Term, settings: Settings) -> None:
        self._term, self._settings = term, settings
        self._wake: Callable[[], None] = lambda: None
        self._follower = Follower(term.etcd, keys.AGENTS, lambda: self._wake())
        self._writer = Worker("orders")
        self._seen: Mapping[str, Item] = {}
        self._servers: dict[str, _Server] = {}
        self._hosts: Mapping[InstanceId, _Server] = {}
        self._bfd_links: Collection[BfdLink] = ()

    def reconcile(self, specs: Specs, wake: Callable[[], None], *, poll: bool) -> Progress:
        self._wake = wake
        self._take_news()
        owners = self._owners()
        self._hosts = {key: owners[spec.dpid] for key, spec in specs.items() if spec.dpid in owners}
        shares: dict[str, list[InstanceSpec]] = defaultdict(list)
        unserved = {}
        for key, spec in sorted(specs.items()):
            if server := owners.get(spec.dpid):
                shares[server.name].append(self._with_peers(spec))
            else:
                unserved[key] = f"no agent serves the switch {spec.dpid:016x}"
        servers = self._servers.values()
        common = Orders(
            nat_pool=self._settings.nat_pool,
            emulate_costs=self._settings.emulate_costs,
            host_mtu=max((server.report.host_mtu for server in servers), default=0),
        )
        agents = tuple(_describe(server, owners) for server in servers)
        bfd_links = self._bfd_links_by_server(owners)

        def orders_for(name: str) -> Orders:
            own = {"specs": tuple(shares[name]), "bfd_links": tuple(bfd_links[name])}
            return common.model_copy(update=own)

        parts = [
            self._direct(server, orders_for(server.name))
            for server, agent in zip(servers, agents, strict=True)
            # It may be a lost agent under a new name, and empty orders would stop its instances.
            if server.ordered or agent.dpids or not agent.shadowed
        ]
        progress = _joined([Progress(unserved), *parts])
        return progress._replace(
            waits=progress.waits if common.emulate_costs else None,
            agents=agents,
        )

    def agents(self) -> tuple[Agent, ...]:
        self._take_news()
        owners = self._owners()
        return tuple(_describe(server, owners) for server in self._servers.values())

    def want_bfd(self, links: Collection[BfdLink]) -> None:
        self._bfd_links = links

    def broken(self) -> Mapping[InstanceId, str]:
        """The agents mend their own."""
        return {}

    def owns_port(self, name: str) -> bool:
        return is_instance_port(name)

    def connections(self, instance: InstanceId) -> list[Connection]:
        peer = server.peer if (server := self._hosts.get(instance)) else None
        try:
            return far.connections(peer, instance) if peer else []
        except OSError as error:
            log.warning("the connections of %r on %r are not known: %s", *instance, error)
            return []

    def close(self) -> None:
        self._follower.close()
        self._writer.shutdown(wait=False)

    def _take_news(self) -> None:
        items, before = self._follower.items, self._seen
        if items is before:
            return
        self._seen, known, servers = items, self._servers, {}
        for name in sorted({key.split("/")[1] for key in items}):
            if (item := items.get(key := keys.of_agent(name, keys.REPORT))) is None:
                continue
            server = known.get(name)
            if item != before.get(key) and (report := _read(Report, key, item)):
                server = replace(server, report=report) if server else _Server(name, report)
            if server is None:
                continue
            ordered = items.get(key := keys.of_agent(name, keys.ORDERS))
            present = keys.of_agent(name, keys.PRESENCE) in items
            if (ordered, present) != (server.ordered, server.present):
                server.waiting_since = time.monotonic()
            if ordered != server.ordered:
                server.ordered, server.orders = ordered, ordered and _read(Orders, key, ordered)
            if present != server.present:
                log.info("agent %s is %s", name, "here" if present else "lost")
            server.present, servers[name] = present, server
        self._servers = servers

    def _owners(self) -> dict[int, _Server]:
        """By datapath id. Of two that claim one, it stays with the one that runs something."""

        def rank(claim: tuple[int, _Server]) -> tuple[bool, bool]:
            dpid, server = claim
            return any(s.dpid == dpid for s in server.report.standing.orders.specs), server.present

        claims = [(dpid, each) for each in self._servers.values() for dpid in each.report.dpids]
        return dict(sorted(claims, key=rank))

    def _bfd_links_by_server(self, owners: Mapping[int, _Server]) -> dict[str, list[BfdLink]]:
        """A link gets BFD only while agents can set both its ends, and then keeps it."""
        ordered = {
            (name, link.ends)
            for name, server in self._servers.items()
            for link in (server.orders.bfd_links if server.orders else ())
        }
        links: dict[str, list[BfdLink]] = defaultdict(list)
        for link in self._bfd_links:
            servers = [owners[end.dpid] for end in link.ends if end.dpid in owners]
            able = [each for each in servers if each.present or (each.name, link.ends) in ordered]
            if len(able) == len(link.ends):
                for name in {server.name for server in able}:
                    links[name].append(link)
        return links

    def _with_peers(self, spec: InstanceSpec) -> InstanceSpec:
        hosts, own = self._hosts, self._hosts[spec.id]
        peers = frozenset(
            (k, hosts[k].peer) for _, k in spec.mirrors if hosts.get(k, own) is not own
        )
        return replace(spec, peers=peers) if peers else spec

    def _direct(self, server: _Server, whole: Orders) -> Progress:
        """Pass on what is wanted of a server if it is ready for that, and say how far it is."""
        self._follow_sending(server)
        if whole != server.whole:  # these may fare better
            server.whole, server.refusal = whole, None
            server.wanted = _fitting(whole, server.report.standing.orders)
        wanted = server.wanted
        # One that is lost must not come back to orders that have since been taken back.
        is_ready = server.has_answered or not server.present
        if wanted != server.orders and is_ready and not server.sending:
            self._send(server, wanted)
        standing = server.report.standing
        progress, reached = standing.progress, standing.orders
        for orders in server.orders, server.sending and server.sending.orders, wanted:
            if orders and orders != reached:
                progress = progress.carried(reached.by_instance, orders.by_instance)
                progress, reached = progress._replace(busy=True), orders
        if trouble := server.trouble:
            progress = _unattended(progress, wanted.by_instance, trouble)
        if len(wanted.specs) == len(whole.specs):
            return progress
        cause = f"the definitions on {server.name} would take over {_LARGEST_ORDERS:,} bytes"
        left_out = dict.fromkeys(whole.by_instance.keys() - wanted.by_instance.keys(), cause)
        return progress._replace(answers={**progress.answers, **left_out})

    def _follow_sending(self, server: _Server) -> None:
        if (sending := server.sending) is None:
            return
        may_retry = sending.outcome.done() and time.monotonic() > sending.began + _RETRY_SECONDS
        if server.ordered != sending.seen:
            server.sending = server.refusal = None
        elif may_retry and (error := sending.outcome.exception()):
            server.sending = None
            server.refusal = str(error) if sending.orders == server.wanted else None

    def _send(self, server: _Server, orders: Orders) -> None:
        etcd, key = self._term.etcd, keys.of_agent(server.name, keys.ORDERS)
        # A repeat that was held up on its way must not replace later orders.
        unchanged = etcd.is_still(key, server.ordered)
        outcome = self._writer.submit(self._term.write, [etcd.put(key, orders.encode())], unchanged)
        server.sending = _Sending(orders, server.ordered, outcome, time.monotonic())


def _read(kind: type[M], key: str, item: Item) -> M | None:
    try:
        return kind.model_validate_json(item.value)
    except ValidationError as error:
        log.error("ignoring the key %s in etcd: %s", key, cause_of(error))
        return None


def _fitting(orders: Orders, running: Orders) -> Orders:
    """The orders, less what does not fit: new instances go first, the largest first."""
    if (excess := len(orders.encode()) - _LARGEST_ORDERS) <= 0:
        return orders
    specs, old, bare = dict(orders.by_instance), running.by_instance, len(Orders().encode())
    sizes = {key: len(Orders(specs=(spec,)).encode()) - bare for key, spec in specs.items()}

    def rank(key: InstanceId) -> tuple[bool, int]:
        return key in old and old[key].definition == specs[key].definition, -sizes[key]

    for key in sorted(specs, key=rank):
        if excess > 0:
            excess -= sizes[key]
            del specs[key]
    return orders.model_copy(update={"specs": tuple(specs.values())})


def _unattended(progress: Progress, specs: Specs, trouble: str) -> Progress:
    """Nothing may wait for an agent that is away. A visit that lacks its cell fails."""
    unready = {
        key: trouble
        for key, spec in specs.items()
        if spec.definition.has_cells and not progress.copying.isdisjoint(spec.nat_slots)
    }
    halted = progress.halted(specs, trouble)
    return Progress({**halted.answers, **unready}, waits=halted.waits)


def _joined(parts: Iterable[Progress]) -> Progress:
    parts = list(parts)
    return Progress(
        {key: answer for part in parts for key, answer in part.answers.items()},
        frozenset[int]().union(*(part.clearing for part in parts)),
        any(part.busy for part in parts),
        tuple(fault for part in parts for fault in part.port_faults),
        frozenset[int]().union(*(part.copying for part in parts)),
        {key: wait for part in parts for key, wait in (part.waits or {}).items()},
        {key: cause for part in parts for key, cause in part.stopped_taps.items()},
        uncopied={key: cause for part in parts for key, cause in part.uncopied.items()},
    )


def _describe(server: _Server, owners: Mapping[int, _Server]) -> Agent:
    claimed = server.report.dpids
    lost = ((dpid, owners[dpid].name) for dpid in claimed if owners[dpid] is not server)
    own = tuple(dpid for dpid in claimed if owners[dpid] is server)
    shadowed = next(lost, None) if server.present else None
    return Agent(server.name, own, server.report.nanocores, server.trouble, shadowed)
