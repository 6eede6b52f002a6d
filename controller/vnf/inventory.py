"""The instances that a placement needs: started before its rules, stopped after its packets."""

from collections import defaultdict
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

from controller.control.draining import Draining
from controller.discovery.topology import Topology
from controller.memo import Memo
from controller.planning.placing import Placed
from controller.planning.planner import Deployment
from controller.rules.numbering import Numbering
from controller.rules.steering import nat_slots
from controller.rules.tags import NatPool
from controller.values.instances import InstanceId, InstancePorts, InstanceSpec
from controller.values.network import Port
from controller.vnf.runtime import Runtime
from placement.definitions import VnfDefinition

Slot = tuple[InstanceId, int]


class Instances:
    def __init__(self, runtime: Runtime, numbering: Numbering, pool: NatPool) -> None:
        self.runtime = runtime
        self.ports: Mapping[InstanceId, InstancePorts] = {}
        self._numbering = numbering
        self._pool = pool
        self._specs: dict[InstanceId, InstanceSpec] = {}
        self._slots: set[Slot] = set()
        self._wanted: set[InstanceId | Slot] = set()
        self._draining = Draining[InstanceId | Slot]()
        self._slots_by_chain = Memo[Placed, frozenset[Slot]]()
        self._static_ports: set[tuple[int, int]] = set()

    @property
    def draining(self) -> bool:
        return bool(self._draining)

    def owns(self, dpid: int, port: Port) -> bool:
        return (dpid, port.number) in self._static_ports or self.runtime.owns_port(port.name)

    def hold(self, deployment: Deployment) -> None:
        """Count the deployment's instances among those to keep, without starting any."""
        definitions, dpids = deployment.intent.definitions, deployment.view.dpids
        self._static_ports = {
            (dpids[instance.node], port)
            for vnf in definitions.vnfs.values()
            for instance in vnf.instances
            if instance.node in dpids
            for port in (instance.inside_port, instance.outside_port)
        }
        wanted = {}
        for key, costs in deployment.costs.instances.items():
            instance = InstanceId(*key)
            definition = definitions.vnf(instance.vnf)
            wanted[instance] = InstanceSpec(
                instance, dpids[instance.node], definition, costs.nanocores
            )
        slots = self._wanted_slots(deployment)
        self._wanted = slots.union(wanted)
        self._specs |= wanted
        self._slots |= slots

    def provide(self, deployment: Deployment, topology: Topology) -> dict[InstanceId, str]:
        """Run what the deployment needs beside what runs now, and give every failure's cause."""
        self.hold(deployment)
        failures = self._ensure()
        for instance, spec in self._specs.items():
            if spec.definition.instances and instance in self.ports:
                switch = topology.switches.get(spec.dpid)
                present = switch.ports if switch else {}
                for number in self.ports[instance]:
                    if number not in present or not present[number].up:
                        failures[instance] = f"its port {number} is missing or down"
        return failures

    def dump_leaving(self) -> dict[str, Any]:
        """What old rules still use. A restart that stopped it would break before it makes."""
        specs = [spec for key, spec in self._specs.items() if key not in self._wanted]
        return {
            "instances": [
                [*spec.id, spec.dpid, spec.definition.model_dump(mode="json"), spec.nanocores]
                for spec in specs
            ],
            "slots": sorted([*instance, slot] for instance, slot in self._slots - self._wanted),
        }

    def restore_leaving(self, dumped: dict[str, Any]) -> None:
        for vnf, node, dpid, definition, nanocores in dumped["instances"]:
            instance, defined = InstanceId(vnf, node), VnfDefinition.model_validate(definition)
            self._specs[instance] = InstanceSpec(instance, dpid, defined, nanocores)
        self._slots |= {(InstanceId(vnf, node), slot) for vnf, node, slot in dumped["slots"]}

    def drain(self, deadline: float, failed: Set[InstanceId]) -> None:
        """`failed` instances stay, so that the runtime keeps trying them."""
        held: set[InstanceId | Slot] = {*self._specs, *self._slots}
        self._draining.update(held - self._wanted - failed, deadline)

    def sweep(self, now: float) -> bool:
        """True if it stopped or released anything."""
        if drained := set(self._draining.take_drained(now)):
            self._specs = {key: spec for key, spec in self._specs.items() if key not in drained}
            self._slots = {slot for slot in self._slots if slot not in drained}
            self._ensure()
        return bool(drained)

    def _ensure(self) -> dict[InstanceId, str]:
        slots: dict[InstanceId, list[int]] = defaultdict(list)
        for instance, slot in self._slots:
            slots[instance].append(slot)
        specs = [
            replace(spec, nat_slots=frozenset(slots[key])) if key in slots else spec
            for key, spec in self._specs.items()
        ]
        results = self.runtime.ensure(specs)
        ports = {key: result for key, result in results.items() if not isinstance(result, str)}
        if ports != self.ports:
            self.ports = ports
        return {key: result for key, result in results.items() if isinstance(result, str)}

    def _wanted_slots(self, deployment: Deployment) -> set[Slot]:
        definitions, dpids = deployment.intent.definitions, deployment.view.dpids
        nats = {name for name in definitions.vnf_names if definitions.vnf(name).kind == "nat"}

        def slots(placed: Placed) -> frozenset[Slot]:
            chain, embedding = placed
            visits = map(InstanceId, chain.vnfs, embedding.nodes)
            translating = [visit for visit in visits if visit.vnf in nats]
            ends = dpids[chain.source], dpids[chain.target]
            places = [(visit.vnf, dpids[visit.node]) for visit in translating]
            numbers = nat_slots(chain.name, ends, places, self._numbering, self._pool).values()
            return frozenset(zip(translating, numbers, strict=True))

        by_chain = self._slots_by_chain.map(slots, deployment.placed, deployment.view)
        return set[Slot]().union(*by_chain.values())
