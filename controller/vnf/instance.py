"""One instance's namespace and what runs in it."""

import time
from pathlib import Path

from controller.values.instances import InstanceSpec
from controller.vnf import interfaces
from controller.vnf.cgroups import Cgroups
from controller.vnf.functions import Function
from controller.vnf.names import InstanceNames
from controller.vnf.namespaces import Namespace
from controller.vnf.netfilter import conntrack
from controller.vnf.program import Program
from controller.vnf.records import Files, Record, boot_id
from controller.vnf.tools import InstanceError

_CARRIER_SECONDS = 3.0


class Instance:
    """Picks up whatever an earlier controller recorded under these names."""

    def __init__(self, names: InstanceNames, directory: Path, cgroups: Cgroups) -> None:
        self.names = names
        self.namespace = Namespace(names.namespace)
        self._cgroups = cgroups
        self._files = Files(directory, names.namespace)
        self._program = Program(names, self._files, cgroups)
        self._record = self._files.load()
        self._nanocores: int | None = None
        self._slots: frozenset[int] = frozenset()

    @property
    def design(self) -> list[str] | None:
        """What it was built as; None unless the building was completed."""
        return self._record.design if self._record else None

    @property
    def policy(self) -> list[str] | None:
        return self._record.policy if self._record else None

    def fault(self) -> str | None:
        """Why a built instance no longer works, if so."""
        assert self._record
        if self.namespace.inode() != self._record.namespace_inode:
            return "its network namespace was deleted"
        if self._record.keeper:
            self._program.trim_log()
            if ending := self._program.fault(self._record.keeper):
                return ending
        return interfaces.link_fault(self.names.ports)

    def build(self, spec: InstanceSpec, function: Function) -> None:
        """Turn a new, empty namespace into the instance."""
        self._record = record = Record(boot_id=boot_id(), namespace_inode=self.namespace.inode())
        self._files.save(record)
        for port in self.names.ports:
            interfaces.silence(port)
            interfaces.bring_up(port)
        function.build(self.namespace)
        self._await_carrier()
        if argv := spec.definition.command:
            variables = {"CHAINLOOM_VNF": spec.id.vnf, "CHAINLOOM_NODE": spec.id.node}
            self._program.start(argv, spec.definition.directory, variables, record)
        if fault := self.fault():
            raise InstanceError(fault)
        record.design, record.policy = function.design, function.policy
        self._files.save(record)

    def configure(self, function: Function) -> None:
        assert self._record
        self._record.policy = None
        self._files.save(self._record)
        function.configure(self.namespace)
        self._record.policy = function.policy
        self._files.save(self._record)

    def resize(self, spec: InstanceSpec) -> None:
        if spec.definition.command and spec.nanocores != self._nanocores:
            self._cgroups.limit(self.names.namespace, spec.nanocores)
        # A slot's next chain must not inherit the connections of its last.
        if released := self._slots - spec.nat_slots:
            conntrack.forget(self.namespace, released)
        self._nanocores, self._slots = spec.nanocores, spec.nat_slots

    def stop(self, *, keep_log: bool) -> None:
        """End the program, if any, and forget the instance. The caller deletes the namespace."""
        self._program.stop(self._record)
        self._files.remove(keep_log=keep_log)
        self._record, self._nanocores, self._slots = None, None, frozenset()

    def _await_carrier(self) -> None:
        """The kernel starts a link's queues a moment after both its ends are up."""
        deadline = time.monotonic() + _CARRIER_SECONDS
        while interfaces.link_fault(self.names.ports) and time.monotonic() < deadline:
            time.sleep(0.002)
