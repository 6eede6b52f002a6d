"""What the controller asks of a VNF runtime."""

from collections.abc import Collection, Mapping
from typing import Protocol

from controller.values.instances import Connection, InstanceId, InstancePorts, InstanceSpec


class Runtime(Protocol):
    """Only the controller's owner thread calls these methods."""

    def ensure(self, specs: Collection[InstanceSpec]) -> Mapping[InstanceId, InstancePorts | str]:
        """Make exactly these instances run, and give each one's ports or the cause of failure.

        Starts what is missing, adopts what an earlier controller left running, resizes and
        reconfigures in place without losing a packet, restarts what died, and stops the rest.
        When nothing but sizes and slots changed it returns within a few milliseconds.
        """

    def broken(self) -> Mapping[InstanceId, str]:
        """The instances that died since `ensure`, with the cause. Cheap enough to poll."""

    def owns_port(self, name: str) -> bool:
        """Whether a switch port of this name belongs to an instance, now or once it starts."""

    def connections(self, instance: InstanceId) -> list[Connection]:
        """The connections that a NAT instance tracks."""
