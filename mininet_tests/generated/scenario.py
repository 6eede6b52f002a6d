"""A network with its chains, flows and faults. Nothing here runs anything."""

import json
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface
from itertools import permutations
from typing import Literal, NamedTuple

Protocol = Literal["tcp", "udp"]

BLACK_HOLE = "Hole"  # a user's VNF that forwards nothing
TRACKER = "Tracker"  # a firewall that tracks connections
SERVER_PORTS = range(5000, 6000)
NARROW_MTU = 1300
_KINDS_OF_PROBLEM = {
    "offload": "port",
    "mtu": "port",
    "black-hole": "vnf",
    "loop": "link",
    "full-subnet": "nat",
    "load": "link",
    "foreign-flow": "rules",
}


class Leg(NamedTuple):
    """An interface. One with no switch is on the wire between the gateway and its server."""

    switch: str | None
    address: IPv4Interface
    address6: IPv6Interface | None = None


class Route(NamedTuple):
    """With no `via`, the prefix is taken to be on the link."""

    prefix: str
    via: str | None


@dataclass(frozen=True)
class Machine:
    """A host, router or gateway. A `silent` one sends no IPv4 until it is asked or has a flow.

    A `narrow` gateway passes at most NARROW_MTU bytes on to the host behind it. A host with a
    `dhcp_server` has no IPv4 address, and is offered that of its leg.
    """

    name: str
    legs: tuple[Leg, ...]
    routes: tuple[Route, ...] = ()
    forwards: bool = False
    masquerades: bool = False
    behind: str | None = None
    silent: bool = True
    aliases: tuple[IPv4Interface, ...] = ()
    narrow: bool = False
    dhcp_server: str | None = None

    @property
    def switch(self) -> str | None:
        return self.legs[0].switch

    def address(self, version: int = 4) -> str:
        return str((self.legs[0].address if version == 4 else self.legs[0].address6).ip)

    def port(self, leg: int) -> str:
        """The switch's end of a leg."""
        return f"{self.legs[leg].switch}-{self.name}-{leg}"


class Link(NamedTuple):
    """`plain` is the kind of switch with no controller that stands in its middle."""

    one: str
    other: str
    mtu: int
    plain: Literal["ovs", "linux"] | None = None

    def port(self, switch: str) -> str:
        """Its interface on one of its two switches."""
        return f"{switch}-{'plain' if self.plain else self.far_end(switch)}"

    def far_end(self, switch: str) -> str:
        return self.other if switch == self.one else self.one


class Chain(NamedTuple):
    """An end is a switch, a host's address, or "via" a gateway's. No `protocol`: all traffic."""

    name: str
    source: str
    target: str
    vnfs: tuple[str, ...]
    protocol: Protocol | None = None
    ports: range = SERVER_PORTS

    def __str__(self) -> str:
        match = f"{self.protocol} {self.ports[0]}-{self.ports[-1]}" if self.protocol else "all"
        return f"{self.name}: {self.source} to {self.target}, {match}, {'-'.join(self.vnfs)}"


class Flow(NamedTuple):
    """No two flows of a scenario share a `port`, which tells them apart past a NAT."""

    client: Machine
    server: Machine
    protocol: Protocol
    port: int
    version: int = 4

    @property
    def routed(self) -> bool:
        """Whether the router stands between its ends."""
        subnets = {end.legs[0].address.network for end in (self.client, self.server)}
        return len(subnets) == 2 and not (self.server.behind or self.client.behind)

    @property
    def client_port(self) -> int:
        return self.port + 35_000

    def __str__(self) -> str:
        client, server = (
            f"{end.name} {end.address(self.version)} on {end.switch or end.behind}"
            for end in (self.client, self.server)
        )
        return f"{self.protocol} {self.port} from {client} to {server}"


class Load(NamedTuple):
    """Every link is limited to `mbps`, and a flow fills those on its way: UDP at twice the rate.

    The links' latency is `declared`, or else left for the controller to measure.
    """

    flow: Flow
    mbps: int
    declared: bool


class Move(NamedTuple):
    """An address goes from one host to another, while a client keeps asking at a UDP port of it.

    That happens once with the chains in place, and to a `spare` address with none.
    """

    client: Machine
    old: Machine
    new: Machine
    address: IPv4Interface
    spare: IPv4Interface
    port: int


class Fault(NamedTuple):
    """Something planted. One that is not `certain` need be reported only if it loses traffic."""

    cause: Literal["offload", "mtu", "black-hole", "loop", "full-subnet", "load", "foreign-flow"]
    subject: str
    certain: bool = True

    @property
    def kind(self) -> str:
        """The kind of problem that fits it."""
        return _KINDS_OF_PROBLEM[self.cause]


@dataclass(frozen=True)
class Scenario:
    """`delays` are the switches in the order of connecting, each with the seconds before it.

    The hosts are compared with those on plain switches before the chains are pushed if
    `compared_first`, and otherwise once the chains are deleted, so that silent hosts stay unknown.
    Someone else's flows take the packets for `foreign_flow_to` straight to that host.
    """

    seed: int
    shape: str
    mtu: int
    delays: dict[str, float]
    controller_first: bool
    links: tuple[Link, ...]
    machines: dict[str, Machine]
    chains: tuple[Chain, ...]
    pinned: dict[str, str]  # the only switch where a VNF may run
    denied_ports: tuple[int, ...]
    flows: tuple[Flow, ...]
    faults: tuple[Fault, ...]
    compared_first: bool = False
    load: Load | None = None
    move: Move | None = None
    foreign_flow_to: Machine | None = None

    @property
    def switches(self) -> list[str]:
        return sorted(self.delays)

    @property
    def hosts(self) -> list[Machine]:
        """The machines that have an IPv4 address, and forward nothing."""
        return [m for m in self.machines.values() if not (m.forwards or m.dhcp_server)]

    @property
    def has_unlinked_lans(self) -> bool:
        return len(self.ways_to(self.switches[0])) < len(self.switches) - 1

    def ways_to(self, root: str) -> dict[str, Link]:
        """A spanning tree of a switch's LAN: each other switch's link towards it."""
        ways, reached = {}, [root]
        for switch in reached:
            for link in self.links:
                if switch in link[:2] and (far := link.far_end(switch)) not in reached:
                    ways[far] = link
                    reached.append(far)
        return ways

    def pairs(self) -> list[tuple[Machine, Machine]]:
        """Clients on a switch, and the servers that Linux would connect them to."""

        def connects(client: Machine, server: Machine) -> bool:
            if server.behind:
                gateway = self.machines[server.behind]
                return any(route.via == gateway.address() for route in client.routes)
            if client.legs[0].address.network == server.legs[0].address.network:
                return True
            router = self.machines.get("r")
            legs = {str(leg.address.ip) for leg in router.legs} if router else set()
            return all(any(route.via in legs for route in end.routes) for end in (client, server))

        return [(c, s) for c, s in permutations(self.hosts, 2) if not c.behind and connects(c, s)]

    def link_local(self, machine: Machine) -> str:
        """The link-local address that a machine's first leg is given."""
        return f"fe80::{list(self.machines).index(machine.name) + 1}"

    def served(self) -> str:
        """The file that `serve` follows: a `command` is refused over the API."""
        if not any(BLACK_HOLE in chain.vnfs for chain in self.chains):
            return ""
        hole = {"cores_per_user": 0.1, "command": ["sleep", "infinity"]}
        return json.dumps({"vnfs": {BLACK_HOLE: hole}})

    def pushed(self) -> str:
        """The definitions that are applied. A chain with a match outranks one without."""
        vnfs = {vnf: {"nodes": [switch]} for vnf, switch in self.pinned.items()}
        vnfs.setdefault("FW", {})["deny"] = [
            {"protocol": protocol, "dst_port": port}
            for port in self.denied_ports
            for protocol in ("tcp", "udp")
        ]
        if any(TRACKER in chain.vnfs for chain in self.chains):
            vnfs[TRACKER] = {"kind": "firewall", "track_connections": True, "cores_per_user": 0.01}
        chains = []
        for name, source, target, visits, protocol, ports in self.chains:
            entry = {"name": name, "from": source, "to": target, "vnfs": visits}
            if protocol:
                match = {"protocol": protocol, "dst_port": f"{ports[0]}-{ports[-1]}"}
                entry |= {"match": match, "priority": 1}
            chains.append(entry | {"users": 1, "max_latency": "5s"})
        declared = self.links if self.load and self.load.declared else ()
        links = [{"between": link[:2], "latency": "0.1ms"} for link in declared]
        return json.dumps({"vnfs": vnfs, "chains": chains, "links": links})

    def features(self) -> str:
        """What sets it apart, in a line."""
        machines = self.machines.values()
        legs = [leg for machine in machines for leg in machine.legs if leg.switch]
        words = [
            f"{self.shape}{len(self.delays)}",
            *sorted({str(leg.address.network) for leg in legs}),
            "ipv6" * any(leg.address6 for leg in legs),
            *(
                "router" if m.legs[1].switch else "masquerade" if m.masquerades else "gateway"
                for m in machines
                if m.forwards
            ),
            *(f"plain-{link.plain}" for link in self.links if link.plain),
            f"mtu{self.mtu}" * (self.mtu != 1500),
            "controller-last" * (not self.controller_first),
            "late-switch" * any(self.delays.values()),
            "nat" * any("NAT" in chain.vnfs for chain in self.chains),
            "via" * any(chain.target.startswith("via ") for chain in self.chains),
            "tracker" * any(TRACKER in chain.vnfs for chain in self.chains),
            "unlinked-lans" * self.has_unlinked_lans,
            "dhcp" * any(machine.dhcp_server for machine in machines),
            "narrow-hop" * any(machine.narrow for machine in machines),
            "moving-address" * bool(self.move),
            "compared-first" * self.compared_first,
            *(f"fault:{fault.cause}{'?' * (not fault.certain)}" for fault in self.faults),
        ]
        return " ".join(filter(None, words))

    def describe(self) -> str:
        """All of it, for whoever debugs a seed."""
        lines = [f"seed {self.seed}: {self.features()}", f"connecting: {self.delays}"]
        for machine in self.machines.values():
            legs = [" ".join(str(part) for part in leg if part) for leg in machine.legs]
            routes = [f"{prefix} via {via or 'the link'}" for prefix, via in machine.routes]
            notes = [*legs, *routes, *map(str, machine.aliases), *["silent"] * machine.silent]
            lines.append(f"{machine.name}: {', '.join(notes)}")
        lines += map(str, (*self.links, *self.chains, *self.flows, *self.faults))
        if load := self.load:
            lines.append(f"links of {load.mbps} Mbit/s are filled by {load.flow}")
        if move := self.move:
            lines.append(f"{move.address} moves from {move.old.name} to {move.new.name}")
        return "\n".join([*lines, self.served(), self.pushed()])
