"""What becomes of a traced packet where the switches' rules end: in hosts, routers and VNFs."""

from collections.abc import Sequence
from ipaddress import ip_address

from controller.rules.flows import ICMP, ICMPV6, PORT_PROTOCOLS
from controller.rules.interpreter import Packet
from controller.rules.tags import ServiceTag
from controller.values.network import Address, Host, shared_bits
from controller.vnf.functions.firewall import replies_to
from placement.definitions import Match, VnfDefinition

_USUAL_PREFIX = {4: 24, 6: 64}


def next_hop(
    hosts: Sequence[Host], sender: Host, source: Address, destination: Address
) -> tuple[Host | None, str | None]:
    """Whom a host hands a packet to, as far as its traffic has shown, and any doubt about that."""
    owner = owner_of(hosts, destination)
    gateways = [host for mac in sender.gateways for host in hosts if host.mac == mac]
    # A gateway is on the sender's link, and so is whatever is nearer than it.
    on_link = min(filter(None, (nearness(each, source) for each in gateways)), default=None)
    if owner and shared_bits(source, destination) >= (on_link or _USUAL_PREFIX[source.version]):
        return owner, None
    if gateways and (owner is None or destination in owner.routed):
        choice = f"which of its gateways {source} uses" if len(gateways) > 1 else None
        return gateways[-1], choice
    return owner, f"whether {source} has a route to {destination}, and through which gateway"


def owner_of(hosts: Sequence[Host], address: Address) -> Host | None:
    """The host that has answered for an address."""
    return next((host for host in hosts if address in host.addresses), None)


def nearness(host: Host, address: Address) -> int:
    """The most leading bits that an address shares with one of a host's."""
    return max((shared_bits(each, address) for each in host.routable), default=0)


def is_denied(vnf: VnfDefinition, packet: Packet, version: int) -> bool:
    """Whether a built-in firewall drops the packet."""
    if vnf.kind != "firewall":
        return False
    if any(_fits(match, packet, version) for match in vnf.deny):
        return True
    if vnf.allow is None:
        return False
    allow = map(replies_to, vnf.allow) if _is_reply(packet) else vnf.allow
    return not any(_fits(match, packet, version) for match in allow)


def doubt_about(name: str, vnf: VnfDefinition) -> str | None:
    """What cannot be known of a VNF's treatment of a packet, if anything."""
    if vnf.attachment == "tap":
        return None
    if vnf.attachment == "proxy":
        return f"whether the proxy {name} takes it, and which server it then connects to"
    if not vnf.is_built_in:
        return f"what {name}, a program of your own, does with it"
    if vnf.track_connections:
        return f"which connections {name} has let out: from outside it passes only their replies"
    return f"whether its payload has a signature that {name} drops" if vnf.signatures else None


def _is_reply(packet: Packet) -> bool:
    tag = ServiceTag.from_mac(str(packet["eth_src"]))
    return tag is not None and tag.reply


def _fits(match: Match, packet: Packet, version: int) -> bool:
    protocol = ICMPV6 if (match.protocol, version) == (ICMP, 6) else match.protocol
    wanted = (
        (match.ip_version, version),
        (protocol, packet["ip_proto"]),
        (match.dscp, packet["ip_dscp"]),
    )
    if any(value not in (None, actual) for value, actual in wanted):
        return False
    for end, network, ports in (
        ("src", match.src, match.src_port),
        ("dst", match.dst, match.dst_port),
    ):
        if network and ip_address(packet[f"ipv{version}_{end}"]) not in network:
            return False
        if (
            ports
            and not ports[0] <= int(packet[f"{PORT_PROTOCOLS[protocol or 0]}_{end}"]) <= ports[1]
        ):
            return False
    return True
