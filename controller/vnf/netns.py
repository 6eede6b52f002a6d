"""The `netns` runtime: a network namespace for each instance, on the node's Open vSwitch bridge.

Starting, adopting and repairing are one road: `ensure` compares each instance with what the
kernel and the switch hold, and mends the difference, for all instances at once.
"""

import logging
import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from controller.rules.tags import NatPool
from controller.values.instances import Connection, InstanceId, InstancePorts, InstanceSpec
from controller.vnf import namespaces
from controller.vnf.backoff import Backoff
from controller.vnf.cgroups import Cgroups
from controller.vnf.functions import Function, function_for
from controller.vnf.instance import Instance
from controller.vnf.names import InstanceNames, Names
from controller.vnf.netfilter import conntrack
from controller.vnf.ovs import OpenVSwitch
from controller.vnf.tools import InstanceError

# Workers mostly wait: for a tool, for the kernel, or for a program to get ready.
_WORKERS = 16

logger = logging.getLogger(__name__)


@dataclass(slots=True)
class _Wanted:
    """An instance that should run, and the last thing that `ensure` said about it."""

    spec: InstanceSpec
    function: Function
    instance: Instance
    backoff: Backoff = field(default_factory=Backoff)
    answer: InstancePorts | str = "it has not started yet"

    @property
    def built(self) -> bool:
        return self.instance.design == self.function.design

    def fail(self, cause: object) -> None:
        logger.warning("%r on %r: %s", self.spec.id.vnf, self.spec.id.node, cause)
        self.backoff.failed(str(cause), time.monotonic())


class NetnsRuntime:
    def __init__(self, state_dir: Path, nat_pool: NatPool) -> None:
        self._directory = state_dir.resolve() / "instances"
        self._pool = nat_pool
        self._names = Names(state_dir)
        self._cgroups = Cgroups.find()
        self._switch = OpenVSwitch()
        self._wanted: dict[InstanceId, _Wanted] = {}
        # A failing instance that is stopped and then wanted again does not start afresh.
        self._suspects: dict[InstanceId, _Wanted] = {}
        self._swept = False

    def ensure(self, specs: Collection[InstanceSpec]) -> Mapping[InstanceId, InstancePorts | str]:
        self._switch.refresh()
        before, self._wanted = self._wanted, {spec.id: self._track(spec) for spec in specs}
        wanted = list(self._wanted.values())
        self._dismiss([old for id_, old in before.items() if id_ not in self._wanted])
        if not self._swept:
            self._sweep()
        self._retire_dead(wanted)
        self._reconfigure([w for w in wanted if w.built and w.instance.policy != w.function.policy])
        self._start([w for w in wanted if not w.built and self._may_start(w)])
        self._attach([w for w in wanted if w.built and not self._is_attached(w)])
        for each in wanted:
            self._resize(each)
            each.answer = self._answer(each)
        if not wanted:
            self._switch.close()
        return {each.spec.id: each.answer for each in wanted}

    def broken(self) -> Mapping[InstanceId, str]:
        """Also names failed instances whose next try is due, with the cause that they had."""
        if self._wanted:
            self._switch.refresh()
        troubles = ((id_, self._trouble(each)) for id_, each in self._wanted.items())
        return {id_: trouble for id_, trouble in troubles if trouble}

    def owns_port(self, name: str) -> bool:
        return self._names.owns_port(name)

    def connections(self, instance: InstanceId) -> list[Connection]:
        each = self._wanted.get(instance)
        if each is None or not each.built or each.instance.fault():
            return []
        return conntrack.translated(each.instance.namespace)

    def _track(self, spec: InstanceSpec) -> _Wanted:
        known = self._wanted.get(spec.id) or self._suspects.pop(spec.id, None)
        if known is None:
            instance = self._instance(self._names.of(spec.id))
            known = _Wanted(spec, function_for(spec.definition, self._pool), instance)
            if known.built:
                known.backoff.started(time.monotonic())
        elif spec.definition is not known.spec.definition:
            function = function_for(spec.definition, self._pool)
            if (function.design, function.policy) != (known.function.design, known.function.policy):
                known.function, known.backoff = function, Backoff()
                if known.built:
                    known.backoff.started(time.monotonic())
        known.spec = spec
        return known

    def _instance(self, names: InstanceNames) -> Instance:
        return Instance(names, self._directory, self._cgroups)

    def _dismiss(self, unwanted: Sequence[_Wanted]) -> None:
        now = time.monotonic()
        for each in unwanted:
            each.backoff.stopped(now)
        self._suspects = {
            each.spec.id: each
            for each in (*self._suspects.values(), *unwanted)
            if each.backoff.worth_remembering(now)
        }
        self._remove([each.instance for each in unwanted], keep_logs=False)

    def _sweep(self) -> None:
        """Remove what an earlier controller left and nobody wants, even with its records lost."""
        self._swept = not self._switch.unreachable
        traces = {path.stem for path in self._directory.glob("*")}
        traces.update(namespaces.existing(), self._cgroups.existing())
        traces -= {each.instance.names.namespace for each in self._wanted.values()}
        orphans = map(self._names.of_namespace, filter(self._names.owns_namespace, traces))
        self._remove([self._instance(names) for names in orphans], keep_logs=False)

        ports = {*self._switch.layout.ports, *namespaces.existing_interfaces()}
        ports -= {port for each in self._wanted.values() for port in each.instance.names.ports}
        self._unplug([], list(filter(self.owns_port, ports)))

    def _retire_dead(self, wanted: Sequence[_Wanted]) -> None:
        dead = []
        for each in wanted:
            if each.built and (fault := each.instance.fault()):
                each.fail(fault)
                dead.append(each.instance)
        self._remove(dead, keep_logs=True)

    def _reconfigure(self, outdated: Sequence[_Wanted]) -> None:
        self._each_or_fail(outdated, lambda each: each.instance.configure(each.function))

    def _may_start(self, each: _Wanted) -> bool:
        return time.monotonic() >= each.backoff.retry_at and self._obstacle(each) is None

    def _start(self, missing: Sequence[_Wanted]) -> None:
        # A half-started instance, or one of another design, may hold the names.
        self._remove([each.instance for each in missing], keep_logs=True)
        refusal = "its network namespace was not created"
        try:
            namespaces.create([each.instance.names for each in missing])
        except InstanceError as error:
            refusal = str(error) if os.geteuid() == 0 else "only root can start VNF instances"
        created = set(namespaces.existing_interfaces()) if missing else set()

        def build(each: _Wanted) -> None:
            if not created.issuperset(each.instance.names.ports):
                raise InstanceError(refusal)
            each.instance.build(each.spec, each.function)
            each.backoff.started(time.monotonic())

        self._each_or_fail(missing, build)

    def _attach(self, loose: Sequence[_Wanted]) -> None:
        """Plug instances into their bridges. Their namespaces, and so their state, stay."""
        loose = [each for each in loose if self._may_start(each)]
        if not loose:
            return
        bridges = {
            port: self._switch.layout.bridges[each.spec.dpid][0]
            for each in loose
            for port in each.instance.names.ports
        }
        refusal = None
        try:
            self._switch.detach(bridges)
            self._switch.attach(bridges)
        except InstanceError as error:
            refusal = str(error)
        for each in loose:
            if not self._is_attached(each):
                ports = [self._switch.layout.ports.get(name) for name in each.instance.names.ports]
                cause = refusal or next((p.error for p in ports if p and p.error), "no port number")
                each.fail(f"the switch did not take its ports: {cause}")

    def _resize(self, each: _Wanted) -> None:
        try:
            if each.built:
                each.instance.resize(each.spec)
        except OSError as error:  # the next `ensure` tries again
            logger.warning("%s was not resized: %s", each.instance.names.namespace, error)

    def _each_or_fail(self, wanted: Sequence[_Wanted], action: Callable[[_Wanted], None]) -> None:
        """Act on all at once. One that fails is removed, rather than left as it should not be."""

        def attempt(each: _Wanted) -> Instance | None:
            try:
                action(each)
            except (InstanceError, OSError, ValueError) as error:
                each.fail(error)
                return each.instance
            return None

        if wanted:
            with ThreadPoolExecutor(_WORKERS) as pool:
                failed = list(filter(None, pool.map(attempt, wanted)))
            self._remove(failed, keep_logs=True)

    def _remove(self, instances: Sequence[Instance], *, keep_logs: bool) -> None:
        if not instances:
            return
        with ThreadPoolExecutor(_WORKERS) as pool:
            list(pool.map(lambda instance: instance.stop(keep_log=keep_logs), instances))
        self._unplug(
            [instance.names.namespace for instance in instances],
            [port for instance in instances for port in instance.names.ports],
        )

    def _unplug(self, names: Sequence[str], ports: Sequence[str]) -> None:
        try:
            self._switch.detach(ports)
        except InstanceError as error:
            logger.warning("ports of stopped instances stay on their bridges for now: %s", error)
            self._swept = False
        namespaces.delete(names, ports, self._names.interface_group)

    def _obstacle(self, each: _Wanted) -> str | None:
        """Why the instance has no bridge to attach to, if so."""
        bridges = self._switch.layout.bridges.get(each.spec.dpid, [])
        if self._switch.unreachable:
            return self._switch.unreachable
        if not bridges:
            return f"no bridge of the local Open vSwitch has datapath id {each.spec.dpid:016x}"
        if len(bridges) > 1:
            return f"bridges {' and '.join(sorted(bridges))} have the same datapath id"
        return None

    def _ports(self, each: _Wanted) -> InstancePorts | None:
        layout = self._switch.layout
        bridges = layout.bridges.get(each.spec.dpid, [])
        ports = (layout.ports.get(name) for name in each.instance.names.ports)
        numbers = [port.number for port in ports if port and port.number and port.bridge in bridges]
        return InstancePorts(*numbers) if len(numbers) == 2 else None

    def _is_attached(self, each: _Wanted) -> bool:
        return self._ports(each) is not None

    def _answer(self, each: _Wanted) -> InstancePorts | str:
        ports = self._ports(each) if each.built else None
        if ports and not each.backoff.on_probation(time.monotonic()):
            return ports
        return self._obstacle(each) or each.backoff.complaint

    def _trouble(self, each: _Wanted) -> str | None:
        """Why `ensure` has work to do on this instance, if it has."""
        if each.built and (fault := each.instance.fault()):
            return fault
        if isinstance(each.answer, InstancePorts):
            if self._ports(each) == each.answer:
                return None
            return self._obstacle(each) or "its port was removed from the switch"
        if each.built and self._is_attached(each):
            return None if each.backoff.on_probation(time.monotonic()) else each.answer
        return each.answer if self._may_start(each) else None
