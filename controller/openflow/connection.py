"""What the controller asks of one switch, with each reply matched to its request."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from controller.openflow.codec import Codec, Message
from controller.openflow.events import (
    ArrivalsCounted,
    Counters,
    Event,
    Modification,
    SwitchConnected,
    SwitchDisconnected,
    SwitchReturning,
)
from controller.openflow.packing import barrier, packet_out, with_xid
from controller.openflow.unpacking import FlowReader
from controller.rules.flows import TABLE, Actions, Flow, Rule, output
from controller.rules.pipeline import COUNTED_COOKIE, COUNTED_MASK, OWNER_COOKIE, OWNER_MASK, Table
from controller.status import Traffic
from controller.values.network import MAX_METER

log = logging.getLogger(__name__)
T = TypeVar("T")

# Users' apps number their messages below these. The first is for messages that need no answer.
OUR_XIDS = range(0xC000_0000, 0xD000_0000)
PROGRESS_SECONDS = 1.0

_Take = Callable[[int, Message], None]  # gets each reply, with the index of its request


@dataclass(slots=True, eq=False)
class _Exchange:
    """Requests with consecutive transaction ids; the answer to the last one ends it."""

    xids: range
    take: _Take
    finish: Callable[[], Any]
    future: Future[Any] = field(default_factory=Future)


class Connection:
    """One switch as the control loop uses it: this implements `Channel`.

    The Ryu app calls `open`, `report`, `take_reply` and `closed`, from the switch's own thread.
    """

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
        self._next_xid = OUR_XIDS[1]
        self._exchanges: list[_Exchange] = []
        self._ended = False
        self._announced = False
        self._progress_at = 0.0

    def claim(self, generation: int, then: Callable[[], None]) -> None:
        """Become the switch's master, or hang up if it refuses."""
        refusals: list[str] = []

        def take(_: int, reply: Message) -> None:
            if isinstance(reply, self._codec.parser.OFPErrorMsg):
                refusals.append(self._codec.read_error(reply))

        def finish() -> None:
            if refusals:
                log.error("switch %x refuses this controller as master: %s", self.dpid, *refusals)
                self.close()
            else:
                then()

        self._ask([self._role(self._codec.ofp.OFPCR_ROLE_MASTER, generation)], take, finish)

    def stand_by(self, generation: int) -> None:
        """Become a slave, from which the switch takes no changes, and which it sends no frames."""
        self._write(with_xid(self._role(self._codec.ofp.OFPCR_ROLE_SLAVE, generation), OUR_XIDS[0]))

    def open(self, ports: Mapping[int, Message]) -> None:
        """Ask the switch what it is and what it holds. The framework keeps `ports` current."""
        codec = self._codec
        descriptions: list[Message] = []
        meter_features: list[Message] = []
        take_rules, rules = self._rule_reader()

        def take(index: int, reply: Message) -> None:
            if index < 2:
                (descriptions, meter_features)[index].extend(_body(reply))
            else:
                take_rules(index, reply)
            self._show_progress()

        def announce() -> None:
            name = descriptions[0].dp_desc.decode(errors="replace")
            if name in ("", "None"):
                local = ports.get(codec.ofp.OFPP_LOCAL)
                name = codec.read_port(local).name if local else f"{self.dpid:016x}"
            max_meter = min(max((each.max_meter for each in meter_features), default=0), MAX_METER)
            described = tuple(filter(codec.is_usable, map(codec.read_port, ports.values())))
            self._announced = True
            self._emit(SwitchConnected(self, name, described, max_meter, frozenset(rules)))

        self._show_progress()
        questions = [codec.pack(f"OFP{kind}StatsRequest") for kind in ("Desc", "MeterFeatures")]
        self._ask([*questions, *self._rule_requests()], take, announce)

    def modify(self, changes: Sequence[Modification]) -> Future[list[tuple[Rule, str]]]:
        """Apply these in order, and give the rules that the switch refused, with its reason."""
        pack = self._codec.modification
        first = xid = self._reserve(2 * len(changes) + 1)
        messages: list[bytes] = []
        rules: list[Rule] = []  # one for each message
        last_kind: object = None
        for change in changes:
            rule = change[1]
            kind = rule.table if isinstance(rule, Flow) else type(rule)
            # A switch may reorder what no barrier divides.
            if kind != last_kind and rules:
                messages.append(barrier(xid))
                rules.append(rule)
                xid += 1
            messages.append(pack(change, xid))
            rules.append(rule)
            xid, last_kind = xid + 1, kind
        messages.append(barrier(xid))
        refused: list[tuple[Rule, str]] = []

        def take(index: int, reply: Message) -> None:
            if isinstance(reply, self._codec.parser.OFPErrorMsg):
                refused.append((rules[index], self._codec.read_error(reply)))

        return self._begin(first, messages, take, lambda: refused)

    def read_rules(self) -> Future[frozenset[Rule]]:
        """Every rule on the switch, whoever owns it."""
        take, rules = self._rule_reader()
        return self._ask(self._rule_requests(), take, lambda: frozenset(rules))

    def count_flows(self) -> Future[int]:
        """How many flows are ours."""
        request = self._flow_request("OFPAggregateStatsRequest", OWNER_COOKIE, OWNER_MASK)
        sums: list[Message] = []
        return self._ask(
            [request], lambda _, reply: sums.extend(_body(reply)), lambda: int(sums[0].flow_count)
        )

    def read_counters(self) -> None:
        """Ask for the counters of chains and ports. They come as one `Counters` event."""
        codec, reader = self._codec, FlowReader()
        flows: list[tuple[Flow, Traffic]] = []
        ports: dict[int, Traffic] = {}
        received: dict[int, int] = {}

        def take(index: int, reply: Message) -> None:
            for entry in _body(reply):
                if index == 1:
                    ports[entry.port_no] = Traffic(entry.tx_packets, entry.tx_bytes)
                    received[entry.port_no] = entry.rx_packets
                elif (counts := entry.packets_and_bytes)[0]:
                    flows.append((codec.read_flow(self.dpid, entry, reader), Traffic(*counts)))

        requests = [
            self._flow_request("OFPFlowStatsRequest", COUNTED_COOKIE, COUNTED_MASK),
            codec.pack("OFPPortStatsRequest", 0, codec.ofp.OFPP_ANY),
        ]
        self._ask(requests, take, lambda: self.report(Counters(self.dpid, flows, ports, received)))

    def count_arrivals(self, port: int) -> None:
        """Ask how much traffic a link has brought to a port. It comes as `ArrivalsCounted`.

        The port's own counter would not do: it also counts frames that never reach our rules.
        """
        codec = self._codec

        def take(_: int, reply: Message) -> None:
            for entry in _body(reply):
                if codec.read_flow(self.dpid, entry).goto == Table.TRANSIT:
                    arrived = entry.packets_and_bytes[1]
                    self.report(ArrivalsCounted(self.dpid, port, arrived, time.monotonic()))

        request = self._flow_request("OFPFlowStatsRequest", OWNER_COOKIE, OWNER_MASK, in_port=port)
        self._ask([request], take, lambda: None)

    def echo(self) -> Future[float]:
        """The round trip of the channel, in seconds."""
        xid = self._reserve(1)
        request, sent = with_xid(self._codec.pack("OFPEchoRequest"), xid), time.monotonic()
        return self._begin(xid, [request], lambda *_: None, lambda: time.monotonic() - sent)

    def send_frames(self, frames: Sequence[tuple[Actions, bytes]]) -> None:
        """Have the switch apply actions to each frame."""
        self._write(b"".join(packet_out(actions, data, OUR_XIDS[0]) for actions, data in frames))

    def replay(self, port: int, frame: bytes) -> None:
        """Put a frame through the tables, as if it had come in by a port."""
        self._write(packet_out((output(TABLE),), frame, OUR_XIDS[0], port))

    def ignore(self) -> None:
        """Report nothing more of this switch, but for the end of its connection."""
        self._announced = False

    def close(self) -> None:
        """End the connection, even to a silent switch. `SwitchDisconnected` follows."""
        self._close()

    def report(self, event: Event) -> None:
        """Pass an event on, once the loop has been told of the switch."""
        if self._announced:
            self._emit(event)

    def take_reply(self, reply: Message) -> None:
        """Give a reply to the request that waits for it, if any does."""
        with self._lock:
            exchange = next((e for e in self._exchanges if reply.xid in e.xids), None)
        if exchange is None:
            return
        try:
            if reply.xid != exchange.xids[-1]:
                exchange.take(reply.xid - exchange.xids.start, reply)
                return
            result = exchange.finish()
        except Exception as error:
            log.exception("cannot understand switch %x", self.dpid)
            self._end(exchange).set_exception(ConnectionError(str(error)))
        else:
            self._end(exchange).set_result(result)

    def closed(self) -> None:
        """Fail whatever still waits for the switch, and report it gone."""
        with self._lock:
            self._ended = True
            exchanges, self._exchanges = self._exchanges, []
        for exchange in exchanges:
            exchange.future.set_exception(ConnectionError(f"switch {self.dpid:x} disconnected"))
        self._emit(SwitchDisconnected(self))

    def _role(self, role: int, generation: int) -> bytes:
        return self._codec.pack("OFPRoleRequest", role, generation)

    def _show_progress(self) -> None:
        if (now := time.monotonic()) >= self._progress_at:
            self._progress_at = now + PROGRESS_SECONDS
            self._emit(SwitchReturning(self.dpid))

    def _reserve(self, count: int) -> int:
        """The first of `count` unused transaction ids."""
        with self._lock:
            if self._next_xid + count > OUR_XIDS.stop:
                self._next_xid = OUR_XIDS[1]
            self._next_xid += count
            return self._next_xid - count

    def _ask(self, requests: list[bytes], take: _Take, finish: Callable[[], T]) -> Future[T]:
        first = self._reserve(len(requests) + 1)
        numbered = enumerate([*requests, barrier()], first)
        return self._begin(first, [with_xid(data, xid) for xid, data in numbered], take, finish)

    def _begin(
        self, first: int, messages: list[bytes], take: _Take, finish: Callable[[], T]
    ) -> Future[T]:
        exchange = _Exchange(range(first, first + len(messages)), take, finish)
        exchange.future.set_running_or_notify_cancel()  # what is sent cannot be called back
        with self._lock:
            if self._ended:
                exchange.future.set_exception(ConnectionError(f"switch {self.dpid:x} disconnected"))
                return exchange.future
            self._exchanges.append(exchange)
        self._write(b"".join(messages))
        return exchange.future

    def _end(self, exchange: _Exchange) -> Future[Any]:
        with self._lock:
            self._exchanges.remove(exchange)
        return exchange.future

    def _flow_request(self, kind: str, cookie: int, mask: int, **match: int) -> bytes:
        codec, ofp = self._codec, self._codec.ofp
        anywhere = (0, ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY)
        return codec.pack(kind, *anywhere, cookie, mask, codec.parser.OFPMatch(**match))

    def _rule_requests(self) -> list[bytes]:
        kinds = ("Flow", "GroupDesc", "MeterConfig")
        return [self._codec.pack(f"OFP{kind}StatsRequest") for kind in kinds]

    def _rule_reader(self) -> tuple[_Take, list[Rule]]:
        """Parts are read as they come, so that their bytes do not pile up."""
        reader, read = FlowReader(), self._codec.read_rule
        rules: list[Rule] = []

        def take(_: int, reply: Message) -> None:
            rules.extend([read(self.dpid, entry, reader) for entry in _body(reply)])

        return take, rules


def _body(reply: Message) -> list[Message]:
    """The entries of a multipart reply. An error, as from a switch with no meters, has none."""
    body = getattr(reply, "body", None)
    return [] if body is None else body if isinstance(body, list) else [body]
