"""One switch's connection: requests matched to replies, and messages turned into events."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from controller.openflow.codec import Codec, Message
from controller.openflow.events import (
    Counters,
    Event,
    FlowRemoved,
    Modification,
    PortChanged,
    SwitchConnected,
    SwitchDisconnected,
    SwitchReturning,
)
from controller.openflow.packing import packet_out, with_xid
from controller.rules.flows import Actions, Flow, Rule
from controller.rules.pipeline import COUNTED_COOKIE, COUNTED_MASK, OWNER_COOKIE, OWNER_MASK
from controller.status import Traffic
from controller.values.network import FrameReceived

log = logging.getLogger(__name__)
T = TypeVar("T")
Replies = list[tuple[int, Message]]  # each with the index of its request


@dataclass(slots=True)
class _Exchange:
    """Requests with consecutive transaction ids; the answer to the last one ends it."""

    xids: range
    finish: Callable[[Replies], Any]
    future: Future[Any] = field(default_factory=Future)
    replies: Replies = field(default_factory=list)


class Connection:
    """Implements `Channel`. The adapter calls `open`, `receive` and `closed`."""

    def __init__(
        self,
        dpid: int,
        codec: Codec,
        write: Callable[[bytes], None],
        close: Callable[[], None],
        emit: Callable[[Event], None],
    ) -> None:
        self.dpid = dpid
        self._codec = codec
        self._write = write
        self._close = close
        self._emit = emit
        self._lock = threading.Lock()
        self._next_xid = 1
        self._exchanges: list[_Exchange] = []
        self._ended = False
        self._announced = False

    def open(self, ports: Mapping[int, Message]) -> None:
        """Ask the switch what it is and what it holds. The framework keeps `ports` current."""
        codec = self._codec

        def announce(replies: Replies) -> None:
            name = _bodies(replies, 0)[0].dp_desc.decode(errors="replace")
            if name in ("", "None"):
                local = ports.get(codec.ofp.OFPP_LOCAL)
                name = codec.read_port(local).name if local else f"{self.dpid:016x}"
            has_meters = any(features.max_meter for features in _bodies(replies, 1))
            real = [port for number, port in ports.items() if number < codec.ofp.OFPP_MAX]
            described = tuple(map(codec.read_port, real))
            rules = self._read_rules([reply for reply in replies if reply[0] > 1])
            self._announced = True
            self._emit(SwitchConnected(self, name, described, has_meters, rules))

        self._emit(SwitchReturning(self.dpid))
        questions = [codec.pack(f"OFP{kind}StatsRequest") for kind in ("Desc", "MeterFeatures")]
        self._exchange([*questions, *self._rule_requests()], announce)

    def modify(self, changes: Sequence[Modification]) -> Future[list[tuple[Rule, str]]]:
        messages: list[bytes] = []
        rules: list[Rule] = []
        for change in changes:
            # A switch may reorder what no barrier divides.
            if rules and _kind(rules[-1]) != _kind(change.rule):
                messages.append(self._codec.pack("OFPBarrierRequest"))
                rules.append(change.rule)
            messages.append(self._codec.modification(change))
            rules.append(change.rule)

        def refused(replies: Replies) -> list[tuple[Rule, str]]:
            errors = [(i, reply) for i, reply in replies if self._is_error(reply)]
            return [(rules[i], self._codec.read_error(error)) for i, error in errors]

        return self._exchange(messages, refused)

    def read_rules(self) -> Future[frozenset[Rule]]:
        return self._exchange(self._rule_requests(), self._read_rules)

    def count_flows(self) -> Future[int]:
        request = self._flow_request("OFPAggregateStatsRequest", OWNER_COOKIE, OWNER_MASK)
        return self._exchange([request], lambda replies: int(_bodies(replies)[0].flow_count))

    def read_counters(self) -> None:
        codec = self._codec

        def report(replies: Replies) -> None:
            counts = ((entry, entry.packets_and_bytes) for entry in _bodies(replies, 0))
            flows = [
                (codec.read_flow(self.dpid, f), Traffic(*count)) for f, count in counts if count[0]
            ]
            ports = {p.port_no: Traffic(p.tx_packets, p.tx_bytes) for p in _bodies(replies, 1)}
            self._tell(Counters(self.dpid, flows, ports))

        requests = [
            self._flow_request("OFPFlowStatsRequest", COUNTED_COOKIE, COUNTED_MASK),
            codec.pack("OFPPortStatsRequest", 0, codec.ofp.OFPP_ANY),
        ]
        self._exchange(requests, report)

    def echo(self) -> Future[float]:
        sent = time.monotonic()
        return self._exchange([], lambda _: time.monotonic() - sent, last="OFPEchoRequest")

    def send_frames(self, frames: Sequence[tuple[Actions, bytes]]) -> None:
        self._write(b"".join(packet_out(actions, data) for actions, data in frames))

    def close(self) -> None:
        self._close()

    def receive(self, message: Message) -> None:
        parser, ofp = self._codec.parser, self._codec.ofp
        if isinstance(message, parser.OFPPacketIn):
            port, now = message.match["in_port"], time.monotonic()
            self._tell(FrameReceived(self.dpid, port, bytes(message.data), now))
        elif isinstance(message, parser.OFPPortStatus):
            if message.desc.port_no < ofp.OFPP_MAX:
                removed = message.reason == ofp.OFPPR_DELETE
                self._tell(PortChanged(self.dpid, self._codec.read_port(message.desc), removed))
        elif isinstance(message, parser.OFPFlowRemoved):
            traffic = Traffic(message.packet_count, message.byte_count)
            self._tell(FlowRemoved(self._codec.read_flow(self.dpid, message), traffic))
        else:
            self._collect(message)

    def closed(self) -> None:
        with self._lock:
            self._ended = True
            exchanges, self._exchanges = self._exchanges, []
        for exchange in exchanges:
            exchange.future.set_exception(ConnectionError(f"switch {self.dpid:x} disconnected"))
        self._emit(SwitchDisconnected(self))

    def _tell(self, event: Event) -> None:
        if self._announced:
            self._emit(event)

    def _exchange(
        self,
        messages: list[bytes],
        finish: Callable[[Replies], T],
        last: str = "OFPBarrierRequest",
    ) -> Future[T]:
        messages = [*messages, self._codec.pack(last)]
        with self._lock:
            if self._next_xid + len(messages) >= 2**32:
                self._next_xid = 1
            exchange = _Exchange(range(self._next_xid, self._next_xid + len(messages)), finish)
            self._next_xid = exchange.xids.stop
            if self._ended:
                exchange.future.set_exception(ConnectionError(f"switch {self.dpid:x} disconnected"))
                return exchange.future
            self._exchanges.append(exchange)
        self._write(b"".join(map(with_xid, messages, exchange.xids)))
        return exchange.future

    def _collect(self, message: Message) -> None:
        with self._lock:
            exchange = next((e for e in self._exchanges if message.xid in e.xids), None)
            if exchange is None:
                return
            if message.xid != exchange.xids[-1]:
                exchange.replies.append((message.xid - exchange.xids.start, message))
                return
            self._exchanges.remove(exchange)
        try:
            exchange.future.set_result(exchange.finish(exchange.replies))
        except Exception as error:
            log.exception("cannot understand switch %x", self.dpid)
            exchange.future.set_exception(ConnectionError(str(error)))

    def _is_error(self, message: Message) -> bool:
        return isinstance(message, self._codec.parser.OFPErrorMsg)

    def _flow_request(self, kind: str, cookie: int, mask: int) -> bytes:
        codec, ofp = self._codec, self._codec.ofp
        anywhere = (0, ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY)
        return codec.pack(kind, *anywhere, cookie, mask, codec.parser.OFPMatch())

    def _rule_requests(self) -> list[bytes]:
        kinds = ("Flow", "GroupDesc", "MeterConfig")
        return [self._codec.pack(f"OFP{kind}StatsRequest") for kind in kinds]

    def _read_rules(self, replies: Replies) -> frozenset[Rule]:
        return frozenset(self._codec.read_rule(self.dpid, entry) for entry in _bodies(replies))


def _bodies(replies: Replies, request: int | None = None) -> list[Message]:
    """The entries of a multipart reply. An error, as from a switch with no meters, has none."""
    entries = []
    for index, reply in replies:
        if request in (None, index) and (body := getattr(reply, "body", None)) is not None:
            entries += body if isinstance(body, list) else [body]
    return entries


def _kind(rule: Rule) -> object:
    return rule.table if isinstance(rule, Flow) else type(rule)
