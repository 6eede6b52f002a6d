"""Hides the hosts' MACs from a static instance, which may be a learning bridge.

Before it was declared, such an instance heard broadcasts, and so learned hosts on either side. It
drops a frame whose destination it has learned on the side that the frame comes from. So a chain's
frames go to a MAC that no frame comes from. A host is then found by its IP address, and a gateway
by a masking MAC of its own, which `routers.way_to_gateway` turns back into the real one.
"""

from collections.abc import Iterator

from controller.rules.flows import IPV4, UDP, Actions, Flow, fields, set_field
from controller.rules.link_scope import DHCP_CLIENT_PORT, DHCP_SERVER_PORT
from controller.rules.pipeline import Table, flow, stable_hash
from controller.rules.tags import UNLEARNED_MAC

MASKING = 1  # the metadata of a packet from the classifier; one from an instance has none
MASK_HOST = set_field("eth_dst", UNLEARNED_MAC)


def masking_mac(gateway: str) -> str:
    """The reserved MAC that stands for a gateway's. It is no slot's, and none of the fixed ones."""
    bits = 1 << 30 | stable_hash(gateway) % (1 << 30)
    return "0e:c2:" + bits.to_bytes(4).hex(":")


def entry_rules(dpid: int, tag: str, entry: Actions) -> Iterator[Flow]:
    """Mask the packets that the classifier has given a tag, and then send them into their chain."""
    yield flow(dpid, Table.EXITS, 2, fields(metadata=MASKING), (MASK_HOST,), goto=Table.ARRIVALS)
    # Only its MAC tells whom an offer is for.
    ports = {"udp_src": DHCP_SERVER_PORT, "udp_dst": DHCP_CLIENT_PORT}
    offer = fields(metadata=MASKING, eth_type=IPV4, ip_proto=UDP, **ports)
    yield flow(dpid, Table.EXITS, 3, offer, goto=Table.ARRIVALS)
    yield flow(dpid, Table.ARRIVALS, 3, fields(metadata=MASKING, eth_src=tag), entry)


def gateway_rule(dpid: int, mac: str) -> Flow:
    """Mask a gateway's MAC so that it can be restored."""
    mask = (set_field("eth_dst", masking_mac(mac)),)
    match = fields(metadata=MASKING, eth_dst=mac)
    return flow(dpid, Table.EXITS, 4, match, mask, goto=Table.ARRIVALS)
