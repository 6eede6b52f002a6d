"""Flow statistics, unpacked directly: they come by the thousand, again and again.

Only the fields and actions of `packing` are known here. The framework reads any other flow.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from controller.openflow import packing
from controller.rules.flows import POP_VLAN, PUSH_VLAN, Action, Actions, FieldValue, Flow

_HEAD = struct.Struct("!HB9xH10xQQQ2xH")
_NAMES = {number: (name, size) for name, (number, size) in packing.FIELDS.items()}
_IPV4_FIELDS = frozenset({"ipv4_src", "ipv4_dst", "arp_spa", "arp_tpa"})


class FlowEntry(NamedTuple):
    """Stands in for the framework's class, so that it leaves the entries as bytes."""

    length: int
    data: bytes

    @classmethod
    def parser(cls, buffer: bytes, offset: int) -> "FlowEntry":
        length = max(_HEAD.size, int.from_bytes(buffer[offset : offset + 2]))
        return cls(length, bytes(buffer[offset : offset + length]))

    @property
    def packets_and_bytes(self) -> tuple[int, int]:
        return _HEAD.unpack_from(self.data)[4:6]

    def flow(self, dpid: int) -> Flow:
        """Raises LookupError if it holds something that we never install."""
        _, table, priority, cookie, _, _, match_length = _HEAD.unpack_from(self.data)
        match_start = _HEAD.size - 4
        match = sorted(map(_field, _fields(self.data[_HEAD.size : match_start + match_length])))
        actions: Actions = ()
        goto = metadata = meter = None
        for kind, body in _items(self.data[match_start + -(-match_length // 8) * 8 :]):
            if kind == packing.APPLY:
                actions = tuple(_action(*item) for item in _items(body[4:]))
            elif kind == packing.GOTO:
                goto = body[0]
            elif kind == packing.WRITE_METADATA:
                metadata = int.from_bytes(body[4:12])
            elif kind == packing.METER:
                meter = int.from_bytes(body)
            else:
                raise LookupError(kind)
        return Flow(dpid, table, priority, tuple(match), actions, goto, metadata, meter, cookie)


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Instructions and actions alike begin with their kind and their whole length."""
    while data:
        kind, length = struct.unpack_from("!HH", data)
        yield kind, data[4:length]
        data = data[max(length, 4) :]


def _fields(data: bytes) -> Iterator[bytes]:
    while data:
        yield data[: 4 + data[3]]
        data = data[4 + data[3] :]


@lru_cache(maxsize=4096)
def _action(kind: int, body: bytes) -> Action:
    if kind in (packing.OUTPUT, packing.GROUP):
        return Action("output" if kind == packing.OUTPUT else "group", int.from_bytes(body[:4]))
    if kind != packing.SET_FIELD:
        return {packing.PUSH_VLAN: PUSH_VLAN, packing.POP_VLAN: POP_VLAN}[kind]
    name, value = _field(next(_fields(body)))
    if isinstance(value, tuple):
        raise LookupError(name)
    return Action("set", value, name)


@lru_cache(maxsize=4096)
def _field(data: bytes) -> tuple[str, FieldValue]:
    if int.from_bytes(data[:2]) != packing.OXM_BASIC:
        raise LookupError(data)
    (name, size), masked = _NAMES[data[2] >> 1], data[2] & 1
    value, mask = data[4 : 4 + size], data[4 + size :]
    if size == 6:
        return name, (value.hex(":"), mask.hex(":")) if masked else value.hex(":")
    if size == 16 or name in _IPV4_FIELDS:
        address = IPv6Address if size == 16 else IPv4Address
        return name, (str(address(value)), str(address(mask))) if masked else str(address(value))
    return name, (int.from_bytes(value), int.from_bytes(mask)) if masked else int.from_bytes(value)
