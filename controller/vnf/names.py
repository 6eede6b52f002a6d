"""What an instance's namespace, ports and cgroup are called.

Each name holds a hash of the state directory, so a controller recognises its own leftovers
and nobody else's. Of a user's text, only letters and digits get into a name.
"""

import base64
import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from controller.values.instances import InstanceId

# The two interfaces, as seen from within an instance.
INSIDE = "inside"
OUTSIDE = "outside"
COPIES = "copies"  # a third, on which a tap's copies of both directions arrive

_ANY_PORT = re.compile("cl[a-z2-7]{12}[io]")


@dataclass(frozen=True, slots=True)
class InstanceNames:
    """What one instance's parts are called.

    `namespace` also names its cgroup and files. The ports are the switch's ends of its links.
    """

    namespace: str
    inside_port: str
    outside_port: str

    @property
    def ports(self) -> tuple[str, str]:
        """Inside, then outside."""
        return self.inside_port, self.outside_port


class Names:
    """The names of one controller. Linux allows an interface 15 characters."""

    def __init__(self, state_dir: Path) -> None:
        self._owner = _digest(str(state_dir.resolve()), 5)
        self._port = re.compile(f"cl{self._owner}[a-z2-7]{{7}}[io]")
        self._namespace = re.compile(f"chainloom-{self._owner}-[A-Za-z0-9_-]*-[a-z2-7]{{7}}")
        self.bfd_owner = f"chainloom-{self._owner}"
        self.relay_address = f"\0chainloom-{self._owner}-relay"
        # Interfaces in one group can be deleted together.
        self.interface_group = 2**30 + int(self._owner, 36)

    def of(self, instance: InstanceId) -> InstanceNames:
        """The names of an instance, which are the same in every release."""
        label = "-".join(re.sub("[^A-Za-z0-9]", "_", part)[:24] for part in instance)
        key = _digest(f"{len(instance.vnf)}:{instance.vnf}{instance.node}", 7)
        return self.of_namespace(f"chainloom-{self._owner}-{label}-{key}")

    def of_namespace(self, namespace: str) -> InstanceNames:
        """The names that go with one of this controller's namespaces."""
        stem = f"cl{self._owner}{namespace.rpartition('-')[2]}"
        return InstanceNames(namespace, stem + "i", stem + "o")

    def of_port(self, port: str) -> InstanceNames:
        """The names that go with a stray port. Its namespace's label cannot be told from it."""
        return self.of_namespace(f"chainloom-{self._owner}--{port[-8:-1]}")

    def owns_port(self, name: str) -> bool:
        """Whether an instance of this controller would have a port of this name."""
        return self._port.fullmatch(name) is not None

    def owns_namespace(self, name: str) -> bool:
        """Whether an instance of this controller would have a namespace of this name."""
        return self._namespace.fullmatch(name) is not None


def cell_name(namespace: str, slot: int) -> str:
    """The namespace of one of an instance's cells."""
    return f"{namespace}.{slot}"


def slot_of_cell(namespace: str, name: str) -> int | None:
    """The slot, if `name` is that of one of this instance's cells."""
    hub, _, slot = name.partition(".")
    return int(slot) if hub == namespace and slot.isdecimal() else None


def relay_tap(port: str) -> str:
    """The TAP device in which the frames for an instance's port are turned aside to wait."""
    return "cw" + port.removeprefix("cl")


def is_instance_port(name: str) -> bool:
    """Whether an instance of any controller could have a port of this name."""
    return _ANY_PORT.fullmatch(name) is not None


def _digest(text: str, length: int) -> str:
    hashed = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
    return base64.b32encode(hashed).decode().lower()[:length]
