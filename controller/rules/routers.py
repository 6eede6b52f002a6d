"""Rules for packets that pass a router, so that each is classified once, by its real ends.

Such a packet makes two journeys through the switches. On the first, from its sender to a gateway,
it is classified by the switch of its destination address, crosses its chain, and goes on to the
gateway. On the second, from the router to the destination, it passes the classifier by.

Whatever would make either journey in a way that is not known yet goes to the controller, where
`discovery.routers` learns from it.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from controller.rules.flows import (
    IN_PORT,
    IPV4,
    IPV6,
    PUSH_VLAN,
    Actions,
    Fields,
    Rule,
    fields,
    output,
    prefix,
    sent_from,
    sent_to,
    set_field,
    set_label,
)
from controller.rules.masking import gateway_rule, masking_mac
from controller.rules.numbering import Numbering
from controller.rules.parts import Part
from controller.rules.pipeline import Table, flow
from controller.rules.tags import GATEWAY_MAC, GROUP_MAC, UNLEARNED_MAC
from controller.rules.transport import Hop, Transport, enter_path, label_of, unfinished
from controller.values.network import End, Host

FORWARDED = 1  # the metadata of a second journey, until the destination's switch replaces it

_NEVER_ROUTED = IPv4Network("224.0.0.0/3"), IPv6Network("fe00::/7")  # groups, and link-local
# Priorities in the table of addresses. ARP and neighbour discovery are above them all.
_UNKNOWN, _KNOWN_GATEWAY, _FIRST_JOURNEY, _DIRECT, _NAMED_MAC, _SECOND_JOURNEY = range(1, 7)


class Gateway(NamedTuple):
    """Where a gateway is. Its switch's `default` one gets the packets that have lost their MAC."""

    end: End
    default: bool


class Routers(NamedTuple):
    """The gateways that hosts use, and the ports of the routers, both by MAC."""

    gateways: Mapping[str, Gateway]
    ports: Mapping[str, End]

    @classmethod
    def among(cls, hosts: Mapping[str, Host]) -> "Routers":
        """A switch's default gateway leads beyond if one does, and is the most used."""
        users = Counter(mac for host in hosts.values() for mac in host.gateways if mac in hosts)
        ranked = sorted(users, key=lambda mac: (hosts[mac].leads_beyond, users[mac], mac))
        defaults = {hosts[mac].dpid: mac for mac in ranked}
        return cls(
            {mac: Gateway(hosts[mac].end, defaults[hosts[mac].dpid] == mac) for mac in users},
            {mac: host.end for mac, host in hosts.items() if host.is_router},
        )


def fixed_rules(dpid: int) -> Iterator[Rule]:
    """Hold back an IP packet whose address is not known to go with its destination MAC."""
    for eth_type in (IPV4, IPV6):
        yield flow(dpid, Table.ADDRESSES, _UNKNOWN, fields(eth_type=eth_type), goto=Table.LEARNING)
    for network in _NEVER_ROUTED:
        yield _pass(dpid, _DIRECT, sent_to(network.version, prefix(network)))
    for mac in (GROUP_MAC, GATEWAY_MAC):
        yield _pass(dpid, _DIRECT, fields(eth_dst=mac))


def sender_rules(host: Host) -> Iterator[Rule]:
    """Rules on a host's own switch, for what it is known to send."""
    for gateway in host.gateways:
        yield _pass(host.dpid, _KNOWN_GATEWAY, fields(eth_src=host.mac, eth_dst=gateway))
    if host.forwards is False:  # whatever their source, its packets count as its own
        yield _admit(host.mac, host.end)


def address_rules(dpid: int, host: Host, routers: Routers) -> Iterator[Rule]:
    """Rules on a switch with hosts of its own, for the packets to and from this host."""
    for address in host.routable:
        to_it = sent_to(address.version, str(address))
        yield _pass(dpid, _DIRECT, (("eth_dst", host.mac), *to_it))
        if not routers.gateways:
            continue
        forwarded = (*to_it, ("metadata", FORWARDED))
        if address in host.routed:
            table, there = Table.DESTINATIONS, host.dpid
            yield flow(dpid, table, 2, to_it, metadata=there, goto=Table.CLASSIFIER)
            yield flow(dpid, table, 3, forwarded, metadata=there, goto=Table.FORWARDING)
        else:
            yield flow(dpid, Table.ADDRESSES, _FIRST_JOURNEY, to_it, goto=Table.LEARNING)
            yield flow(dpid, Table.ADDRESSES, _SECOND_JOURNEY, forwarded, goto=Table.LEARNING)
        if host.gateways:
            from_it = sent_from(address.version, str(address))
            yield flow(dpid, Table.SOURCES, 4, from_it, goto=Table.LEARNING)
            for mac, end in {**routers.ports, host.mac: host.end}.items():
                if end.dpid == dpid:
                    # No switch of ours has seen a first journey within one port.
                    yield _admit(mac, end, from_it, None if end == host.end else FORWARDED)


def reclassifying_rule(dpid: int, match: Fields) -> Rule:
    """Classify these second journeys after all, for a chain that starts at their router's MAC."""
    match = fields(**dict(match), metadata=FORWARDED)
    return flow(dpid, Table.ADDRESSES, _NAMED_MAC, match, metadata=0, goto=Table.NAT_REPLIES)


def way_to_gateway(
    dpid: int,
    link_ports: Sequence[int],
    mac: str,
    gateway: Gateway,
    transport: Transport,
    numbering: Numbering,
) -> Part | None:
    """Take first journeys to their gateway, whether or not they have crossed a chain."""
    plain = fields(eth_dst=mac)
    if dpid == gateway.end.dpid:
        deliver = output(gateway.end.port)
        rules = [
            flow(dpid, Table.FORWARDING, 2, plain, goto=Table.HOSTS),
            *_out_of_chain(dpid, link_ports, mac, (), gateway.end.port),
            gateway_rule(dpid, mac),
        ]
        for lost in (GATEWAY_MAC, UNLEARNED_MAC) if gateway.default else ():
            match = fields(eth_dst=lost, eth_src=GATEWAY_MAC)
            rules.append(flow(dpid, Table.HOSTS, 1, match, (set_field("eth_dst", mac), deliver)))
        return Part(tuple(rules))
    if (path := transport.shortest_path(dpid, gateway.end.dpid)) is None:
        return None
    port, onward = transport.adjacencies[dpid, path[1]].port, Hop("detour", path[1:])
    label = PUSH_VLAN, set_label(label_of(onward, numbering))
    rules = [
        flow(dpid, Table.FORWARDING, 2, plain, enter_path(path, numbering)),
        *_out_of_chain(dpid, link_ports, mac, label, port),
        gateway_rule(dpid, mac),
    ]
    needs = Hop("path", path), *unfinished(onward)
    return Part(tuple(rules), frozenset(path), needs, shortest=(path,))


def _out_of_chain(
    dpid: int, link_ports: Sequence[int], gateway: str, label: Actions, port: int
) -> Iterator[Rule]:
    """Send on the packets that leave a chain for a gateway, whose MAC may have been masked.

    Such a packet may have to go back by the link that it came on, which no group can do. Every link
    has a rule, so that a gateway's move replaces them all: one that was left to drain would loop.
    """
    unmask = set_field("eth_dst", gateway)
    for mac, actions in ((gateway, label), (masking_mac(gateway), (unmask, *label))):
        chained = fields(eth_dst=mac, eth_src=GATEWAY_MAC)
        yield flow(dpid, Table.DELIVERY, 2, chained, (*actions, output(port)))
        for link in link_ports:
            leave = output(IN_PORT if link == port else port)
            yield flow(dpid, Table.DELIVERY, 3, (*chained, ("in_port", link)), (*actions, leave))


def _pass(dpid: int, priority: int, match: Fields) -> Rule:
    return flow(dpid, Table.ADDRESSES, priority, match, goto=Table.NAT_REPLIES)


def _admit(mac: str, end: End, source: Fields = (), metadata: int | None = None) -> Rule:
    match = fields(in_port=end.port, eth_src=mac, vlan_vid=0, **dict(source))
    return flow(end.dpid, Table.SOURCES, 5, match, metadata=metadata, goto=Table.ADDRESSES)
