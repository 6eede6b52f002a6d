"""Rules to and from the framework's OpenFlow 1.3 messages."""

from collections.abc import Iterable
from ipaddress import IPv6Address
from typing import Any

from controller.openflow.events import Modification, Port
from controller.rules.pipeline import read_cookie
from controller.rules.values import (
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

Message = Any

_VLAN_ETH_TYPE = 0x8100
_ALL_BITS = 2**64 - 1
# Stands for whatever we would never install, so that the rule differs from ours and is repaired.
_OTHER = Action("other")


class Codec:
    """`protocol` is the framework's ProtocolDesc; os-ken's and Ryu's are alike."""

    def __init__(self, protocol: Any) -> None:
        self.protocol = protocol
        self.ofp = protocol.ofproto
        self.parser = protocol.ofproto_parser

    def message(self, kind: str, *args: object, **kwargs: object) -> Message:
        return getattr(self.parser, kind)(self.protocol, *args, **kwargs)

    def modification(self, change: Modification) -> Message:
        command, rule = change
        if isinstance(rule, Flow):
            return self._flow_mod(rule, delete=command == "delete")
        verb = {"add": "ADD", "replace": "MODIFY", "delete": "DELETE"}[command]
        if isinstance(rule, Group):
            buckets = [
                self.parser.OFPBucket(watch_port=port, actions=self.actions(actions))
                for port, actions in (() if command == "delete" else rule.buckets)
            ]
            code = getattr(self.ofp, f"OFPGC_{verb}")
            return self.message("OFPGroupMod", code, self.ofp.OFPGT_FF, rule.id, buckets)
        unit = self.ofp.OFPMF_PKTPS if rule.unit == "packets" else self.ofp.OFPMF_KBPS
        bands = [] if command == "delete" else [self.parser.OFPMeterBandDrop(rule.rate, rule.burst)]
        code = getattr(self.ofp, f"OFPMC_{verb}")
        return self.message("OFPMeterMod", code, unit | self.ofp.OFPMF_BURST, rule.id, bands)

    def _flow_mod(self, flow: Flow, *, delete: bool) -> Message:
        ofp, parser = self.ofp, self.parser
        instructions = []
        if flow.meter is not None:
            instructions.append(parser.OFPInstructionMeter(flow.meter))
        if flow.actions:
            actions = self.actions(flow.actions)
            instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
        if flow.metadata is not None:
            instructions.append(parser.OFPInstructionWriteMetadata(flow.metadata, _ALL_BITS))
        if flow.goto is not None:
            instructions.append(parser.OFPInstructionGotoTable(flow.goto))
        return parser.OFPFlowMod(
            self.protocol,
            cookie=flow.cookie,
            cookie_mask=_ALL_BITS if delete else 0,
            table_id=flow.table,
            command=ofp.OFPFC_DELETE_STRICT if delete else ofp.OFPFC_ADD,
            priority=flow.priority,
            out_port=ofp.OFPP_ANY,
            out_group=ofp.OFPG_ANY,
            flags=ofp.OFPFF_SEND_FLOW_REM if read_cookie(flow.cookie) else 0,
            match=parser.OFPMatch(**dict(flow.match)),
            instructions=[] if delete else instructions,
        )

    def actions(self, actions: Actions) -> list[Message]:
        return [self._action(action) for action in actions]

    def _action(self, action: Action) -> Message:
        match action.kind:
            case "output":
                return self.parser.OFPActionOutput(action.value, self.ofp.OFPCML_NO_BUFFER)
            case "group":
                return self.parser.OFPActionGroup(action.value)
            case "set":
                return self.parser.OFPActionSetField(**{action.field: action.value})
            case "push_vlan":
                return self.parser.OFPActionPushVlan(_VLAN_ETH_TYPE)
            case "pop_vlan":
                return self.parser.OFPActionPopVlan()
        raise ValueError(f"cannot encode {action}")

    def read_rule(self, dpid: int, entry: Message) -> Rule:
        if isinstance(entry, self.parser.OFPGroupDescStats):
            buckets = [Bucket(b.watch_port, self._read_actions(b.actions)) for b in entry.buckets]
            if entry.type != self.ofp.OFPGT_FF:
                buckets.append(Bucket(0, (_OTHER,)))
            return Group(dpid, entry.group_id, tuple(buckets))
        if isinstance(entry, self.parser.OFPMeterConfigStats):
            rate, burst = next(((band.rate, band.burst_size) for band in entry.bands), (0, 0))
            packets = entry.flags & self.ofp.OFPMF_PKTPS
            return Meter(dpid, entry.meter_id, "packets" if packets else "kilobits", rate, burst)
        return self.read_flow(dpid, entry)

    def read_flow(self, dpid: int, entry: Message) -> Flow:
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
        down = port.state & self.ofp.OFPPS_LINK_DOWN or port.config & self.ofp.OFPPC_PORT_DOWN
        return Port(port.port_no, port.name.decode(errors="replace"), port.hw_addr, not down)

    def read_error(self, error: Message) -> str:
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
