"""The network by datapath ids and port numbers, with no names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

Address = IPv4Address | IPv6Address
Path = tuple[int, ...]

MAX_METER = 59_999  # the highest id that we use: a switch with more counts as having this many
NO_MAC = "00:00:00:00:00:00"  # of a port whose interface the switch cannot see


def is_routable(address: Address) -> bool:
    """Whether a router may pass on packets for this address."""
    return address.version == 4 or not address.is_link_local


def shared_bits(one: Address, other: Address) -> int:
    """How many leading bits two addresses have in common: none if their IP versions differ."""
    if one.version != other.version:
        return 0
    return one.max_prefixlen - (int(one) ^ int(other)).bit_length()


class Switch(NamedTuple):
    """Ports of working links, ports where hosts may be, and the highest meter id or 0."""

    link_ports: tuple[int, ...] = ()
    edge_ports: tuple[int, ...] = ()
    max_meter: int = MAX_METER


class Adjacency(NamedTuple):
    """One direction of a working link: the port it leaves by, and its latency.

    A `bridged` one leads through a switch that is not ours.
    """

    port: int
    latency_ns: int
    bridged: bool = False


class Host(NamedTuple):
    """An interface at an edge port, with the addresses that it has answered for.

    `gateways` are the MACs that it hands packets for other addresses to. The addresses in `routed`
    have been sent packets that way. `forwards` is None until it has sent another host's packet,
    and then says whether it proved to be a router. A gateway `leads_beyond` our switches if it was
    handed a packet for an address that none of our hosts has.
    """

    mac: str
    dpid: int
    port: int
    addresses: tuple[Address, ...] = ()
    gateways: tuple[str, ...] = ()
    routed: frozenset[Address] = frozenset()
    forwards: bool | None = None
    leads_beyond: bool = False

    @property
    def routable(self) -> tuple[Address, ...]:
        """Its addresses but for the link-local ones of IPv6, which every interface has."""
        return tuple(filter(is_routable, self.addresses))

    @property
    def is_router(self) -> bool:
        """Whether it is known to pass on other hosts' packets."""
        return self.forwards is True

    @property
    def end(self) -> "End":
        """The port that it is at."""
        return End(self.dpid, self.port)


@dataclass(frozen=True, slots=True)
class Fabric:
    """The usable switches, the working links by their two switches, and the hosts."""

    switches: Mapping[int, Switch] = field(default_factory=dict)
    adjacencies: Mapping[tuple[int, int], Adjacency] = field(default_factory=dict)
    hosts: tuple[Host, ...] = ()


class End(NamedTuple):
    """A port of a switch: one end of a cable."""

    dpid: int
    port: int


class BfdLink(NamedTuple):
    """A link that is to run BFD. A link that lately `was_full` needs the slow timers."""

    ends: tuple[End, End]
    was_full: bool = False


class Port(NamedTuple):
    """A port, as its switch describes it."""

    number: int
    name: str
    mac: str
    up: bool


@dataclass(frozen=True, slots=True)
class FrameReceived:
    """A frame that a switch passed to the controller, and when it arrived."""

    dpid: int
    port: int
    data: bytes
    time: float
