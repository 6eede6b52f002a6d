"""The traffic that belongs to a link, which a chain leaves alone unless its match names it.

A NAT or a tracking firewall cannot carry it, and hosts cannot do without it. Nothing else may pass
as such traffic. In IPv6 both addresses must be link-local, which no router forwards. DHCP has
ordinary addresses, so it goes to `control.dhcp_relay`, which reads the message.
"""

from collections.abc import Callable, Iterator, Sequence
from ipaddress import IPv6Network

from controller.rules.classifier import exception_priority_of
from controller.rules.flows import ICMPV6, UDP, Fields, Flow
from controller.rules.pipeline import Table
from controller.values.claims import Claim, PortRange
from controller.values.network import Address, Host

DHCP_SERVER_PORT, DHCP_CLIENT_PORT = 67, 68
_DHCPV6_CLIENT_PORT, _DHCPV6_SERVER_PORT = 546, 547
_LINK_LOCAL = IPv6Network("fe80::/10")


def _udp(version: int, src_port: int, dst_port: int, within: IPv6Network | None = None) -> Claim:
    return Claim(version, within, within, UDP, (src_port, src_port), (dst_port, dst_port))


# Each kind, with the table that takes it in place of the chain. A DHCPv6 client only multicasts.
_KINDS = (
    (_udp(4, DHCP_CLIENT_PORT, DHCP_SERVER_PORT), Table.LEARNING),
    (_udp(4, DHCP_SERVER_PORT, DHCP_CLIENT_PORT), Table.LEARNING),
    (_udp(6, _DHCPV6_SERVER_PORT, _DHCPV6_CLIENT_PORT, _LINK_LOCAL), Table.FORWARDING),
    (Claim(6, _LINK_LOCAL, _LINK_LOCAL, ICMPV6), Table.FORWARDING),
)


def left_alone(claim: Claim) -> Iterator[tuple[Claim, Table]]:
    """The packets of a claim that its chain leaves alone, each kind with its next table."""
    for kind, table in _KINDS:
        if claim.overlaps(kind) and not (names_link_local(claim) or _names_ports(claim, kind)):
            ends = claim._replace(src=kind.src or claim.src, dst=kind.dst or claim.dst)
            ports = ends._replace(src_port=kind.src_port, dst_port=kind.dst_port)
            yield ports._replace(version=kind.version, protocol=kind.protocol), table


def names_link_local(claim: Claim) -> bool:
    """Whether a claim asks for IPv6 link-local addresses on purpose."""
    ends = claim.src, claim.dst
    return any(isinstance(end, IPv6Network) and end.subnet_of(_LINK_LOCAL) for end in ends)


def diverts_dhcp(flow: Flow) -> bool:
    """Whether this is a chain's rule that hands the controller what is on DHCP's ports."""
    diverts = flow.table == Table.CLASSIFIER and flow.goto == Table.LEARNING
    return diverts and ("ip_proto", UDP) in flow.match


def flow_naming_dhcp(matching: Sequence[Flow]) -> Flow | None:
    """Of the classifier flows that match a DHCP message, highest first, the first that wants it.

    A range such as 1-67 has a flow for port 67 too, but its chain also has one that diverts DHCP.
    """
    diverted = {(f.priority, _but_for_udp(f)) for f in matching if diverts_dhcp(f)}
    for flow in matching:
        match = dict(flow.match)
        ports = {match.get("udp_src"), match.get("udp_dst")}
        has_port = not ports.isdisjoint((DHCP_SERVER_PORT, DHCP_CLIENT_PORT))
        leaves_alone = (exception_priority_of(flow), _but_for_udp(flow)) in diverted
        if has_port and not (leaves_alone or diverts_dhcp(flow)):
            return flow
    return None


def outranking(named: Flow) -> Callable[[Flow], bool]:
    """A test for the classifier flows to skip, so that a DHCP message meets the `named` one."""
    return lambda flow: flow.table == Table.CLASSIFIER and flow is not named


def _but_for_udp(flow: Flow) -> Fields:
    return tuple(f for f in flow.match if f[0] not in ("ip_proto", "udp_src", "udp_dst"))


def is_local_server(host: Host, address: Address, *, reply: bool) -> bool:
    """Whether the server's address in a DHCP message is that of this host, and not one beyond it.

    A server need not have told its address before its first reply.
    """
    may_forward = host.is_router or host.leads_beyond
    return address in host.addresses or (reply and not may_forward)


def _names_ports(claim: Claim, kind: Claim) -> bool:
    """Whether a claim has a port, or a range, with no ports but the protocol's own two."""
    if not (kind.src_port and kind.dst_port):
        return False
    low, high = sorted((kind.src_port[0], kind.dst_port[0]))
    ranges: list[PortRange] = [ports for ports in (claim.src_port, claim.dst_port) if ports]
    return any(low <= first and last <= high for first, last in ranges)
