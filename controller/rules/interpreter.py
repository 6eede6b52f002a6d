"""What one switch does with one packet, worked out from its rules."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field

from controller.rules.flows import (
    IN_PORT,
    VLAN_PRESENT,
    Actions,
    FieldValue,
    Flow,
    Group,
    Rule,
    value_and_mask,
)

Packet = dict[str, int | str]  # by OpenFlow's field names; `vlan_vid` is 0 when there is no tag


@dataclass(slots=True)
class Verdict:
    """`matched` are the flows taken, in order. `missed` is the table where none matched."""

    outputs: list[tuple[int, Packet]] = field(default_factory=list)
    matched: list[Flow] = field(default_factory=list)
    missed: int | None = None
    failed_over: bool = False
    no_live_port: bool = False


class Pipeline:
    """One switch's tables and groups, ready to be given packets."""

    def __init__(self, rules: Iterable[Rule]) -> None:
        self._tables: dict[int, list[Flow]] = defaultdict(list)
        self._groups: dict[int, Group] = {}
        for rule in rules:
            if isinstance(rule, Flow):
                self._tables[rule.table].append(rule)
            elif isinstance(rule, Group):
                self._groups[rule.id] = rule
        for flows in self._tables.values():
            flows.sort(key=lambda flow: -flow.priority)

    def process(self, packet: Packet, in_port: int, live_ports: Container[int]) -> Verdict:
        """Send a packet through the tables, as the switch would."""
        return self.process_from(0, packet | {"in_port": in_port, "metadata": 0}, live_ports)

    def matching(self, table: int, packet: Packet) -> list[Flow]:
        """The flows of a table that match a packet, highest first."""
        return [flow for flow in self._tables[table] if _matches(flow, packet)]

    def process_from(
        self,
        table: int | None,
        packet: Packet,
        live_ports: Container[int],
        without: Callable[[Flow], bool] = lambda _: False,
    ) -> Verdict:
        """Start at a table, as if `without` some flows. The packet has its port and metadata."""
        packet, verdict = dict(packet), Verdict()
        while table is not None:
            flows = (f for f in self._tables[table] if _matches(f, packet) and not without(f))
            flow = next(flows, None)
            if flow is None:
                verdict.missed = table
                break
            verdict.matched.append(flow)
            self._apply(flow.actions, packet, live_ports, verdict)
            if flow.metadata is not None:
                packet["metadata"] = flow.metadata
            table = flow.goto
        return verdict

    def _apply(
        self, actions: Actions, packet: Packet, live: Container[int], verdict: Verdict
    ) -> None:
        for kind, value, name in actions:
            if kind == "set":
                packet[name] = value
            elif kind in ("push_vlan", "pop_vlan"):
                packet["vlan_vid"] = VLAN_PRESENT if kind == "push_vlan" else 0
            elif kind == "output" and value != packet["in_port"]:
                port = packet["in_port"] if value == IN_PORT else value
                verdict.outputs.append((int(port), dict(packet)))
            elif kind == "group" and (group := self._groups.get(int(value))):
                bucket = next((b for b in group.buckets if b.watch_port in live), None)
                verdict.no_live_port = bucket is None
                if bucket is not None:
                    verdict.failed_over = bucket is not group.buckets[0]
                    self._apply(bucket.actions, dict(packet), live, verdict)


def last_metadata(met: Sequence[Flow]) -> int:
    """The metadata that a packet has after it has met these flows."""
    return next((flow.metadata for flow in reversed(met) if flow.metadata is not None), 0)


def _matches(flow: Flow, packet: Packet) -> bool:
    return all(name in packet and _accepts(wanted, packet[name]) for name, wanted in flow.match)


def _accepts(wanted: FieldValue, actual: int | str) -> bool:
    if not isinstance(wanted, tuple):
        return wanted == actual
    value, mask = value_and_mask(wanted)
    return value_and_mask(actual)[0] & mask == value
