"""The emulated network as plain values: every name, port number and address."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Literal

from chainloom.lab.errors import LabError

Datapath = Literal["kernel", "user"]
DelayMethod = Literal["netem", "relay"]

OPENFLOW_PORT = 6653  # on the lab's own loopback, so it is always free


@dataclass(frozen=True, slots=True)
class Switch:
    """`bridge` is the node's name where an interface can be called that, else s1, s2..."""

    node: str
    bridge: str
    dpid: int


@dataclass(frozen=True, slots=True)
class Port:
    switch: Switch
    number: int

    @property
    def interface(self) -> str:
        return f"{self.switch.bridge}-eth{self.number}"


@dataclass(frozen=True, slots=True)
class Cable:
    """A link between two switches, with its delay in each direction."""

    ends: tuple[Port, Port]
    delay_ns: int

    @property
    def interfaces(self) -> tuple[str, str]:
        return self.ends[0].interface, self.ends[1].interface


@dataclass(frozen=True, slots=True)
class HostSpec:
    """`label` is the host's name at the Mininet prompt."""

    name: str
    label: str
    port: Port
    mac: str
    address: IPv4Address
    address6: IPv6Address

    @property
    def interface(self) -> str:
        return f"{self.label}-eth0"


@dataclass(frozen=True, slots=True)
class Layout:
    switches: dict[str, Switch]
    cables: tuple[Cable, ...]
    hosts: dict[str, HostSpec]

    def switch(self, node: str) -> Switch:
        if node not in self.switches:
            raise LabError(f"the lab has no node {node!r}")
        return self.switches[node]

    def far_ends(self) -> dict[str, str]:
        """For each interface on a link, the node that it leads to."""
        pairs = (pair for cable in self.cables for pair in (cable.ends, cable.ends[::-1]))
        return {near.interface: far.switch.node for near, far in pairs}

    def cable(self, node: str, other: str) -> Cable:
        for cable in self.cables:
            if {end.switch.node for end in cable.ends} == {node, other}:
                return cable
        raise LabError(f"the lab has no link between {node!r} and {other!r}")
