"""The messages that go out by the thousand, packed directly.

The framework builds a dozen objects for each, which was most of the time of a large push.
A test holds these bytes equal to the framework's.
"""

import socket
import struct
from functools import lru_cache

from controller.openflow.events import Command
from controller.rules.flows import CONTROLLER, Action, Actions, FieldValue, Flow, Group
from controller.rules.pipeline import read_cookie

# The number and size of each OXM field that we match or set, from OpenFlow 1.3, section 7.2.3.7.
FIELDS = {
    "in_port": (0, 4),
    "metadata": (2, 8),
    "eth_dst": (3, 6),
    "eth_src": (4, 6),
    "eth_type": (5, 2),
    "vlan_vid": (6, 2),
    "ip_dscp": (8, 1),
    "ip_proto": (10, 1),
    "ipv4_src": (11, 4),
    "ipv4_dst": (12, 4),
    "tcp_src": (13, 2),
    "tcp_dst": (14, 2),
    "udp_src": (15, 2),
    "udp_dst": (16, 2),
    "sctp_src": (17, 2),
    "sctp_dst": (18, 2),
    "arp_op": (21, 2),
    "arp_spa": (22, 4),
    "arp_tpa": (23, 4),
    "arp_sha": (24, 6),
    "arp_tha": (25, 6),
    "ipv6_src": (26, 16),
    "ipv6_dst": (27, 16),
    "icmpv6_type": (29, 1),
    "ipv6_nd_target": (31, 16),
}
_VERSION, _OXM_MATCH, OXM_BASIC = 4, 1, 0x8000
_PACKET_OUT, _FLOW_MOD, _GROUP_MOD = 13, 14, 15
GOTO, WRITE_METADATA, APPLY, METER = 1, 2, 4, 6
OUTPUT, PUSH_VLAN, POP_VLAN, GROUP, SET_FIELD = 0, 17, 18, 22, 25
_FLOW_ADD, _SEND_FLOW_REMOVED, _FAST_FAILOVER = 0, 1, 3
_GROUP_COMMANDS = {"add": 0, "replace": 1, "delete": 2}
_ANY, _WHOLE_FRAME, _VLAN_ETH_TYPE, _ALL_BITS = 0xFFFFFFFF, 0xFFFF, 0x8100, 2**64 - 1


def add_flow(flow: Flow) -> bytes:
    """It replaces a flow with the same key. The transaction id is left zero."""
    fields = b"".join(sorted(_field(name, value) for name, value in flow.match))
    instructions = b""
    if flow.meter is not None:
        instructions += struct.pack("!HHI", METER, 8, flow.meter)
    if actions := _actions(flow.actions):
        instructions += struct.pack("!HH4x", APPLY, 8 + len(actions)) + actions
    if flow.metadata is not None:
        instructions += struct.pack("!HH4xQQ", WRITE_METADATA, 24, flow.metadata, _ALL_BITS)
    if flow.goto is not None:
        instructions += struct.pack("!HHB3x", GOTO, 8, flow.goto)
    flags = _SEND_FLOW_REMOVED if read_cookie(flow.cookie) else 0
    head = struct.pack("!Q8xBB4xH", flow.cookie, flow.table, _FLOW_ADD, flow.priority)
    unbuffered = struct.pack("!IIIH2x", _ANY, _ANY, _ANY, flags)
    match = _padded(struct.pack("!HH", _OXM_MATCH, 4 + len(fields)) + fields)
    return _message(_FLOW_MOD, head + unbuffered + match + instructions)


def group_mod(command: Command, group: Group) -> bytes:
    body = struct.pack("!HBxI", _GROUP_COMMANDS[command], _FAST_FAILOVER, group.id)
    for bucket in () if command == "delete" else group.buckets:
        actions = _actions(bucket.actions)
        body += struct.pack("!HHII4x", 16 + len(actions), 0, bucket.watch_port, _ANY) + actions
    return _message(_GROUP_MOD, body)


def packet_out(actions: Actions, frame: bytes) -> bytes:
    packed = _actions(actions)
    return _message(
        _PACKET_OUT, struct.pack("!IIH6x", _ANY, CONTROLLER, len(packed)) + packed + frame
    )


def with_xid(message: bytes, xid: int) -> bytes:
    return message[:4] + xid.to_bytes(4) + message[8:]


def _message(kind: int, body: bytes) -> bytes:
    return struct.pack("!BBH4x", _VERSION, kind, 8 + len(body)) + body


def _actions(actions: Actions) -> bytes:
    return b"".join(map(_action, actions))


@lru_cache(maxsize=4096)
def _action(action: Action) -> bytes:
    match action.kind:
        case "output":
            return struct.pack("!HHIH6x", OUTPUT, 16, action.value, _WHOLE_FRAME)
        case "group":
            return struct.pack("!HHI", GROUP, 8, action.value)
        case "push_vlan":
            return struct.pack("!HHH2x", PUSH_VLAN, 8, _VLAN_ETH_TYPE)
        case "pop_vlan":
            return struct.pack("!HH4x", POP_VLAN, 8)
        case "set":
            rest = _padded(bytes(4) + _field(action.field, action.value))[4:]
            return struct.pack("!HH", SET_FIELD, 4 + len(rest)) + rest
    raise ValueError(f"cannot encode {action}")


@lru_cache(maxsize=4096)
def _field(name: str, value: FieldValue) -> bytes:
    """Sorted as bytes, fields come after their prerequisites, as OpenFlow requires."""
    number, size = FIELDS[name]
    parts = value if isinstance(value, tuple) else (value,)
    packed = b"".join(_value(part, size) for part in parts)
    return struct.pack("!HBB", OXM_BASIC, number << 1 | len(parts) - 1, len(packed)) + packed


def _value(value: int | str, size: int) -> bytes:
    if isinstance(value, int):
        return value.to_bytes(size)
    if size == 6:
        return bytes.fromhex(value.replace(":", ""))
    return socket.inet_pton(socket.AF_INET if size == 4 else socket.AF_INET6, value)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)
