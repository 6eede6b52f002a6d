"""Making instances' namespaces and plugging them into their bridges, many at a time."""

import logging
import os
from collections.abc import Sequence

from controller.values.instances import InstancePorts
from controller.vnf import namespaces
from controller.vnf.batching import Batcher
from controller.vnf.names import InstanceNames
from controller.vnf.ovs import OpenVSwitch
from controller.vnf.tools import InstanceError

logger = logging.getLogger(__name__)


class Wiring:
    """Connects instances to the local switch. Threads that call it together share one tool run.

    `create`, `attach` and `delete` wait; the rest only read what is known of the switch.
    `left_ports` is set when the ports of a deleted instance had to stay on their bridge.
    """

    def __init__(self, interface_group: int) -> None:
        self.switch = OpenVSwitch()
        self.left_ports = False
        self._interface_group = interface_group
        self._creating = Batcher(namespaces.create)
        self._attaching = Batcher(self._attach_all)
        # Two queues, so that a repair does not wait behind a crowd that is being stopped.
        self._replacing = Batcher(self._delete_all)
        self._leaving = Batcher(self._delete_all)

    def create(self, names: InstanceNames) -> None:
        """Make an empty namespace with its two links."""
        try:
            self._creating.run(names)
        except InstanceError as error:  # which may concern another one of the batch
            if os.geteuid() != 0:
                raise InstanceError("only root can start VNF instances") from error
            if not set(names.ports).issubset(namespaces.existing_interfaces()):
                raise

    def attach(self, names: InstanceNames, dpid: int) -> None:
        """Plug an instance into a bridge. Its namespace, and so its state, stays."""
        refusal = None
        try:
            self._attaching.run((names, self.bridge(dpid)))
        except InstanceError as error:
            refusal = str(error)
        if self.ports(names, dpid) is None:
            ports = map(self.switch.layout.ports.get, names.ports)
            cause = refusal or next((p.error for p in ports if p and p.error), "no port number")
            raise InstanceError(f"the switch did not take its ports: {cause}")

    def delete(self, names: InstanceNames, *, for_good: bool) -> None:
        """Remove whatever there is of an instance's ports, links and namespace."""
        (self._leaving if for_good else self._replacing).run(names)

    def ports(self, names: InstanceNames, dpid: int) -> InstancePorts | None:
        """An instance's port numbers, if it is attached to the bridge with this datapath id."""
        layout = self.switch.layout
        bridges = layout.bridges.get(dpid, [])
        ports = map(layout.ports.get, names.ports)
        numbers = [port.number for port in ports if port and port.number and port.bridge in bridges]
        return InstancePorts(*numbers) if len(numbers) == 2 else None

    def bridge(self, dpid: int) -> str:
        """The bridge to attach to. Raises InstanceError, with the reason, if there is none."""
        bridges = self.switch.layout.bridges.get(dpid, [])
        if unreachable := self.switch.unreachable:
            raise InstanceError(unreachable)
        if not bridges:
            raise InstanceError(f"no bridge of the local Open vSwitch has datapath id {dpid:016x}")
        if len(bridges) > 1:
            both = " and ".join(sorted(bridges))
            raise InstanceError(f"bridges {both} have the same datapath id")
        return bridges[0]

    def _attach_all(self, batch: Sequence[tuple[InstanceNames, str]]) -> None:
        bridges = {port: bridge for names, bridge in batch for port in names.ports}
        self.switch.detach(bridges)
        self.switch.attach(bridges)

    def _delete_all(self, batch: Sequence[InstanceNames]) -> None:
        ports = [port for names in batch for port in names.ports]
        try:
            self.switch.detach(ports)
        except InstanceError as error:
            logger.warning("ports of stopped instances stay on their bridges for now: %s", error)
            self.left_ports = True
        namespaces.delete([names.namespace for names in batch], ports, self._interface_group)
