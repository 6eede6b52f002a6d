"""Rules that make the network work with no chain at all: ports, hosts and flooding."""

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network

from controller.rules.flows import (
    ARP,
    CONTROLLER,
    ICMPV6,
    IN_PORT,
    IPV4,
    IPV6,
    LLDP,
    NEIGHBOUR_ADVERTISEMENT,
    NEIGHBOUR_SOLICITATION,
    POP_VLAN,
    PUSH_VLAN,
    VLAN_PRESENT,
    FieldValue,
    Meter,
    Rule,
    fields,
    output,
    prefix,
    sent_to,
    set_field,
    set_label,
)
from controller.rules.pipeline import ARRIVED_LABEL, Table, flow, learning_meters
from controller.rules.tags import (
    DISCARD_MAC,
    GATEWAY_MAC,
    GROUP_MAC,
    PROBE_DESTINATION,
    TAG_PREFIX,
    UNICAST_MAC,
    NatPool,
)
from controller.values.network import Host, Switch

TOP_PRIORITY = 0xFFFF
LEARNING_PACKETS_PER_SECOND = 100

_TO_CONTROLLER = (output(CONTROLLER),)
_DISCARD = (set_field("eth_dst", DISCARD_MAC),)
_RESERVED_PROTOCOL, _LAST_DSCP = 255, 63
_ANY_TAG = (TAG_PREFIX + "00:00:00:00", "ff:ff:00:00:00:00")
_NEIGHBOUR_DISCOVERY: list[dict[str, FieldValue]] = [
    {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": kind}
    for kind in (NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT)
]
_GROUP_ADDRESSES: list[dict[str, FieldValue]] = [
    {"eth_type": IPV4, "ipv4_dst": prefix(IPv4Network("224.0.0.0/4"))},
    {"eth_type": IPV4, "ipv4_dst": ("0.0.0.255", "0.0.0.255")},
    {"eth_type": IPV6, "ipv6_dst": prefix(IPv6Network("ff00::/8"))},
]
# Priorities of ARP and neighbour discovery in the table of addresses, above those of `routers`.
_NEWS, _KNOWN, _FOR_THE_CONTROLLER = range(11, 14)
_NEXT_TABLE = {
    Table.PORTS: Table.SOURCES,
    Table.SOURCES: Table.LEARNING,
    Table.ADDRESSES: Table.NAT_REPLIES,
    Table.NAT_REPLIES: Table.DESTINATIONS,
    Table.DESTINATIONS: Table.LEARNING,
    Table.ARRIVALS: Table.HOSTS,
    Table.DELIVERY: Table.HOSTS,
    Table.HOSTS: Table.LEARNING,
}


def fixed_rules(dpid: int, pool: NatPool) -> Iterator[Rule]:
    """The rules that every switch has, among them each table's rule for packets that miss."""
    yield from _discarding_rules(dpid)
    for table in Table:
        if table in (Table.EXITS, Table.TRANSIT):
            yield flow(dpid, table, 0, (), _DISCARD, goto=Table.LEARNING)
        elif table not in (Table.CLASSIFIER, Table.LEARNING):
            yield flow(dpid, table, 0, goto=_NEXT_TABLE.get(table))
    yield flow(dpid, Table.SOURCES, 3, fields(eth_type=LLDP), goto=Table.LEARNING)

    resolution: list[dict[str, FieldValue]] = [{"eth_type": ARP}, *_NEIGHBOUR_DISCOVERY]
    for match in resolution:
        yield flow(dpid, Table.ADDRESSES, _NEWS, fields(**match), goto=Table.LEARNING)
    for_the_controller: list[dict[str, FieldValue]] = [
        {"eth_type": ARP, "arp_op": 2, "eth_dst": GATEWAY_MAC},
        {**_NEIGHBOUR_DISCOVERY[1], "eth_dst": GATEWAY_MAC},
    ]
    for match in for_the_controller:
        yield flow(dpid, Table.ADDRESSES, _FOR_THE_CONTROLLER, fields(**match), goto=Table.LEARNING)
    yield solicitation_rule(dpid, prefix(pool.ipv6))
    for version, address in zip((4, 6), pool.addresses(0), strict=True):
        yield flow(dpid, Table.ADDRESSES, _NEWS, sent_to(version, address), goto=Table.LEARNING)
    for match in _NEIGHBOUR_DISCOVERY:
        yield flow(dpid, Table.CLASSIFIER, TOP_PRIORITY, fields(**match), goto=Table.FORWARDING)

    yield flow(dpid, Table.FORWARDING, 1, fields(metadata=dpid), goto=Table.HOSTS)
    arrived = fields(vlan_vid=ARRIVED_LABEL | VLAN_PRESENT)
    yield flow(dpid, Table.TRANSIT, 1, arrived, (POP_VLAN,), goto=Table.ARRIVALS)
    yield flow(dpid, Table.TRANSIT, 1, fields(vlan_vid=0), goto=Table.LEARNING)
    yield flow(dpid, Table.ARRIVALS, 2, fields(eth_src=GATEWAY_MAC), goto=Table.DELIVERY)
    yield flow(dpid, Table.ARRIVALS, 1, fields(eth_src=_ANY_TAG), _DISCARD, goto=Table.LEARNING)
    yield flow(dpid, Table.DELIVERY, 4, sent_to(4, str(PROBE_DESTINATION)), goto=Table.LEARNING)


def _discarding_rules(dpid: int) -> Iterator[Rule]:
    """Drop frames whose tag or label has no rule, and have Open vSwitch evict their cached flows.

    When a rule is deleted, Open vSwitch rewrites the datapath flows that used it to what their
    packets would meet now, and keeps them for ten idle seconds. If the rule comes back, as when a
    chain returns to an earlier version, such a flow goes on dropping packets for some milliseconds
    after the switch has confirmed the rule.

    A cached flow is evicted instead if the new lookup reads a field that the flow does not match
    on. So every packet that misses its rule passes the last table, where one rule reads the
    protocol and the DSCP. No real packet has that rule's values.
    """
    for eth_type in (IPV4, IPV6):
        unused = fields(eth_type=eth_type, ip_proto=_RESERVED_PROTOCOL, ip_dscp=_LAST_DSCP)
        yield flow(dpid, Table.LEARNING, 3, unused)
    yield flow(dpid, Table.LEARNING, 2, fields(eth_dst=DISCARD_MAC))


def solicitation_rule(dpid: int, target: FieldValue) -> Rule:
    """Have the controller answer neighbour discovery for NAT addresses, which no switch can."""
    match = fields(**_NEIGHBOUR_DISCOVERY[0], ipv6_nd_target=target)
    return flow(dpid, Table.ADDRESSES, _FOR_THE_CONTROLLER, match, goto=Table.LEARNING)


def unclaimed_rule(dpid: int) -> Rule:
    """Let traffic that no chain claims pass. A switch gets it only once every classifier is in."""
    return flow(dpid, Table.CLASSIFIER, 0, goto=Table.FORWARDING)


def port_rules(dpid: int, switch: Switch) -> Iterator[Rule]:
    """Only a link may bring a labelled frame; nothing forwards LLDP."""
    for port in switch.link_ports:
        yield flow(dpid, Table.PORTS, 2, fields(in_port=port, eth_type=LLDP), _TO_CONTROLLER)
        yield flow(dpid, Table.PORTS, 1, fields(in_port=port), goto=Table.TRANSIT)


def learning_rules(dpid: int, switch: Switch) -> Iterator[Rule]:
    """Pass frames that tell something new to the controller, at a limited rate."""
    # One meter for each edge port, so that a flooding host starves nobody else. High ports share.
    meters = learning_meters(switch.max_meter)
    for port in (0, *(port for port in switch.edge_ports if port < len(meters))):
        meter = meters[port] if meters else None
        if meter is not None:
            rate = LEARNING_PACKETS_PER_SECOND * (1 if port else 5)
            yield Meter(dpid, meter, "packets", rate, rate)
        match = fields(in_port=port) if port else ()
        yield flow(dpid, Table.LEARNING, len(match), match, _TO_CONTROLLER, meter=meter)


def flood_rules(dpid: int, label: int) -> Iterator[Rule]:
    """Put broadcasts on the flood tree. Unicast IP in a broadcast frame would skip its chain."""
    start = (PUSH_VLAN, set_label(label))
    for match in _GROUP_ADDRESSES:
        group = fields(eth_dst=GROUP_MAC, **match)
        yield flow(dpid, Table.DESTINATIONS, 6, group, start, goto=Table.TRANSIT)
    for eth_type in (IPV4, IPV6):
        yield flow(dpid, Table.DESTINATIONS, 4, fields(eth_dst=GROUP_MAC, eth_type=eth_type))
    # A smaller subnet's broadcast address may be a host's elsewhere, so the controller decides.
    unsure = fields(eth_dst=GROUP_MAC, eth_type=IPV4, ipv4_dst=("0.0.0.3", "0.0.0.3"))
    yield flow(dpid, Table.DESTINATIONS, 5, unsure, goto=Table.LEARNING)
    yield flow(dpid, Table.DESTINATIONS, 1, fields(eth_dst=GROUP_MAC), start, goto=Table.TRANSIT)


def spread_rule(dpid: int, switch: Switch, label: int, tree_ports: Sequence[int]) -> Rule:
    """Pass a flooded frame along the tree, and to every port where a host may be."""
    spread = (*map(output, tree_ports), POP_VLAN, *map(output, switch.edge_ports))
    return flow(dpid, Table.TRANSIT, 1, fields(vlan_vid=label | VLAN_PRESENT), spread)


def local_host_rules(host: Host) -> Iterator[Rule]:
    """Rules on a host's own switch, which admit its frames and deliver to it."""
    dpid, mac = host.dpid, host.mac
    untagged = fields(in_port=host.port, eth_src=mac, vlan_vid=0)
    yield flow(dpid, Table.SOURCES, 2, untagged, goto=Table.ADDRESSES)
    yield flow(dpid, Table.HOSTS, 1, fields(eth_dst=mac), (output(host.port),))
    for address in host.addresses:
        text = str(address)
        deliver = (set_field("eth_dst", mac), output(host.port))
        yield flow(dpid, Table.DELIVERY, 1, sent_to(address.version, text), deliver)
        if address.version == 4:
            known = [fields(eth_src=mac, eth_type=ARP, arp_spa=text)]
        else:
            solicitation, advertisement = _NEIGHBOUR_DISCOVERY
            known = [
                fields(eth_src=mac, ipv6_src=text, **solicitation),
                fields(eth_src=mac, eth_dst=UNICAST_MAC, ipv6_src=text, **advertisement),
                # An unsolicited one claims its target, whatever its source.
                fields(eth_src=mac, eth_dst=GROUP_MAC, ipv6_nd_target=text, **advertisement),
            ]
        for match in known:
            yield flow(dpid, Table.ADDRESSES, _KNOWN, match, goto=Table.NAT_REPLIES)
    if ipv4 := next((address for address in host.addresses if address.version == 4), None):
        # The second half of an ARP answer for a NAT address; `steering` has the first.
        answer = (
            set_field("eth_src", GATEWAY_MAC),
            set_field("eth_dst", mac),
            set_field("arp_tha", mac),
            set_field("arp_tpa", str(ipv4)),
            output(IN_PORT),
        )
        yield flow(dpid, Table.DELIVERY, 1, fields(eth_src=mac, eth_type=ARP), answer)


def destination_rules(dpid: int, host: Host) -> Iterator[Rule]:
    """Rules that tell a switch with hosts of its own where this host is."""
    to_host = fields(eth_dst=host.mac)
    yield flow(dpid, Table.DESTINATIONS, 1, to_host, metadata=host.dpid, goto=Table.CLASSIFIER)
    for address in host.addresses:
        if address.version == 4 and address.packed[-1] == 0xFF:
            # It looks like a subnet's broadcast address, and must not be flooded as one.
            match = fields(eth_dst=GROUP_MAC, eth_type=IPV4, ipv4_dst=str(address))
            yield flow(dpid, Table.DESTINATIONS, 7, match)
