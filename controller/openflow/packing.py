"""The messages that go out by the thousand, packed directly.

The framework builds a dozen objects for each: a flow takes it 99 µs, against 5 µs here.
A test holds these bytes equal to the framework's.
"""

import socket
import struct
from functools import lru_cache

from controller.openflow.events import Command
from controller.rules.flows import CONTROLLER, Action, Actions, Fields, FieldValue, Flow, Group
from controller.rules.pipeline import COUNTED_COOKIE, COUNTED_MASK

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
    "icmpv4_type": (19, 1),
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
UNPARSED = "unparsed"  # a whole match that not even the framework can read, in hexadecimal
_VERSION, _OXM_MATCH, OXM_BASIC = 4, 1, 0x8000
_PACKET_OUT, _FLOW_MOD, _GROUP_MOD, _BARRIER = 13, 14, 15, 20
GOTO, WRITE_METADATA, APPLY, METER = 1, 2, 4, 6
OUTPUT, PUSH_VLAN, POP_VLAN, GROUP, SET_FIELD = 0, 17, 18, 22, 25
_FLOW_ADD, _FLOW_DELETE_STRICT, _SEND_FLOW_REMOVED, _FAST_FAILOVER = 0, 4, 1, 3
_GROUP_COMMANDS = {"add": 0, "replace": 1, "delete": 2}
_ANY, _WHOLE_FRAME, _VLAN_ETH_TYPE, _ALL_BITS = 0xFFFFFFFF, 0xFFFF, 0x8100, 2**64 - 1
# Given a whole cookie, Open vSwitch searches every flow that has it, and most of ours share one.
# With a bit left out, it looks the match up instead.
DELETION_MASK = _ALL_BITS >> 1

HEADER = struct.Struct("!BBHI")
# From the header to the length of the match. The 12 bytes say: no buffer, any port, any group.
_FLOW_HEAD = struct.Struct("!BBHIQQBB4xH12sH2xHH")
_UNBUFFERED = b"\xff" * 12
_APPLY_HEAD, _KIND_AND_LENGTH = struct.Struct("!HH4x"), struct.Struct("!HH")
_PADDING = [bytes(-length % 8) for length in range(8)]
_FIELD_HEADS = {
    name: (struct.pack("!HBB", OXM_BASIC, number << 1, size), size)
    for name, (number, size) in FIELDS.items()
}


def add_flow(flow: Flow, xid: int = 0) -> bytes:
    """Add a flow, or replace the one with the same key."""
    _, table, priority, match, actions, goto, metadata, meter, cookie = flow
    instructions = b""
    if meter is not None:
        instructions = struct.pack("!HHI", METER, 8, meter)
    if actions:
        packed = b"".join(map(_action, actions))
        instructions += _APPLY_HEAD.pack(APPLY, 8 + len(packed)) + packed
    if metadata is not None:
        instructions += struct.pack("!HH4xQQ", WRITE_METADATA, 24, metadata, _ALL_BITS)
    if goto is not None:
        instructions += struct.pack("!HHB3x", GOTO, 8, goto)
    flags = _SEND_FLOW_REMOVED if cookie & COUNTED_MASK == COUNTED_COOKIE else 0
    return _flow_mod(xid, cookie, 0, table, _FLOW_ADD, priority, flags, match, instructions)


def delete_flow(flow: Flow, xid: int = 0) -> bytes:
    """Delete the flow with this key and cookie. Raises KeyError for a field not in `FIELDS`."""
    _, table, priority, match, _, _, _, _, cookie = flow
    command = _FLOW_DELETE_STRICT
    return _flow_mod(xid, cookie, DELETION_MASK, table, command, priority, 0, match, b"")


def group_mod(command: Command, group: Group, xid: int = 0) -> bytes:
    """Add, replace or delete a fast-failover group."""
    body = struct.pack("!HBxI", _GROUP_COMMANDS[command], _FAST_FAILOVER, group.id)
    for bucket in () if command == "delete" else group.buckets:
        actions = b"".join(map(_action, bucket.actions))
        body += struct.pack("!HHII4x", 16 + len(actions), 0, bucket.watch_port, _ANY) + actions
    return _message(_GROUP_MOD, xid, body)


def packet_out(actions: Actions, frame: bytes, xid: int = 0, in_port: int = CONTROLLER) -> bytes:
    """Have the switch apply actions to a frame."""
    packed = b"".join(map(_action, actions))
    head = struct.pack("!IIH6x", _ANY, in_port, len(packed))
    return _message(_PACKET_OUT, xid, head + packed + frame)


def barrier(xid: int = 0) -> bytes:
    """Have the switch finish what came before, and say so."""
    return _message(_BARRIER, xid, b"")


def with_xid(message: bytes, xid: int) -> bytes:
    """The same message with another transaction id."""
    return message[:4] + xid.to_bytes(4) + message[8:]


def _message(kind: int, xid: int, body: bytes) -> bytes:
    return HEADER.pack(_VERSION, kind, 8 + len(body), xid) + body


def _flow_mod(
    xid: int,
    cookie: int,
    cookie_mask: int,
    table: int,
    command: int,
    priority: int,
    flags: int,
    match: Fields,
    instructions: bytes,
) -> bytes:
    # Sorted as bytes, fields come after their prerequisites, as OpenFlow requires.
    fields = b"".join(sorted(map(_field, match)))
    match_length = 4 + len(fields)
    rest = fields + _PADDING[match_length % 8] + instructions
    head = _FLOW_HEAD.pack(
        _VERSION, _FLOW_MOD, _FLOW_HEAD.size + len(rest), xid,
        cookie, cookie_mask, table, command, priority, _UNBUFFERED, flags,
        _OXM_MATCH, match_length,
    )  # fmt: skip
    return head + rest


@lru_cache(maxsize=4096)
def _action(action: Action) -> bytes:
    kind, value, name = action
    match kind:
        case "set":
            field = _field((name, value))
            field += _PADDING[(4 + len(field)) % 8]
            return _KIND_AND_LENGTH.pack(SET_FIELD, 4 + len(field)) + field
        case "output":
            return struct.pack("!HHIH6x", OUTPUT, 16, value, _WHOLE_FRAME)
        case "group":
            return struct.pack("!HHI", GROUP, 8, value)
        case "push_vlan":
            return struct.pack("!HHH2x", PUSH_VLAN, 8, _VLAN_ETH_TYPE)
        case "pop_vlan":
            return struct.pack("!HH4x", POP_VLAN, 8)
    raise ValueError(f"cannot encode {action}")


@lru_cache(maxsize=4096)
def _field(field: tuple[str, FieldValue]) -> bytes:
    name, value = field
    if name == UNPARSED:
        return bytes.fromhex(str(value))
    head, size = _FIELD_HEADS[name]
    if not isinstance(value, tuple):
        return head + _value(value, size)
    masked = head[:2] + bytes((head[2] | 1, 2 * size))
    return masked + _value(value[0], size) + _value(value[1], size)


def _value(value: int | str, size: int) -> bytes:
    if isinstance(value, int):
        return value.to_bytes(size)
    if size == 6:
        return bytes.fromhex(value.replace(":", ""))
    return socket.inet_pton(socket.AF_INET if size == 4 else socket.AF_INET6, value)
