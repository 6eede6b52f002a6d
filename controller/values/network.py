"""The network as the compiler sees it: datapath ids and ports, with no names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

Address = IPv4Address | IPv6Address
Path = tuple[int, ...]


class Switch(NamedTuple):
    """Ports of working links, and ports where hosts may be."""

    link_ports: tuple[int, ...] = ()
    edge_ports: tuple[int, ...] = ()
    has_meters: bool = True


class Adjacency(NamedTuple):
    """One direction of a working link: the port it leaves by, and its latency."""

    port: int
    latency_ns: int


class Host(NamedTuple):
    mac: str
    dpid: int
    port: int
    addresses: tuple[Address, ...] = ()


@dataclass(frozen=True, slots=True)
class Fabric:
    switches: Mapping[int, Switch] = field(default_factory=dict)
    adjacencies: Mapping[tuple[int, int], Adjacency] = field(default_factory=dict)
    hosts: tuple[Host, ...] = ()


class End(NamedTuple):
    dpid: int
    port: int


class Port(NamedTuple):
    number: int
    name: str
    mac: str
    up: bool


@dataclass(frozen=True, slots=True)
class FrameReceived:
    dpid: int
    port: int
    data: bytes
    time: float
