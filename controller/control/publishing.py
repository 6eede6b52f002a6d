"""Makes the snapshot that status, metrics, traces and requests read."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import starmap

from controller.control.convergence import Convergence
from controller.control.installation import Installation
from controller.control.saving import Saver
from controller.discovery.topology import Topology
from controller.discovery.view import SeenLink
from controller.openflow.admission import Admission
from controller.rules.numbering import ExhaustedError
from controller.rules.tags import NatPool
from controller.status import Activity, ProblemStatus
from controller.telemetry import foreign_flows, problems
from controller.telemetry.congestion import CongestedLinks
from controller.telemetry.counters import TrafficTotals
from controller.telemetry.evidence import Examiner
from controller.telemetry.probes import Measurement
from controller.telemetry.reporting import is_in_force
from controller.telemetry.snapshot import LinkState, Snapshot, Wiring
from controller.telemetry.tally import Tally
from controller.values.versioned import Versioned

_WIRING_SECONDS = 0.2  # measured latencies change without a new version of the topology


class Publisher:
    """Copies what changes in place. The cost grows with the switches, and not with the chains."""

    def __init__(
        self,
        pool: NatPool,
        topology: Topology,
        admission: Admission,
        convergence: Convergence,
        installation: Installation,
        saver: Saver,
        tally: Tally,
    ) -> None:
        self._pool, self._topology, self._convergence = pool, topology, convergence
        self._installation, self._saver, self._tally = installation, saver, tally
        self._admission = admission
        self._log, self._examiner = problems.ProblemLog(), Examiner()
        self._congested = CongestedLinks()
        self._wiring = -1, 0.0, Wiring((), {})

    def publish(
        self,
        traffic: TrafficTotals,
        measurements: Versioned[str, Measurement],
        measured_users: Versioned[str, float],
        errors: Mapping[str, str],
        now: float,
        *,
        found: Iterable[ProblemStatus],
        ignored: int,
        exploring: bool,
    ) -> Snapshot:
        """The state as it is now. `errors` are those of the loop's own steps, by step.

        `found` are the problems that discovery and autoscaling have found.
        """
        installation, reconciler = self._installation, self._installation.reconciler
        channels, steady = reconciler.channels, self._convergence.steady
        complete = bool(channels) and not self._topology.awaiting_switches
        ready = complete and steady and installation.at_rest and not installation.inventory.starting
        unsettled = exploring or self._saver.busy or self._convergence.deployment.deferred
        snapshot = Snapshot(
            self._convergence.deployment,
            self._pool,
            ready,
            ready and not unsettled and not installation.draining,
            installation.compiler.served,
            installation.unconfirmed_chains(),
            frozenset() if steady else self._broken_links(),
            installation.inventory.ports,
            self._current_wiring(now),
            channels,
            {dpid: reconciler.sessions[dpid].tables.flow_count for dpid in channels},
            traffic,
            measurements,
            self._activity(ignored),
            (),
            installation.inventory.waits,
            measured_users,
            installation.inventory.agents,
        )
        proven = self._examiner.examine(snapshot, now)
        congested = self._congested.problems(snapshot)
        if present := self._log.note((*self._problems(errors), *proven, *congested, *found)):
            snapshot = replace(snapshot, problems=present)
        if self._tally.count_admissions(snapshot.unconfirmed, lambda n: is_in_force(snapshot, n)):
            return replace(snapshot, activity=self._activity(ignored))
        return snapshot

    def _activity(self, ignored: int) -> Activity:
        tally, totals = self._tally, self._installation.reconciler.totals
        timings = (tally.timings[work] for work in ("solve", "install", "instances"))
        solve, install, instances = timings
        counts = totals.errors, totals.changes, ignored
        return Activity(
            tally.admissions, dict(tally.rejections), solve, install, instances, *counts
        )

    def _broken_links(self) -> frozenset[tuple[str, str]]:
        deployment, seen = self._convergence.deployment, self._topology.snapshot()
        if seen is deployment.situation.topology:
            return frozenset()
        working = {(link.source.dpid, link.target.dpid) for link in seen.links}
        names, planned = deployment.view.names, deployment.view.fabric.adjacencies
        return frozenset((names[one], names[other]) for one, other in planned.keys() - working)

    def _current_wiring(self, now: float) -> Wiring:
        topology, (version, expires_at, wiring) = self._topology, self._wiring
        if version != topology.version or now >= expires_at:
            links = (
                LinkState(
                    SeenLink(d.source, d.target, d.latency.planned_ns),
                    topology.links.works(d),
                    d.latency.measured_ns,
                    d.load.congestion if d.up else None,
                )
                for _, d in sorted(topology.links.leaving.items())
            )
            live_ports = {
                dpid: frozenset(port.number for port in switch.ports.values() if port.up)
                for dpid, switch in topology.switches.items()
            }
            wiring = Wiring(tuple(links), live_ports)
            self._wiring = topology.version, now + _WIRING_SECONDS, wiring
        return wiring

    def _problems(self, errors: Mapping[str, str]) -> Iterator[ProblemStatus]:
        names, installation = self._convergence.deployment.view.names, self._installation

        def name(dpid: int) -> str:
            known = self._topology.switches.get(dpid)
            return names.get(dpid) or (known.name if known else f"{dpid:016x}")

        if self._saver.failure:
            yield problems.cannot_store(self._saver.failure)
        if self._convergence.failure:
            yield problems.internal("planning", self._convergence.failure)
        for step, cause in errors.items():
            yield problems.internal(step, cause)
        for dpid, complaint in self._topology.complaints().items():
            yield problems.set_aside(name(dpid), complaint)
        for twin in (each for each in self._admission.twins if each.another):
            yield problems.shares_dpid(twin.name, name(twin.channel.dpid), twin.channel.dpid)
        yield from map(problems.wrong_version, self._admission.wrong_versions)
        for fault in installation.inventory.port_faults:
            if fault.dpid in self._topology.switches:  # the machine may have bridges of others
                yield problems.faulty_port(name(fault.dpid), fault)
        yield from starmap(problems.tap_has_stopped, installation.inventory.stopped_taps.items())
        yield from starmap(problems.lacks_connections, installation.inventory.uncopied.items())
        for agent in installation.inventory.agents:
            # One whose switches are forgotten has been retired.
            if agent.trouble and not self._topology.switches.keys().isdisjoint(agent.dpids):
                yield problems.agent_is_lost(agent.name, agent.trouble)
            if agent.shadowed:
                yield problems.agents_share_dpid(agent.name, *agent.shadowed)
        for instance, wait in (installation.inventory.waits or {}).items():
            if isinstance(wait, str):
                yield problems.not_delayed(instance, wait)
        for dpid, session in installation.reconciler.sessions.items():
            if session.complaint and session.tables.wanted_count:
                yield problems.refuses_rules(name(dpid), session.complaint)
            if session.foreign_flows and session.channel:
                bridge = self._topology.switches[dpid].name
                yield foreign_flows.problem(name(dpid), bridge, session.foreign_flows)
        for (kind, _), error in installation.compiler.failures.items():
            if not isinstance(error, ExhaustedError):
                yield problems.internal("compiling", repr(error))
            elif kind != "chain":
                yield problems.short_of_numbers(error.space, str(error))
