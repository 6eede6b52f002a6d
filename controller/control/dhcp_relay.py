"""Takes DHCP past the chain that matches it. Whatever else is on its ports goes into the chain.

A message passes only between its own client and a server on the client's link, and with a TTL of 1.
So it reaches no host that a broadcast would not have reached.
"""

from controller.control.flow_lookup import FlowLookup, IndexedFlows
from controller.discovery import frames
from controller.discovery.hosts import Hosts
from controller.openflow.reconciler import Reconciler
from controller.rules.flows import IPV4, UDP, Flow
from controller.rules.interpreter import Packet, last_metadata
from controller.rules.link_scope import diverts_dhcp, flow_naming_dhcp, is_local_server, outranking
from controller.rules.pipeline import Table
from controller.values.network import FrameReceived


class DhcpRelay:
    """A part of the control loop, for offers and for what the rules of `link_scope` divert."""

    def __init__(self, hosts: Hosts, reconciler: Reconciler, lookup: FlowLookup) -> None:
        self._hosts, self._reconciler, self._lookup = hosts, reconciler, lookup

    def receive(self, event: FrameReceived) -> bool:
        """Send a frame on, or drop it. False unless it is known to be here for this relay."""
        dhcp = frames.read_dhcp(event.data)
        if dhcp is None or (frame := frames.read(event.data)) is None:
            return False
        left_alone = self._is_left_alone(frame, dhcp)
        may_be_offer = left_alone and dhcp.is_reply
        flows = self._lookup.flows_of(event.dpid, _holds_back if may_be_offer else diverts_dhcp)
        if flows is None:
            return False
        way = _way_on(flows, _packet(frame, dhcp, event.port), left_alone=left_alone)
        if way is None:
            return False
        enters_chain = any(f.table == Table.CLASSIFIER and f.actions for f in way)
        data = frames.with_last_hop(event.data) if left_alone and not enters_chain else event.data
        actions = tuple(action for flow in way for action in flow.actions)
        if actions and (channel := self._reconciler.channel(event.dpid)):
            channel.send_frames([(actions, data)])
        return True

    def _is_left_alone(self, frame: frames.Frame, dhcp: frames.Dhcp) -> bool:
        mac, address = frame.destination_mac, frame.destination
        if dhcp.is_reply:
            mac, address = frame.source_mac, frame.source
        server = self._hosts.by_mac.get(mac)
        if not (dhcp.is_genuine and server and address):
            return False
        return is_local_server(server, address, reply=dhcp.is_reply)


def _way_on(flows: IndexedFlows, packet: Packet, *, left_alone: bool) -> list[Flow] | None:
    """The flows whose actions send a packet on; with no actions, the packet is dropped.

    None if the packet is not for this relay, since discovery must first learn from it.
    """
    met = list(flows.follow(Table.PORTS, packet))
    # An offer is held back like a packet for a gateway, since its client lacks the address.
    is_offer = left_alone and bool(met) and _holds_back(met[-1])
    if is_offer:
        met = list(flows.follow(Table.NAT_REPLIES, packet))
    if not (met and diverts_dhcp(met[-1])):
        return met if is_offer else None
    packet = packet | {"metadata": last_metadata(met)}
    if not left_alone:
        return list(flows.follow(Table.CLASSIFIER, packet, without=diverts_dhcp))
    if named := flow_naming_dhcp(flows.matching(Table.CLASSIFIER, packet)):
        return list(flows.follow(Table.CLASSIFIER, packet, without=outranking(named)))
    return list(flows.follow(Table.FORWARDING, packet))


def _holds_back(flow: Flow) -> bool:
    """Whether a flow keeps packets from going on until discovery knows their addresses."""
    return flow.table == Table.ADDRESSES and flow.goto == Table.LEARNING


def _packet(frame: frames.Frame, dhcp: frames.Dhcp, in_port: int) -> Packet:
    return {
        "in_port": in_port,
        "metadata": 0,
        "vlan_vid": 0,
        "eth_src": frame.source_mac,
        "eth_dst": frame.destination_mac,
        "eth_type": IPV4,
        "ipv4_src": str(frame.source),
        "ipv4_dst": str(frame.destination),
        "ip_proto": UDP,
        "ip_dscp": dhcp.dscp,
        "udp_src": dhcp.ports[0],
        "udp_dst": dhcp.ports[1],
    }
