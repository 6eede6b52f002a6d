"""What discovery has found wrong with hosts, foreign switches and NAT addresses, as problems."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from controller.discovery.drops import Drop
from controller.discovery.explorer import Explorer
from controller.discovery.loans import Shortage
from controller.discovery.segments import Segment
from controller.discovery.topology import Topology
from controller.planning.deployment import Deployment
from controller.status import ProblemStatus
from controller.telemetry.counters import NO_CHAIN_TRAFFIC, TrafficTotals
from controller.values.network import End

_DROPS = {
    "vlan": (
        "{mac} tags them for VLAN {detail}",
        "give the host its address on an untagged interface; the VLAN tag is used for path labels",
    ),
    "address": (
        "{mac} uses {detail}, which another MAC answers for",
        "give each interface its own address. If both are one machine's, have each address leave "
        "by its own interface: sysctl net.ipv4.conf.all.arp_ignore=1 and arp_announce=2",
    ),
    "lan": (
        "{mac} uses {detail}, which a host on another LAN has",
        "give each LAN its own subnet, or its own controller: an address can be only one host's, "
        "even where no link joins the switches",
    ),
    "pool": (
        "{mac} uses {detail}, which a NAT or a proxy has",
        "give the host another address, or serve with a --nat-pool that no host is in",
    ),
    "mac": (
        "the MAC {mac} is also that of a host that answers at another port",
        "give each interface its own MAC, or remove what joins the two ports",
    ),
    "full": (
        "{mac} is one host more than a port may have",
        "spread the hosts over more ports",
    ),
    "link": (
        "the host {detail} is on a switch with no controller, which is in use as a link",
        "point that switch at the controller, or move the host to one of ours",
    ),
}


class Findings:
    """Words the explorer's findings. With none, and no gateway, that costs next to nothing."""

    def __init__(self, topology: Topology, explorer: Explorer) -> None:
        self._topology, self._explorer = topology, explorer
        self._traps: tuple[Deployment | None, list[ProblemStatus]] = None, []

    def problems(
        self, deployment: Deployment, traffic: TrafficTotals, now: float
    ) -> Iterator[ProblemStatus]:
        """All that is wrong now."""
        explorer = self._explorer
        for drop in explorer.drops.lasting(now):
            yield self._dropped(drop, deployment)
        for segment in explorer.links.segments.troubled(now):
            yield self._foreign_switch(segment, deployment)
        for name, shortage in explorer.lender.shortages.items():
            forward, reply, _ = traffic.chains.get(name, NO_CHAIN_TRAFFIC)
            # A server that answers no ping may yet answer the pool, as the replies would show.
            if shortage.subnet or (forward.packets and not reply.packets):
                yield _no_address(shortage)
        if self._traps[0] is not deployment:
            self._traps = deployment, list(_gateway_traps(deployment))
        yield from self._traps[1]

    def _dropped(self, drop: Drop, deployment: Deployment) -> ProblemStatus:
        port, (cause, remedy) = self._port(drop.end, deployment), _DROPS[drop.cause]
        why = cause.format(mac=drop.mac, detail=drop.detail)
        message = f"{drop.frames:,} frames were dropped at {port}: {why}"
        return ProblemStatus("host", f"{port} ({drop.cause})", message, remedy)

    def _foreign_switch(self, segment: Segment, deployment: Deployment) -> ProblemStatus:
        ports = [self._port(end, deployment) for end in segment.ends]
        blocked = [p for p, end in zip(ports, segment.ends, strict=True) if end not in segment.used]
        if not segment.splits:
            why = "it would close a loop"
        elif len(segment.used) == 1:
            why = "it has hosts, so it cannot be a link, and the network is split there"
        else:
            why = "it can link only two switches, and the network is split there"
        return ProblemStatus(
            "link",
            ports[0],
            f"a switch with no controller joins {' and '.join(ports)}; {why}. "
            f"Blocked: {', '.join(blocked)}",
            "point that switch at the controller, or unplug it from the blocked ports",
        )

    def _port(self, end: End, deployment: Deployment) -> str:
        switch = self._topology.switches.get(end.dpid)
        name = deployment.view.names.get(end.dpid) or (switch.name if switch else f"{end.dpid:x}")
        return f"port {end.port} of {name}"


@lru_cache(maxsize=4096)
def _no_address(shortage: Shortage) -> ProblemStatus:
    chain, server, subnet = shortage
    why = f"{subnet} has no free address to borrow"
    if subnet is None:
        why = "it answers no ping from the pool, and its subnet is full or it answers none at all"
    return ProblemStatus(
        "nat",
        chain,
        f"chain {chain} has no NAT address that {server} is known to answer: {why}",
        f"give {server} a route to the NAT pool, or serve with a --nat-pool that it can answer",
    )


def _gateway_traps(deployment: Deployment) -> Iterator[ProblemStatus]:
    """Chains that end at or near a gateway, and do not take its traffic as was likely meant."""
    hosts = deployment.view.fabric.hosts
    used = {mac for host in hosts for mac in host.gateways}
    gateways = [h for h in hosts if h.mac in used and (h.leads_beyond or h.is_router)]
    addresses = {address for host in gateways for address in host.addresses}
    ways_out = Counter(host.dpid for host in gateways if host.leads_beyond)
    used_by_routers = {mac for host in hosts if host.is_router for mac in host.gateways}
    second = {host.dpid for host in gateways if host.leads_beyond and host.mac in used_by_routers}
    for name, (demand, *_) in deployment.chains.items() if gateways else ():
        target, has_dst = demand.target, demand.definition.match.dst is not None
        has_nat = not demand.nats.isdisjoint(demand.chain.vnfs)
        if target.address in addresses and not has_dst:
            what = f"ends at {target.address}, which is a gateway: it takes the packets for that "
            what += "very address, and none that pass through"
            remedy = f"write `to: via {target.address}` for those, or add `dst: {target.address}` "
            remedy += "to its match if the gateway itself is meant"
        elif target.is_node and target.dpid in second and not has_dst:
            what = "ends at a gateway that is reached through another router: packets for other "
            what += "networks are classified before and after that router, and may skip the chain"
            remedy = (
                "write `to: via ADDRESS` with the hosts' own gateway, or add a `dst` to its match"
            )
        elif target.is_node and has_nat and ways_out[target.dpid or 0] > 1:
            what = "has a NAT, and ends at a switch with several gateways: all that is for other "
            what += "networks goes to the one that most hosts use"
            remedy = "write a chain with `to: via ADDRESS` for each gateway"
        else:
            continue
        yield ProblemStatus("host", name, f"chain {name} {what}", remedy)
