"""Which instances are wanted, and what the runtime last said of them.

An instance is started before its rules are made, and stopped after its packets have drained.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol

from controller.discovery.topology import Topology
from controller.planning.deployment import Deployment
from controller.values.instances import (
    Agent,
    InstanceId,
    InstancePorts,
    InstanceSpec,
    InstancesReported,
    PortFault,
    Waits,
)
from controller.values.network import BfdLink, End, Port
from controller.vnf.runtime import Specs
from controller.vnf.slots import Slots
from placement.costs import sharing_wait_ns
from placement.definitions import VnfDefinition


class InstanceHost(Protocol):
    """Whatever runs the instances. It answers with `InstancesReported`, and never waits."""

    def want(self, revision: int, specs: Specs) -> None:
        """Run exactly these instances."""

    def want_bfd(self, links: Collection[BfdLink]) -> None:
        """Run BFD on exactly these links."""

    def owns_port(self, name: str) -> bool:
        """Whether a switch port of this name belongs to an instance."""


def specs_of(deployment: Deployment) -> dict[InstanceId, InstanceSpec]:
    """The instances that a deployment needs."""
    shared, view, loads = deployment.intent.shared, deployment.view, deployment.loads
    specs = {}
    for (vnf, node), load in loads.instances.items():
        key, processes = InstanceId(vnf, node), loads.nodes[node].processes
        wait = sharing_wait_ns(view.network.nodes[node], processes, load.processes)
        specs[key] = InstanceSpec(
            key, view.dpids[node], shared.vnf(vnf), load.nanocores, wait_ns=wait
        )
    return specs


def declared_port_fault(spec: InstanceSpec, topology: Topology) -> str | None:
    """Why the ports that a static instance is declared at will not do, if so."""
    declared = next((d for d in spec.definition.instances if d.node == spec.id.node), None)
    if declared is None:
        return None
    return _port_fault(spec.dpid, (declared.inside_port, declared.outside_port), topology)


def _port_fault(dpid: int, numbers: Iterable[int], topology: Topology) -> str | None:
    """What the switch shows to be wrong with an instance that nobody looks after."""
    if (switch := topology.switches.get(dpid)) is None:
        return None
    for number in numbers:
        link = topology.links.leaving.get(End(dpid, number))
        if number not in switch.ports or not switch.ports[number].up:
            return f"its port {number} is missing or down"
        if link and link.up and link.target.dpid != dpid:
            return f"its port {number} is a link to another switch"
    return None


class Inventory:
    """The instances that the deployment needs, that a push is trying, or that are draining.

    `ports` has those that run as they are now defined, and `failures` those that do not. Both
    are replaced, never changed, so they can be shared.
    """

    def __init__(self, host: InstanceHost, topology: Topology) -> None:
        self.specs: dict[InstanceId, InstanceSpec] = {}
        self.needed: Collection[InstanceId] = ()
        self.ports: Mapping[InstanceId, InstancePorts] = {}
        self.failures: Mapping[InstanceId, str] = {}
        self.slots = Slots()
        self.revision = 0
        self._host, self._topology = host, topology
        self._staged: Collection[InstanceId] = ()
        self._retried: Collection[InstanceId] = ()
        self._idle_since: dict[InstanceId, float] = {}
        self._defined_in: dict[InstanceId, int] = {}
        self._report = InstancesReported(0, {})
        self._static_ports: set[End] = set()
        self._changed = True
        self._refreshed_for: object = None

    @property
    def draining(self) -> bool:
        """Whether an instance has yet to be stopped, or the runtime to finish its work."""
        report = self._report
        idle = any(instance not in self._retried for instance in self._idle_since)
        return idle or bool(self.slots.moving) or report.busy or report.revision != self.revision

    @property
    def starting(self) -> bool:
        """Whether an instance that the deployment needs does not run as defined, or lacks state."""
        running = all(map(self.ports.__contains__, self.needed))
        return self.slots.copying or self.adjusting or not running

    @property
    def waits(self) -> Waits | None:
        """The emulated waits, as the runtime last gave them."""
        return self._report.waits

    @property
    def stopped_taps(self) -> Mapping[InstanceId, str]:
        """The needed taps whose programs do not run, with the cause."""
        return {key: why for key, why in self._report.stopped_taps.items() if key in self.needed}

    @property
    def adjusting(self) -> bool:
        """Whether an instance that the deployment needs has the wait of an earlier one."""
        return any(
            isinstance(wait, int) and key in self.needed and wait != self.specs[key].wait_ns
            for key, wait in (self.waits or {}).items()
        )

    @property
    def port_faults(self) -> tuple[PortFault, ...]:
        """What the runtime last found wrong with the ports of its machine's switches."""
        return self._report.port_faults

    @property
    def agents(self) -> tuple[Agent, ...]:
        """The agents of the servers, if instances run on several."""
        return self._report.agents or ()

    @property
    def unattended(self) -> set[int]:
        """The switches whose instances no agent looks after just now."""
        return {dpid for agent in self.agents if agent.trouble for dpid in agent.dpids}

    @property
    def uncopied(self) -> Mapping[InstanceId, str]:
        """The instances that could not have their connections from another server, with why."""
        return self._report.uncopied

    def runs_as(self, instance: InstanceId, definition: VnfDefinition) -> bool:
        """Whether an instance runs, with this definition."""
        return instance in self.ports and self.specs[instance].definition == definition

    def owns(self, dpid: int, port: Port) -> bool:
        """Whether a port is an instance's, and so neither a link nor a host's."""
        return (dpid, port.number) in self._static_ports or self._host.owns_port(port.name)

    def require(self, deployment: Deployment, now: float) -> None:
        """Want the instances of the deployment in force. Those of the last one drain."""
        specs, dpids = specs_of(deployment), deployment.view.dpids
        self._static_ports = {
            End(dpids[instance.node], port)
            for vnf in deployment.intent.shared.vnfs.values()
            for instance in vnf.instances
            if instance.node in dpids
            for port in (instance.inside_port, instance.outside_port)
        }
        self.needed = specs.keys()
        self._want(specs.values(), now)

    def stage(self, specs: Specs, now: float) -> None:
        """Start instances that no chain uses yet, in place of those staged before."""
        self._staged = specs.keys()
        self._want((spec for spec in specs.values() if spec.id not in self.needed), now)
        self.refresh()

    def sweep(self, before: float, failed: Collection[InstanceId], now: float) -> None:
        """Stop the instances idle since before this time. The runtime keeps trying the `failed`."""
        self._retried = failed
        self.slots.sweep(before)
        for instance, since in list(self._idle_since.items()):
            if instance in failed:
                self._idle_since[instance] = now
            elif since < before:
                del self._idle_since[instance], self.specs[instance], self._defined_in[instance]
                self._changed = True
        self.refresh()

    def tell_runtime(self) -> None:
        """Pass on what is wanted, if that has changed."""
        if not (self._changed or self.slots.changed):
            return
        self._changed, self.revision = False, self.revision + 1
        self.slots.apply(self.specs, self.revision)
        self._host.want(self.revision, dict(self.specs))

    def take_report(self, report: InstancesReported, now: float) -> None:
        """Take the runtime's word for what runs."""
        self._report = report
        self.slots.take_report(report, now)
        self._topology.set_cores(
            None
            if report.agents is None
            else {dpid: a.nanocores // len(a.dpids) for a in report.agents for dpid in a.dpids}
        )

    def refresh(self) -> None:
        """Bring `ports` and `failures` up to date."""
        inputs = self._report, self.revision, self._changed, self._topology.version
        if inputs == self._refreshed_for and not self._changed:
            return
        self._refreshed_for, ports, failures = inputs, {}, {}
        unattended = self.unattended
        for instance, answer in self._report.answers.items():
            spec = self.specs.get(instance)
            if spec is None or self._defined_in[instance] > self._report.revision:
                continue
            if isinstance(answer, str):
                failures[instance] = answer
            elif (spec.definition.instances or spec.dpid in unattended) and (
                fault := _port_fault(spec.dpid, answer, self._topology)
            ):
                failures[instance] = fault
            else:
                ports[instance] = answer
        self.ports, self.failures = self.ports if ports == self.ports else ports, failures

    def dump_leaving(self, deployment: Deployment, slots: Iterable[int]) -> dict[str, Any]:
        """What only old rules use. A restart that stopped it would break before it makes."""
        specs = [spec for key, spec in self.specs.items() if key not in deployment.loads.instances]
        return {
            "instances": [
                [*spec.id, spec.dpid, spec.definition.model_dump(mode="json"), spec.nanocores]
                for spec in specs
            ],
            **self.slots.dump(slots),
        }

    def restore(
        self, leaving: Mapping[str, Any] | None, earlier: Iterable[InstanceSpec], now: float
    ) -> None:
        """Keep what the switches' rules may use: what `dump_leaving` gave, and what ran before."""
        specs = list(earlier)
        for vnf, node, dpid, definition, nanocores in leaving["instances"] if leaving else ():
            defined = VnfDefinition.model_validate(definition)
            specs.append(InstanceSpec(InstanceId(vnf, node), dpid, defined, nanocores))
        self._want((spec for spec in specs if spec.id not in self.specs), now)
        if leaving:
            self.slots.restore(leaving, now)

    def _want(self, specs: Iterable[InstanceSpec], now: float) -> None:
        for spec in specs:
            old = self.specs.get(spec.id)
            if old is None:
                self.slots.renew(spec.id)
            if old is None or (old.dpid, old.definition) != (spec.dpid, spec.definition):
                self._defined_in[spec.id] = self.revision + 1
            elif (old.nanocores, old.wait_ns) == (spec.nanocores, spec.wait_ns):
                continue
            self.specs[spec.id] = replace(
                old or spec,
                dpid=spec.dpid,
                definition=spec.definition,
                nanocores=spec.nanocores,
                wait_ns=spec.wait_ns,
            )
            self._changed = True
        idle = (key for key in self.specs if key not in self.needed and key not in self._staged)
        self._idle_since = {key: self._idle_since.get(key, now) for key in idle}
