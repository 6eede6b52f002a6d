"""What the owner's thread does: takes events and the time, and keeps the network converged."""

import logging
from collections import defaultdict

from controller.control.convergence import Engine
from controller.discovery.explorer import Explorer, Outgoing
from controller.openflow.events import (
    Counters,
    Event,
    FlowRemoved,
    PortChanged,
    SwitchConnected,
    SwitchDisconnected,
    SwitchReturning,
)
from controller.openflow.reconciler import StaleError, UnconfirmedError
from controller.rules.flows import Actions, output
from controller.status import Reload, Status
from controller.telemetry.polling import Watch
from controller.telemetry.probes import Prober
from controller.telemetry.reporting import Reporter
from controller.values.network import End, FrameReceived

log = logging.getLogger(__name__)

TICK_SECONDS = 0.05
_MAINTAIN_SECONDS = 0.2
_SEEK_SECONDS = 1.0
_RETRY_SECONDS = 0.5


class Loop:
    """It has no thread and no socket of its own, so tests can drive it step by step."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.shed = 0
        self.explorer = Explorer(engine.topology, engine.pool, engine.instances.owns)
        self.watch = Watch(engine)
        self.prober = Prober(engine, self.watch.round_trips)
        self.reporter = Reporter(
            engine, self.watch.traffic, self.prober, lambda: self.explorer.ignored + self.shed
        )
        self._tick_at = self._maintain_at = self._seek_at = self._converge_at = 0.0

    def handle(self, event: Event) -> None:
        topology, reconciler, now = (
            self.engine.topology,
            self.engine.reconciler,
            self.engine.clock(),
        )
        match event:
            case SwitchReturning(dpid):
                topology.expect(dpid, now)
            case SwitchConnected(channel, name, ports, has_meters, rules):
                log.info("switch %s connected", name)
                if old := reconciler.channels.get(channel.dpid):
                    old.close()
                reconciler.attach(channel, rules)
                topology.connect(channel.dpid, name, ports, has_meters, now)
            case SwitchDisconnected(channel) if reconciler.channels.get(channel.dpid) is channel:
                log.warning("switch %s disconnected", topology.switches[channel.dpid].name)
                reconciler.detach(channel.dpid)
                topology.disconnect(channel.dpid, now)
            case SwitchDisconnected(channel) if channel.dpid not in reconciler.channels:
                topology.disconnect(channel.dpid, now)  # it left while being read back
            case PortChanged(dpid, port, removed) if dpid in reconciler.channels:
                if removed:
                    topology.remove_port(End(dpid, port.number), now)
                else:
                    topology.update_port(dpid, port, now)
            case FrameReceived() if event.dpid in reconciler.channels:
                if not self.prober.receive(event):
                    self.explorer.receive(event, self.watch.round_trips)
            case FlowRemoved(flow, traffic):
                self.watch.traffic.record_removed(flow, traffic)
                if self.engine.converged:
                    self.watch.suspect(flow.dpid)
            case Counters():
                self.watch.record(event)

    def react(self) -> None:
        """Bring the switches in line with the events so far."""
        engine, now = self.engine, self.engine.clock()
        # A switch that is away still forwards, and cannot be kept in step with the others.
        if not (engine.converged or engine.topology.awaiting_switches or now < self._converge_at):
            self._converge_at = now + _RETRY_SECONDS  # unless it succeeds
            engine.converge()
            if engine.converged:
                self._converge_at = 0.0
        if engine.converged:
            self._send(self.explorer.release())

    def keep_house(self) -> None:
        """Do the routine work that is due."""
        engine, now = self.engine, self.engine.clock()
        if now >= self._tick_at:
            self._tick_at = now + TICK_SECONDS
            self._tick(now)
        self._send(self.explorer.take_questions())
        if now >= self._maintain_at and not engine.topology.awaiting_switches:
            self._maintain_at = now + _MAINTAIN_SECONDS
            try:
                engine.maintain()
            except (StaleError, UnconfirmedError):
                engine.invalidate()

    def status(self, framework: str, reload: Reload | None) -> Status:
        engine, reporter = self.engine, self.reporter
        complete = bool(engine.reconciler.channels) and not engine.topology.awaiting_switches
        ready = complete and engine.converged
        exploring = engine.topology.growing or self.explorer.probing_new_ports
        return Status(
            ready,
            ready and not engine.draining and not exploring,
            framework,
            reporter.nodes(),
            reporter.links(),
            reporter.hosts(),
            reporter.instances(),
            tuple(reporter.chain(name, engine.current) for name in engine.current.demands),
            reporter.activity(),
            reload,
        )

    def _tick(self, now: float) -> None:
        engine, explorer = self.engine, self.explorer
        self.watch.tick(now)
        programmed = {
            dpid for dpid in self.watch.responsive(now) if engine.reconciler.flow_count(dpid)
        }
        for end in explorer.tick(now, programmed):
            # One by one: each frame carries the time at which it left.
            self._send([(end, explorer.lldp(end, engine.clock()))])
        if engine.converged:
            self.prober.tick(now)
        if now >= self._seek_at:
            self._seek_at = now + _SEEK_SECONDS
            waiting = [engine.current.demands[name] for name in engine.current.obstacles]
            ends = [end for demand in waiting for end in (demand.source, demand.target)]
            explorer.seek({end.address for end in ends if end.address}, now)

    def _send(self, outgoing: Outgoing) -> None:
        frames: dict[int, list[tuple[Actions, bytes]]] = defaultdict(list)
        for end, data in outgoing:
            frames[end.dpid].append(((output(end.port),), data))
        for dpid, batch in frames.items():
            if channel := self.engine.reconciler.channels.get(dpid):
                channel.send_frames(batch)
