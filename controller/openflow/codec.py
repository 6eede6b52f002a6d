"""Rules to and from the framework's OpenFlow 1.3 messages."""

import struct
from collections.abc import Iterable
from ipaddress import IPv6Address
from typing import Any

from controller.openflow import packing
from controller.openflow.events import Command, Modification
from controller.openflow.unpacking import FlowEntry, FlowReader, GroupEntry, entries
from controller.rules.flows import (
    Action,
    Actions,
    Bucket,
    Fields,
    FieldValue,
    Flow,
    Group,
    Meter,
    Rule,
)
from controller.values.network import NO_MAC, Port

Message = Any

# Stands for whatever we would never install, so that the rule differs from ours and is repaired.
_OTHER = Action("other")
_MULTIPART_HEAD = struct.Struct("!BBHIHH4x")


class Codec:
    """Writes our rules as messages, and reads a switch's messages as rules and ports.

    `protocol` is the framework's ProtocolDesc; os-ken's and Ryu's are alike.
    """

    def __init__(self, protocol: Any) -> None:
        self.protocol = protocol
        self.ofp = protocol.ofproto
        self.parser = protocol.ofproto_parser
        self._split = {
            self.ofp.OFPMP_FLOW: (self.parser.OFPFlowStatsReply, FlowEntry),
            self.ofp.OFPMP_GROUP_DESC: (self.parser.OFPGroupDescStatsReply, GroupEntry),
        }

    def pack(self, kind: str, *args: object, **kwargs: object) -> bytes:
        """Any message, by the name of the framework's class for it."""
        message = getattr(self.parser, kind)(self.protocol, *args, **kwargs)
        message.serialize()
        return bytes(message.buf)

    def modification(self, change: Modification, xid: int = 0) -> bytes:
        """The message that makes one change."""
        command, rule = change
        if isinstance(rule, Flow):
            if command != "delete":
                return packing.add_flow(rule, xid)
            try:
                return packing.delete_flow(rule, xid)
            except KeyError:
                return packing.with_xid(self._delete_flow(rule), xid)
        if isinstance(rule, Group):
            return packing.group_mod(command, rule, xid)
        return packing.with_xid(self._meter_mod(command, rule), xid)

    def _meter_mod(self, command: Command, meter: Meter) -> bytes:
        ofp = self.ofp
        unit = ofp.OFPMF_PKTPS if meter.unit == "packets" else ofp.OFPMF_KBPS
        drop = self.parser.OFPMeterBandDrop(meter.rate, meter.burst)
        bands = [] if command == "delete" else [drop]
        code = {"add": ofp.OFPMC_ADD, "replace": ofp.OFPMC_MODIFY, "delete": ofp.OFPMC_DELETE}
        return self.pack("OFPMeterMod", code[command], unit | ofp.OFPMF_BURST, meter.id, bands)

    def _delete_flow(self, flow: Flow) -> bytes:
        """By the framework, which knows the fields of flows that someone else altered too."""
        return self.pack(
            "OFPFlowMod",
            cookie=flow.cookie,
            cookie_mask=packing.DELETION_MASK,
            table_id=flow.table,
            command=self.ofp.OFPFC_DELETE_STRICT,
            priority=flow.priority,
            out_port=self.ofp.OFPP_ANY,
            out_group=self.ofp.OFPG_ANY,
            match=self.parser.OFPMatch(**dict(flow.match)),
        )

    def split_reply(self, datapath: Any, data: bytes) -> Message | None:
        """A list of flows or groups, with its entries left as bytes. None for any other message."""
        if data[1] != self.ofp.OFPT_MULTIPART_REPLY:
            return None
        *header, kind, flags = _MULTIPART_HEAD.unpack_from(data)
        if kind not in self._split:
            return None
        reply_class, entry_class = self._split[kind]
        body = list(map(entry_class, entries(data, _MULTIPART_HEAD.size)))
        reply = reply_class(datapath, body=body, flags=flags)
        reply.set_headers(*header)
        return reply

    def read_rule(self, dpid: int, entry: Message, reader: FlowReader | None = None) -> Rule:
        """The rule in an entry of a reply. Flows that share a `reader` share their parts."""
        if isinstance(entry, GroupEntry):
            return self._read_group(dpid, entry)
        if isinstance(entry, self.parser.OFPMeterConfigStats):
            rate, burst = next(((band.rate, band.burst_size) for band in entry.bands), (0, 0))
            packets = entry.flags & self.ofp.OFPMF_PKTPS
            return Meter(dpid, entry.meter_id, "packets" if packets else "kilobits", rate, burst)
        return self.read_flow(dpid, entry, reader)

    def _read_group(self, dpid: int, entry: GroupEntry) -> Group:
        other = Bucket(0, (_OTHER,))
        try:
            group = self.parser.OFPGroupDescStats.parser(entry.data, 0)
            buckets = [Bucket(b.watch_port, self._read_actions(b.actions)) for b in group.buckets]
        except Exception:  # on a vendor's extension, the framework fails in many ways
            return Group(dpid, entry.id, (other,))
        if group.type != self.ofp.OFPGT_FF:
            buckets.append(other)
        return Group(dpid, entry.id, tuple(buckets))

    def read_flow(self, dpid: int, entry: Message, reader: FlowReader | None = None) -> Flow:
        """The flow in a `FlowEntry`, or in any message of the framework's that describes one."""
        if not isinstance(entry, FlowEntry):
            return self._read_parsed_flow(dpid, entry)
        try:
            return entry.flow(dpid, reader)
        except LookupError:
            pass
        try:
            return self._read_parsed_flow(dpid, self.parser.OFPFlowStats.parser(entry.data, 0))
        except Exception:  # as for groups
            return entry.unparsed(dpid, (_OTHER,))

    def _read_parsed_flow(self, dpid: int, entry: Message) -> Flow:
        actions: Actions = ()
        goto = metadata = meter = None
        for instruction in getattr(entry, "instructions", ()):
            if instruction.type == self.ofp.OFPIT_APPLY_ACTIONS:
                actions += self._read_actions(instruction.actions)
            elif instruction.type == self.ofp.OFPIT_GOTO_TABLE:
                goto = instruction.table_id
            elif instruction.type == self.ofp.OFPIT_WRITE_METADATA:
                metadata = instruction.metadata
            elif instruction.type == self.ofp.OFPIT_METER:
                meter = instruction.meter_id
            else:
                actions += (_OTHER,)
        match = _read_fields(entry.match.items())
        return Flow(
            dpid,
            entry.table_id,
            entry.priority,
            match,
            actions,
            goto,
            metadata,
            meter,
            entry.cookie,
        )

    def _read_actions(self, actions: Iterable[Message]) -> Actions:
        return tuple(map(self._read_action, actions))

    def _read_action(self, action: Message) -> Action:
        if action.type == self.ofp.OFPAT_OUTPUT:
            return Action("output", action.port)
        if action.type == self.ofp.OFPAT_GROUP:
            return Action("group", action.group_id)
        if action.type == self.ofp.OFPAT_SET_FIELD:
            return Action("set", action.value, action.key)
        if action.type == self.ofp.OFPAT_PUSH_VLAN:
            return Action("push_vlan")
        return Action("pop_vlan") if action.type == self.ofp.OFPAT_POP_VLAN else _OTHER

    def read_port(self, port: Message) -> Port:
        """A port as the switch describes it. It is up if neither link nor setting is down.

        Open vSwitch shows an internal port that was moved to another namespace as down and with
        no address, though it works.
        """
        down = port.state & self.ofp.OFPPS_LINK_DOWN or port.config & self.ofp.OFPPC_PORT_DOWN
        up = not down or port.hw_addr == NO_MAC
        return Port(port.port_no, port.name.decode(errors="replace"), port.hw_addr, up)

    def is_usable(self, port: Port) -> bool:
        """Whether a port can be a link's or a host's. The bridge's own is so while it is up."""
        return bool(
            port.up if port.number == self.ofp.OFPP_LOCAL else port.number < self.ofp.OFPP_MAX
        )

    def read_error(self, error: Message) -> str:
        """Why the switch refused, in the names of the OpenFlow specification."""
        kind = self.ofp.ofp_error_type_to_str(error.type)
        return f"{kind} {self.ofp.ofp_error_code_to_str(error.type, getattr(error, 'code', 0))}"


def _read_fields(items: Iterable[tuple[str, FieldValue]]) -> Fields:
    return tuple(sorted((name, _read_value(name, value)) for name, value in items))


def _read_value(name: str, value: Any) -> FieldValue:
    """Libraries differ in how they abbreviate an IPv6 address."""
    if name not in ("ipv6_src", "ipv6_dst", "ipv6_nd_target"):
        return value  # type: ignore[no-any-return]
    if isinstance(value, str):
        return str(IPv6Address(value))
    return str(IPv6Address(value[0])), str(IPv6Address(value[1]))
