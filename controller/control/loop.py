"""The control loop: it takes events and the time, decides, and never waits.

Solving, storing, running instances and confirming rules all happen elsewhere. Whatever ends
there wakes the loop, whose next step takes up the result.
"""

import logging
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

from controller.control.autoscaling import Autoscaler
from controller.control.convergence import Convergence
from controller.control.dhcp_relay import DhcpRelay
from controller.control.flow_lookup import FlowLookup
from controller.control.icmp_relay import IcmpRelay
from controller.control.installation import Installation
from controller.control.publishing import Publisher
from controller.control.request import Collaborators
from controller.control.requests import Requests
from controller.control.saving import Saver
from controller.control.solving import Solver
from controller.discovery.explorer import Explorer, Outgoing
from controller.discovery.topology import RESTART_SECONDS, Topology
from controller.openflow import events
from controller.openflow.admission import Admission
from controller.openflow.session import CONFIRM_SECONDS
from controller.planning.deployment import Deployment, Situation
from controller.rules.compiler import Served
from controller.rules.flows import Actions, output
from controller.rules.numbering import Numbering
from controller.rules.tags import NatPool
from controller.store.migration import keep_nat_addresses
from controller.store.state import Store
from controller.telemetry.counters import Accounts
from controller.telemetry.findings import Findings
from controller.telemetry.polling import Poller
from controller.telemetry.probes import Prober
from controller.telemetry.reporting import is_in_force
from controller.telemetry.tally import Tally
from controller.values.instances import InstancesReported
from controller.values.network import Address, BfdLink, End, FrameReceived
from controller.vnf.inventory import InstanceHost, Inventory, specs_of
from placement.definitions import Definitions

log = logging.getLogger(__name__)

Event = events.Event | InstancesReported

TICK_SECONDS = 0.05
_SWEEP_SECONDS = 0.2
_SEEK_SECONDS = 1.0
_HOLD_SECONDS = 1.0
_ERROR_SECONDS = 60.0
_DEAD_SERVER_SECONDS = 2.0


class Environment(NamedTuple):
    """All that can wait or fail, besides the switches. Any thread may call `wake`."""

    store: Store
    instances: InstanceHost
    planning: Executor
    spare: Executor
    saving: Executor
    wake: Callable[[], None]
    clock: Callable[[], float]


class Loop:
    """Owns the controller's state. One thread may use it, and any may read `snapshot`.

    It has no thread and no socket of its own, so tests can drive it step by step. With None for
    `files`, what was stored of them stays in force. A standby has `listened_seconds` for switches.
    With `bfd`, the links that are found get BFD.
    """

    def __init__(
        self,
        environment: Environment,
        files: Definitions | None,
        pool: NatPool,
        *,
        may_borrow: bool = True,
        algorithm: str = "hca",
        bfd: bool = False,
        listened_seconds: float = 0.0,
    ) -> None:
        stored, now = environment.store.load(), environment.clock()
        self._wake, self._clock = environment.wake, environment.clock
        self._instances, self._bfd = environment.instances, bfd
        self._bfd_links: list[BfdLink] | None = None
        self._connected_by = now + max(_DEAD_SERVER_SECONDS, RESTART_SECONDS - listened_seconds)
        self.topology = topology = Topology()
        if "topology" in stored.notes:
            topology.restore(stored.notes["topology"], now)
        numbering, inventory = Numbering(stored.numbers), Inventory(environment.instances, topology)
        self.installation = installation = Installation(
            numbering, pool, inventory, environment.wake
        )
        self._solver = solver = Solver(
            environment.planning, environment.spare, environment.wake, algorithm
        )
        self._saver = Saver(
            environment.store, environment.saving, environment.wake, topology, installation
        )
        self._tally, self._accounts = Tally(), Accounts()
        self._autoscaler = Autoscaler()
        self._poller = Poller(installation.reconciler, environment.clock)
        self.explorer = Explorer(
            topology, pool, numbering.is_slot_in_use, inventory.owns, may_borrow=may_borrow
        )
        numbering.is_barred = self.explorer.is_slot_barred
        lookup = FlowLookup(installation.reconciler, environment.clock)
        self._relays = (
            IcmpRelay(installation.compiler, installation.reconciler, lookup),
            DhcpRelay(topology.hosts, installation.reconciler, lookup),
        )
        self._findings = Findings(topology, self.explorer)
        self.prober = Prober(self._probe_target, self._poller.round_trips, environment.clock)

        # The switches still serve what was stored, whatever the files say by now.
        seen, nothing = topology.snapshot(), Deployment.empty()
        last = solver.plan_now(Situation(stored.intent, seen), nothing, stored.placed)
        keep_nat_addresses(numbering, last)
        intent = stored.intent if files is None else stored.intent.with_files(files)
        first = solver.plan_now(Situation(intent, seen), last, {})
        self.convergence = Convergence(first, topology, inventory, solver, self._adopt)
        self._follow(nothing, first, urgent=False)
        inventory.restore(stored.notes.get("leaving"), specs_of(last).values(), now)
        installation.recall_slots(last, now)
        collaborators = Collaborators(
            self.convergence, installation, solver, self._saver, topology, self._tally,
            self.explorer.lender, lambda: self.snapshot, environment.clock,
        )  # fmt: skip
        self.requests = Requests(collaborators, environment.wake)
        self._admission = Admission()
        self._publisher = Publisher(
            pool,
            topology,
            self._admission,
            self.convergence,
            installation,
            self._saver,
            self._tally,
        )
        self.shed = 0
        self._update_bfd(now)
        self._errors: dict[str, tuple[str, float]] = {}
        self._tick_at = self._sweep_at = self._seek_at = self._holding_since = 0.0
        self._publish(now)

    def handle(self, event: Event) -> None:
        """Take note of an event. What follows from it is left to `step`."""
        self.guarded("handling an event", self._handle, event)

    def step(self) -> None:
        """Move everything on as far as it can go without waiting."""
        for name, stage in (
            ("keeping house", self._keep_house),
            ("converging", self._converge),
            ("installing", self._install),
            ("publishing", self._publish),
            ("serving requests", self._serve_requests),
        ):
            self.guarded(name, stage, self._clock())

    def guarded(self, name: str, function: Callable[..., object], *arguments: object) -> None:
        """Report an unexpected error and go on: one stage's must not end the others."""
        try:
            function(*arguments)
        except Exception as error:
            if name not in self._errors:
                log.exception("unexpected error while %s; going on", name)
            self._errors[name] = repr(error), self._clock() + _ERROR_SECONDS

    def seek(self, addresses: set[Address]) -> bool:
        """Ask for hosts that have not spoken yet. True if all are known."""
        self.explorer.seek("pushes", addresses)
        return addresses <= self.topology.hosts.by_address.keys()

    def _handle(self, event: Event) -> None:
        topology, reconciler, now = self.topology, self.installation.reconciler, self._clock()
        match event:
            case FrameReceived() if reconciler.channel(event.dpid):
                if not any(each.receive(event) for each in (self.prober, *self._relays)):
                    self.explorer.receive(event, self._poller.round_trips)
            case events.FlowRemoved(flow, traffic):
                self._accounts.record_removed(flow, traffic)
                if self.installation.at_rest:
                    self._poller.suspect(flow.dpid)
            case events.Counters():
                self._record(event)
                self._autoscaler.read(event.dpid, self._accounts.totals, now)
            case events.ArrivalsCounted(dpid, number, arrived_bytes, time):
                topology.links.count(End(dpid, number), arrived_bytes, time)
            case InstancesReported():
                if event.waits != self.installation.inventory.waits:
                    self.prober.outdate()
                self.installation.inventory.take_report(event, now)
            case events.PortChanged(channel, port, removed) if (
                reconciler.channel(channel.dpid) is channel
            ):
                if removed:
                    topology.remove_port(End(channel.dpid, port.number), now)
                else:
                    topology.update_port(channel.dpid, port, now)
            case events.SwitchReturning(dpid):
                topology.expect(dpid, now)
            case events.SwitchConnected():
                self._connect(event, now)
            case events.WrongVersion():
                self._admission.turn_away(event, now)
            case events.SwitchDisconnected(channel):
                self._admission.leave(channel)
                if reconciler.channel(channel.dpid) is channel:
                    log.warning("switch %s disconnected", topology.switches[channel.dpid].name)
                    reconciler.detach(channel.dpid)
                if not reconciler.channel(channel.dpid):
                    topology.disconnect(channel.dpid, now)

    def _connect(self, switch: events.SwitchConnected, now: float) -> None:
        topology, reconciler = self.topology, self.installation.reconciler
        dpid = switch.channel.dpid
        old = reconciler.channel(dpid)
        known = topology.switches.get(dpid)
        # Other hardware of the same name is the network built anew, which is no reason to wait.
        awaited = known and known.presence == "away" and known.name != switch.name
        another = bool(old or awaited) and topology.is_another(dpid, switch.name, switch.ports)
        # A switch that is given both of our ports connects twice.
        if another or (old and old is not switch.channel and dpid in self._poller.responsive(now)):
            topology.stop_expecting(dpid)
            self._admission.keep_waiting(switch.channel, switch.name, now, another=another)
            return
        log.info("switch %s connected", switch.name)
        if old:
            old.close()
            topology.disconnect(dpid, now)
        self._admission.admit(dpid)
        reconciler.attach(switch.channel, switch.rules, now, switch.max_meter)
        topology.connect(dpid, switch.name, switch.ports, switch.max_meter, now)

    def _converge(self, now: float) -> None:
        topology, reconciler = self.topology, self.installation.reconciler
        reconciler.collect(now)
        for dpid in reconciler.hang_up_on_overdue(now):
            topology.set_aside(dpid, f"it confirmed no rules for {CONFIRM_SECONDS:g} s", now)
        # Either alone may be a process that is away. Together they mean that the server is.
        for dpid in self.installation.inventory.unattended:
            if not self.convergence.started and now > self._connected_by:
                topology.end_wait(dpid, now)
            is_silent = self._poller.silence(dpid, now) > _DEAD_SERVER_SECONDS
            if is_silent and topology.is_usable(dpid) and (channel := reconciler.channel(dpid)):
                channel.close()
                topology.set_aside(dpid, "it fell silent together with its server's agent", now)
        reconciler.forget_absent(topology.is_usable, now)
        self.installation.inventory.refresh()
        self.convergence.advance(now, idle=self.requests.idle)

    def _install(self, now: float) -> None:
        convergence, installation = self.convergence, self.installation
        if not convergence.started:
            return
        installation.compile(self.topology.loans, now)
        if convergence.fail_chains(installation.failed_chains(convergence.deployment), now):
            self._wake()
        installation.send(now, undecided=convergence.undecided)
        if installation.working(now):
            self._poller.round_trips.busy_at = self._clock()
        # A new host's ARP waits for its rules, so that its first ping is not lost.
        in_force = installation.at_rest and convergence.steady
        if not self.explorer.holding:
            self._holding_since = now
        elif in_force or now > self._holding_since + _HOLD_SECONDS:
            self._send(self.explorer.release())
        # A routed packet waits however long that takes: among half the rules it could skip a chain.
        if in_force and self.explorer.routers.holding:
            for end, data in self.explorer.routers.release(now):
                if channel := installation.reconciler.channel(end.dpid):
                    channel.replay(end.port, data)

    def _serve_requests(self, now: float) -> None:
        compiling = not self.installation.compiler.complete
        self._saver.advance(self.convergence.to_be_stored, now, more_to_come=compiling)
        self.requests.advance()
        if self.convergence.started or self.convergence.failure:
            self.installation.inventory.tell_runtime()

    def _publish(self, now: float) -> None:
        errors = {step: cause for step, (cause, _) in self._errors.items()}
        if self._solver.violation:
            errors["the check of the whole placement"] = self._solver.violation
        traffic = self._accounts.totals()
        found = self._findings.problems(self.convergence.deployment, traffic, now)
        self.snapshot = self._publisher.publish(
            traffic,
            self.prober.measurements,
            self._autoscaler.measured,
            errors,
            now,
            found=(*found, *self._autoscaler.problems.values()),
            ignored=self.explorer.ignored + self.shed,
            exploring=self.topology.growing or self.explorer.busy,
        )

    def _adopt(self, before: Deployment, after: Deployment, is_repair: bool) -> None:
        if is_repair:
            self._tally.spend("solve", after.solve_seconds)
        self._tally.count_adopted(before, after, self._follow(before, after, urgent=is_repair))
        self._wake()

    def _follow(self, before: Deployment, after: Deployment, *, urgent: bool) -> list[str]:
        """Have everything work towards a new deployment. Gives the chains that changed."""
        self.installation.aim(after, self._clock(), urgent=urgent)
        vnfs = after.intent.shared.vnfs.values()
        self.explorer.declared = {address for vnf in vnfs for address in vnf.address}
        changed = after.chains.differences(before.chains)
        for name in changed:
            plan = after.chains.get(name)
            self._accounts.follow_chain(name, exists=plan is not None)
            self.explorer.lender.track(name, plan)
        self._autoscaler.follow(before, after, changed)
        self.prober.forget(name for name in changed if name not in after.chains)
        return changed

    def _keep_house(self, now: float) -> None:
        convergence = self.convergence
        if now >= self._tick_at:
            self._tick_at = now + TICK_SECONDS
            self._discover(now)
            if self.installation.at_rest:
                self.prober.tick(self.snapshot.served, now)
        if now >= self._sweep_at and convergence.started:
            self._sweep_at = now + _SWEEP_SECONDS
            convergence.expire_faults(now)
            self.installation.sweep(convergence.instance_faults.causes, now)
            self._update_bfd(now)
            self._solver.check(convergence.deployment, now)
            self._autoscaler.advance(convergence.deployment, self.requests.submit, now)
            self._errors = {step: error for step, error in self._errors.items() if error[1] > now}
        if now >= self._seek_at:
            self._seek_at = now + _SEEK_SECONDS
            self.explorer.seek("chains", convergence.deployment.unknown_hosts)
        self._send(self.explorer.take_frames(now))

    def _update_bfd(self, now: float) -> None:
        links = self.topology.links.for_bfd(now) if self._bfd else []
        if links != self._bfd_links:
            self._bfd_links = links
            self._instances.want_bfd(links)

    def _discover(self, now: float) -> None:
        self._poller.tick(len(self.convergence.deployment.chains), self._autoscaler.watched, now)
        reconciler = self.installation.reconciler
        sessions, channel = reconciler.sessions, reconciler.channel
        self._admission.tick(channel, self.topology.is_usable, now)
        programmed = {d for d in self._poller.responsive(now) if sessions[d].tables.flow_count}
        links = self.explorer.links
        for end in self.explorer.tick(now, programmed):
            # One by one: each frame carries the time at which it left.
            self._send([(end, data) for data in links.probes(end, self._clock())])
        for end in links.ports_to_count():
            if switch := channel(end.dpid):
                switch.count_arrivals(end.port)

    def _record(self, counters: events.Counters) -> None:
        inventory = self.installation.inventory
        here = {
            port: instance
            for instance, ports in inventory.ports.items()
            if inventory.specs[instance].dpid == counters.dpid
            for port in ports
        }
        self._accounts.record(counters, here, inventory.specs)

    def _probe_target(self, name: str) -> tuple[Served, events.Channel] | None:
        served = self.snapshot.served.get(name)
        if served is None or not is_in_force(self.snapshot, name):
            return None
        channel = self.installation.reconciler.channel(served.plan.demand.source.dpid or 0)
        return (served, channel) if channel else None

    def _send(self, outgoing: Outgoing) -> None:
        frames: dict[int, list[tuple[Actions, bytes]]] = defaultdict(list)
        for end, data in outgoing:
            frames[end.dpid].append(((output(end.port),), data))
        for dpid, batch in frames.items():
            if channel := self.installation.reconciler.channel(dpid):
                channel.send_frames(batch)
