"""Sends each ICMP error that `rules.icmp_errors` diverts into the chain of its connection.

The chain is the one that the switch would give a reply to the quoted packet. The error enters that
chain only if a VNF there checks it against its connections. Any other error goes where the switch
would have sent it as plain ICMP, so calling a packet an error takes it past no chain.
"""

from ipaddress import ip_address
from typing import NamedTuple

from controller.control.flow_lookup import FlowLookup, IndexedFlows
from controller.discovery import frames
from controller.openflow.reconciler import Reconciler
from controller.rules.compiler import Compiler, Served
from controller.rules.flows import ETH_TYPES, IPV6_FRAGMENT, PORT_PROTOCOLS, Actions, Flow, sent_to
from controller.rules.icmp_errors import (
    ERROR_TYPES,
    ICMP_PROTOCOLS,
    RELAY_PRIORITY,
    TYPE_FIELDS,
    checks_errors,
)
from controller.rules.interpreter import Packet, last_metadata
from controller.rules.pipeline import Counted, Table, chain_mark, read_cookie
from controller.values.network import FrameReceived
from controller.values.versioned import Versioned

_VERSIONS = {eth_type: version for version, eth_type in ETH_TYPES.items()}
_ETHERNET_BYTES, _ICMP_BYTES = 14, 8
_ECHO_REPLIES = {4: 0, 6: 129}
_IPV6_OPTIONS = 0, 43, 60  # hop-by-hop, routing and destination headers


class _IpPacket(NamedTuple):
    """The `payload` of a later fragment is empty, as it holds no transport header."""

    source: str
    destination: str
    protocol: int
    dscp: int
    payload: bytes


class _Error(NamedTuple):
    """An ICMP error's own fields, and those of a reply to the packet that it quotes, if any."""

    fields: Packet
    reply: Packet | None


class IcmpRelay:
    """A part of the control loop. It does nothing until an error comes."""

    def __init__(self, compiler: Compiler, reconciler: Reconciler, lookup: FlowLookup) -> None:
        self._compiler, self._reconciler, self._lookup = compiler, reconciler, lookup
        self._served = Versioned[str, Served]()
        self._by_mark: dict[int, Served] = {}

    def receive(self, event: FrameReceived) -> bool:
        """Send an error on, or drop it. False unless a relay rule is known to have sent it here."""
        error = _read_error(event.data)
        if error is None:
            return False
        flows = self._lookup.flows_of(event.dpid, needs=_relays)
        if flows is None:
            return False
        packet = error.fields | {"in_port": event.port, "metadata": 0}
        met = list(flows.follow(Table.PORTS, packet))
        if not (met and _relays(met[-1])):
            return False
        packet["metadata"] = last_metadata(met)
        ways = self._ways_of_connection(flows, packet, error.reply)
        if not ways:
            as_icmp = flows.follow(Table.CLASSIFIER, packet, without=_relays)
            ways = [tuple(action for each in as_icmp for action in each.actions)]
        if channel := self._reconciler.channel(event.dpid):
            channel.send_frames([(actions, event.data) for actions in ways if actions])
        return True

    def _ways_of_connection(
        self, flows: IndexedFlows, error: Packet, reply: Packet | None
    ) -> list[Actions]:
        """The ways into the chains that may have the connection. No actions mean a drop.

        There are several if chains differ only in DSCP or in the sender's MAC, which the quoted
        packet does not tell.
        """
        if reply is None:
            return []
        frame = {name: error[name] for name in ("in_port", "metadata", "eth_dst")} | reply
        macs = dict.fromkeys((error["eth_src"], *_macs_of_source(flows, reply)))
        entrances = (e for mac in macs for e in _entrances(flows, frame | {"eth_src": mac}))
        ways = map(self._way_by, entrances)
        return list(dict.fromkeys(actions for actions in ways if actions is not None))

    def _way_by(self, entrance: Flow) -> Actions | None:
        """What a classifier flow does to an error about its packets; None if it has no say."""
        if not (entrance.actions or entrance.goto):
            return ()  # the chain is down
        if (counted := read_cookie(entrance.cookie)) is None:
            return None  # no chain takes such packets
        mark, direction = counted
        if (served := self._served_chain(mark)) is None:
            return ()  # the chain is being replaced, so what these rules lead to is not known
        is_reply = direction == Counted.REPLY
        return entrance.actions if checks_errors(served.plan.demand, reply=is_reply) else None

    def _served_chain(self, mark: int) -> Served | None:
        """The chain that a cookie stands for."""
        served = self._compiler.served
        for name in served.differences(self._served):
            if name in served:
                self._by_mark[chain_mark(name)] = served[name]
            else:
                self._by_mark.pop(chain_mark(name), None)
        self._served = served
        return self._by_mark.get(mark)


def _entrances(flows: IndexedFlows, packet: Packet) -> list[Flow]:
    """The classifier flows that would take a packet, one for each DSCP that it may have."""
    by_dscp: dict[object, Flow] = {}
    for each in flows.matching(Table.CLASSIFIER, packet):
        by_dscp.setdefault(dict(each.match).get("ip_dscp"), each)
        if None in by_dscp:
            break
    return list(by_dscp.values())


def _macs_of_source(flows: IndexedFlows, packet: Packet) -> list[int | str]:
    """The MAC of the host that has a packet's source address, if that host is on this switch."""
    version = _VERSIONS[int(packet["eth_type"])]
    address = str(packet[f"ipv{version}_src"])
    to_source: Packet = {"eth_type": packet["eth_type"], f"ipv{version}_dst": address}
    found, exactly = flows.matching(Table.DELIVERY, to_source), sent_to(version, address)
    actions = (action for each in found if each.match == exactly for action in each.actions)
    return [action.value for action in actions if action.field == "eth_dst"]


def _relays(each: Flow) -> bool:
    return each.table == Table.CLASSIFIER and each.priority == RELAY_PRIORITY


def _read_error(data: bytes) -> _Error | None:
    """None unless the frame is an ICMP error."""
    version = _VERSIONS.get(frames.eth_type(data))
    outer = _read_ip(version, data[_ETHERNET_BYTES:]) if version else None
    if version is None or outer is None or outer.protocol != ICMP_PROTOCOLS[version]:
        return None
    if not outer.payload or outer.payload[0] not in ERROR_TYPES[version]:
        return None
    fields: Packet = {
        **_fields(version, outer.source, outer.destination, outer.protocol),
        "eth_dst": data[:6].hex(":"),
        "eth_src": data[6:12].hex(":"),
        "ip_dscp": outer.dscp,
        TYPE_FIELDS[version]: outer.payload[0],
    }
    quoted = _read_ip(version, outer.payload[_ICMP_BYTES:])
    if quoted is None or quoted.source != outer.destination:
        return _Error(fields, None)  # it is about no connection of its addressee
    reply = _fields(version, quoted.destination, quoted.source, quoted.protocol)
    if name := PORT_PROTOCOLS.get(quoted.protocol):
        # As for the switch, ports that a fragment hides are zero.
        reply[f"{name}_dst"] = int.from_bytes(quoted.payload[:2])
        reply[f"{name}_src"] = int.from_bytes(quoted.payload[2:4])
    elif quoted.protocol == ICMP_PROTOCOLS[version]:
        reply[TYPE_FIELDS[version]] = _ECHO_REPLIES[version]
    return _Error(fields, reply)


def _fields(version: int, source: str, destination: str, protocol: int) -> Packet:
    return {
        "eth_type": ETH_TYPES[version],
        "vlan_vid": 0,
        "ip_proto": protocol,
        f"ipv{version}_src": source,
        f"ipv{version}_dst": destination,
    }


def _read_ip(version: int, data: bytes) -> _IpPacket | None:
    """None if the header is cut short, or is of the other IP version."""
    if len(data) < (20 if version == 4 else 40) or data[0] >> 4 != version:
        return None
    if version == 4:
        ends = str(ip_address(data[12:16])), str(ip_address(data[16:20]))
        is_later_fragment = int.from_bytes(data[6:8]) & 0x1FFF
        payload = b"" if is_later_fragment else data[(data[0] & 15) * 4 :]
        return _IpPacket(*ends, data[9], data[1] >> 2, payload)
    protocol, payload = data[6], data[40:]
    while protocol in (*_IPV6_OPTIONS, IPV6_FRAGMENT) and len(payload) >= 8:
        if protocol != IPV6_FRAGMENT:
            protocol, payload = payload[0], payload[(payload[1] + 1) * 8 :]
        elif int.from_bytes(payload[2:4]) >> 3:  # a later fragment, which a switch reads as 44
            payload = b""
        else:
            protocol, payload = payload[0], payload[8:]
    ends = str(ip_address(data[8:24])), str(ip_address(data[24:40]))
    return _IpPacket(*ends, protocol, int.from_bytes(data[:2]) >> 6 & 63, payload)
