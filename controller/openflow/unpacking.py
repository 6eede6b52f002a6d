"""Flow statistics, unpacked directly: they come by the thousand, again and again.

The framework takes 48 µs to parse a flow, against 10 µs here for the finished `Flow`. Only the
fields and actions of `packing` are known here; the framework reads any other flow.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple, TypeVar

from controller.openflow import packing
from controller.rules.flows import POP_VLAN, PUSH_VLAN, Action, Actions, Fields, FieldValue, Flow

K = TypeVar("K")
V = TypeVar("V")
_Field = tuple[str, FieldValue]
_Instructions = tuple[Actions, int | None, int | None, int | None]  # as in `Flow`

_HEAD = struct.Struct("!2xB9xH10xQ16x2xH")  # table, priority, cookie, the match's length
_COUNTS = struct.Struct("!32xQQ")
_MATCH_START = _HEAD.size - 4
_NAMES = {number: (name, size) for name, (number, size) in packing.FIELDS.items()}
_IPV4_FIELDS = frozenset({"ipv4_src", "ipv4_dst", "arp_spa", "arp_tpa"})


class FlowEntry(NamedTuple):
    """One flow of a statistics reply, left as bytes until someone wants it."""

    data: bytes

    @property
    def packets_and_bytes(self) -> tuple[int, int]:
        """What has matched the flow."""
        return _COUNTS.unpack_from(self.data)

    def flow(self, dpid: int, reader: "FlowReader | None" = None) -> Flow:
        """The flow. Raises LookupError if it holds something that we never install."""
        return (reader or FlowReader()).read(dpid, self.data)

    def unparsed(self, dpid: int, actions: Actions) -> Flow:
        """The flow as far as it takes to tell it from others and to delete it."""
        table, priority, cookie, match_length = _HEAD.unpack_from(self.data)
        fields = self.data[_HEAD.size : _MATCH_START + match_length]
        try:
            match = FlowReader().matches[fields]
        except LookupError:
            match = ((packing.UNPARSED, fields.hex()),)
        return Flow(dpid, table, priority, match, actions, None, None, None, cookie)


class FlowReader:
    """Reads flows so that they share whatever repeats. It grows, so keep it for one reply only."""

    def __init__(self) -> None:
        # No table refers back to the reader, so they are freed without the collector.
        fields = _Memo(_field)
        self.matches = _Memo(partial(_match, fields))
        self._instructions = _Memo(partial(_instructions, _Memo(partial(_action, fields))))
        self._numbers: dict[int, int] = {}

    def read(self, dpid: int, data: bytes) -> Flow:
        """The flow in an entry's bytes. Raises LookupError for what we never install."""
        table, priority, cookie, match_length = _HEAD.unpack_from(data)
        match = self.matches[data[_HEAD.size : _MATCH_START + match_length]]
        instructions = self._instructions[data[_MATCH_START + (match_length + 7 & ~7) :]]
        share = self._numbers.setdefault
        return Flow(
            dpid, table, share(priority, priority), match, *instructions, share(cookie, cookie)
        )


class GroupEntry(NamedTuple):
    """One group of a description reply, left as bytes so that it cannot spoil the others."""

    data: bytes

    @property
    def id(self) -> int:
        """The group's number."""
        return int.from_bytes(self.data[4:8])


class _Memo(dict[K, V]):
    """Makes each value once. A hit costs no more than a dictionary's."""

    def __init__(self, make: Callable[[K], V]) -> None:
        self._make = make

    def __missing__(self, key: K) -> V:
        value = self[key] = self._make(key)
        return value


def entries(reply: bytes, start: int) -> Iterator[bytes]:
    """The flows or groups of a multipart reply, each of which begins with its length."""
    while start < len(reply):
        end = start + max(8, reply[start] << 8 | reply[start + 1])
        yield reply[start:end]
        start = end


def _match(known: Mapping[bytes, _Field], data: bytes) -> Fields:
    fields = []
    while data:
        end = 4 + data[3]
        fields.append(known[data[:end]])
        data = data[end:]
    return tuple(sorted(fields))


def _instructions(known: Mapping[bytes, Action], data: bytes) -> _Instructions:
    actions: Actions = ()
    goto = metadata = meter = None
    for item in _items(data):
        kind = item[0] << 8 | item[1]
        if kind == packing.APPLY:
            actions = tuple(map(known.__getitem__, _items(item[8:])))
        elif kind == packing.GOTO:
            goto = item[4]
        elif kind == packing.WRITE_METADATA:
            metadata = int.from_bytes(item[8:16])
        elif kind == packing.METER:
            meter = int.from_bytes(item[4:])
        else:
            raise LookupError(kind)
    return actions, goto, metadata, meter


def _action(known: Mapping[bytes, _Field], data: bytes) -> Action:
    kind = data[0] << 8 | data[1]
    if kind == packing.SET_FIELD:
        name, value = known[data[4 : 8 + data[7]]]
        if isinstance(value, tuple):
            raise LookupError(name)
        return Action("set", value, name)
    if kind == packing.OUTPUT:
        return Action("output", int.from_bytes(data[4:8]))
    if kind == packing.GROUP:
        return Action("group", int.from_bytes(data[4:8]))
    return {packing.PUSH_VLAN: PUSH_VLAN, packing.POP_VLAN: POP_VLAN}[kind]


def _items(data: bytes) -> list[bytes]:
    """Instructions and actions alike begin with their kind and their whole length."""
    items = []
    while data:
        length = data[2] << 8 | data[3] or 4
        items.append(data[:length])
        data = data[length:]
    return items


def _field(data: bytes) -> _Field:
    if data[0] << 8 | data[1] != packing.OXM_BASIC:
        raise LookupError(data)
    (name, size), masked = _NAMES[data[2] >> 1], data[2] & 1
    value, mask = data[4 : 4 + size], data[4 + size :]
    if size == 6:
        return name, (value.hex(":"), mask.hex(":")) if masked else value.hex(":")
    if size == 16 or name in _IPV4_FIELDS:
        address = IPv6Address if size == 16 else IPv4Address
        return name, (str(address(value)), str(address(mask))) if masked else str(address(value))
    return name, (int.from_bytes(value), int.from_bytes(mask)) if masked else int.from_bytes(value)
