"""Named network namespaces, each joined to the controller's by two veth pairs.

The name is a mount under /run/netns, which keeps a namespace alive with no process in it.
One `ip` process makes or deletes a whole batch, outside the interpreter. `pyroute2` would work
inside it, at 0.8 ms for even the query of a link, and takes 0.14 s and 9 MB to import.
"""

import ctypes
import os
import secrets
import socket
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from controller.vnf import tools
from controller.vnf.names import INSIDE, OUTSIDE, InstanceNames

_DIRECTORY = Path("/run/netns")
_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


@dataclass(frozen=True, slots=True)
class Namespace:
    """A named network namespace, which may or may not exist, and ways to act inside it."""

    name: str

    @property
    def path(self) -> str:
        """The file that stands for it."""
        return f"{_DIRECTORY}/{self.name}"

    def inode(self) -> int | None:
        """What tells this namespace from another of the same name; None if there is none."""
        try:
            return os.stat(self.path).st_ino
        except OSError:
            return None

    def processes(self) -> set[int]:
        """The ids of those that are in it."""
        inode, found = self.inode(), set()
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with suppress(OSError):
                if os.stat(f"/proc/{pid}/ns/net").st_ino == inode:
                    found.add(int(pid))
        return found

    def entered(self) -> AbstractContextManager[None]:
        """Move the calling thread in, as the function `entered` does."""
        return entered(self.path)

    def ip(self, *commands: str, version: int = 4) -> None:
        """Run `ip` commands inside, for this version of IP. The first that fails ends them."""
        self._run(["ip", f"-{version}", "-batch", "-"], "\n".join(commands) + "\n")

    def tc(self, *commands: str) -> None:
        """Run `tc` commands inside. The first that fails ends them."""
        self._run(["tc", "-batch", "-"], "\n".join(commands) + "\n")

    def nft(self, script: str) -> None:
        """Apply an nftables script, as one transaction."""
        self._run(["nft", "-f", "-"], script)

    def _run(self, argv: list[str], script: str) -> None:
        tools.run(argv, script, launcher=["nsenter", f"--net={self.path}"])


@contextmanager
def entered(path: str) -> Iterator[None]:
    """Move the calling thread into this file's namespace. Sockets opened meanwhile stay in it."""
    with open("/proc/thread-self/ns/net", "rb") as home, open(path, "rb") as target:
        _join(target.fileno())
        try:
            yield
        finally:
            _join(home.fileno())


def _join(descriptor: int) -> None:
    if _libc.setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def unshare() -> None:
    """Move the calling thread, for the rest of its life, into a new and nameless namespace."""
    if _libc.unshare(_CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def existing() -> list[str]:
    """The named namespaces of the machine, whoever made them."""
    return os.listdir(_DIRECTORY) if _DIRECTORY.is_dir() else []


def existing_interfaces() -> list[str]:
    """The interfaces in the controller's own namespace."""
    return [name for _, name in socket.if_nameindex()]


def create(instances: Collection[InstanceNames]) -> None:
    """Make the namespaces and their interfaces, all still down."""
    commands = [f"netns add {names.namespace}" for names in instances]
    # A bridge takes the lowest MAC of its ports as its own. A new MAC would change the bridge's
    # identity in a spanning tree, and any datapath id that was not set. So ports get high MACs.
    commands += [
        f"link add {port} address fe:{secrets.token_bytes(5).hex(':')} type veth"
        f" peer name {side} netns {names.namespace}"
        for names in instances
        for port, side in zip(names.ports, (INSIDE, OUTSIDE), strict=True)
    ]
    tools.ip(commands)


def delete(namespaces: Collection[str], ports: Collection[str], group: int) -> None:
    """Delete whichever of these exist.

    A namespace dies in the background, so its ports go first, to free their names. As a
    group they cost the kernel one wait, not one each.
    """
    present = set(ports).intersection(existing_interfaces())
    commands = [f"link set {port} group {group}" for port in present]
    if present:
        commands.append(f"link delete group {group}")
    commands += [f"netns delete {name}" for name in set(namespaces).intersection(existing())]
    # A port may vanish meanwhile. One that stays is reported when its name is needed again.
    with suppress(tools.InstanceError):
        tools.ip(commands)
