"""Sends one switch its changes a batch at a time, and takes up the answers without waiting."""

import logging
import math
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from controller.openflow.events import Channel
from controller.openflow.tables import Batch, Lag, Tables
from controller.rules.flows import Flow, Rule
from controller.rules.pipeline import is_ours, shadows_ours
from controller.values.network import MAX_METER

log = logging.getLogger(__name__)

CONFIRM_SECONDS = 5.0
RETRY_SECONDS = 5.0
_SECONDS_PER_RULE = 0.002
_REREAD_SECONDS = 0.5
_LATE_SECONDS = 0.5
_BATCH_SIZE = 1_000


@dataclass(slots=True)
class Totals:
    """Counts over all switches. `in_flight` are sent, and not yet confirmed."""

    changes: int = 0
    errors: int = 0
    in_flight: int = 0


class Session:
    """One switch's tables, with its connection if it has one.

    `revision` changes with its rules, so that a read-back can tell whether it is stale.
    """

    def __init__(self, totals: Totals, wake: Callable[[], None]) -> None:
        self.tables = Tables()
        self.channel: Channel | None = None
        self.max_meter = MAX_METER
        self.revision = 0
        self.complaint: str | None = None  # the reason of a refusal that still stands
        self.foreign_flows: list[Flow] = []  # as last read back, the highest priority first
        self._totals, self._wake = totals, wake
        self._batch: Batch = {}
        self._answer: Future[Any] | None = None
        self._asked_at = self._allowed_seconds = self._reread_at = self._retry_at = 0.0

    @property
    def busy(self) -> bool:
        """Whether the switch owes an answer."""
        return self._answer is not None

    @property
    def in_flight(self) -> int:
        """How many changes it has been sent, and has yet to confirm."""
        return len(self._batch)

    @property
    def lag(self) -> Lag:
        """How far it is behind. While it is read again, it may be behind with anything."""
        return Lag(-math.inf, -math.inf) if self.rereading else self.tables.lag

    @property
    def rereading(self) -> bool:
        """Whether it is yet to be seen if the refusals are what they seem."""
        return self.busy and not self._batch

    @property
    def quiet(self) -> bool:
        """Whether the switch has confirmed all that it can be sent, but for drained rules."""
        changing = any(command != "delete" for command, _ in self._batch.values())
        return self.tables.all_sent and not (changing or self.rereading)

    def is_late(self, now: float) -> bool:
        """Whether it is away, or so slow that others should not wait for it."""
        return self.channel is None or (self.busy and now > self._asked_at + _LATE_SECONDS)

    def is_overdue(self, now: float) -> bool:
        """Whether it has had all the time that a sound switch could need."""
        deadline = self._asked_at + CONFIRM_SECONDS + self._allowed_seconds
        return self.channel is not None and self.busy and now > deadline

    def hang_up(self) -> None:
        """Nobody knows what the switch holds now. It is read back when it connects again."""
        if self.channel:
            self.channel.close()
        self.channel = None

    def note_foreign(self, rules: Iterable[Rule]) -> None:
        """Keep the flows of a read-back that shadow ours."""
        flows = (rule for rule in rules if isinstance(rule, Flow) and shadows_ours(rule))
        self.foreign_flows = sorted(flows, key=lambda flow: (-flow.priority, repr(flow)))

    def reset(self, rules: Collection[Rule], now: float) -> bool:
        """Take the switch's word for what it holds. True if it lacks something."""
        self._end_exchange()
        self.note_foreign(rules)
        return self.tables.reset(_ours(rules, self.max_meter), now)

    def differs(self, rules: Iterable[Rule]) -> bool:
        """Whether a read-back shows something else than was confirmed."""
        return not self.tables.holds_exactly(_ours(rules, self.max_meter))

    def send(self, now: float, *, frozen: bool) -> None:
        """Send the next batch, if there is one and the last was confirmed."""
        if self.busy:
            # One daemon may run many switches, and then each takes as long as all together.
            allowed = _SECONDS_PER_RULE * self._totals.in_flight
            self._allowed_seconds = max(self._allowed_seconds, allowed)
            return
        # With nothing wanted, it is not in the deployment yet, and its rules are left alone.
        if self.channel is None or not self.tables.wanted_count:
            return
        if not frozen:  # else the refused rules may be about to be given up
            self.complaint = next(iter(self.tables.refused.values()), None)
        if self.tables.refused and now >= self._retry_at:
            self.tables.retry_refused()
            self._retry_at = now + RETRY_SECONDS
        refusals = len(self.tables.refused)
        self._batch = self.tables.next_batch(_BATCH_SIZE, frozen=frozen)
        if len(self.tables.refused) > refusals:
            self._wake()
        if self._batch:
            self._totals.changes += len(self._batch)
            self._totals.in_flight += len(self._batch)
            try:
                answer = self.channel.modify(list(self._batch.values()))
            except Exception:
                self.hang_up()
                raise
            self._ask(answer, len(self._batch), now)

    def collect(self, now: float) -> frozenset[Rule] | None:
        """Take up an answer. Gives the switch's rules if they prove not to be what was thought."""
        answer, batch = self._answer, self._batch
        if answer is None or not answer.done() or self.channel is None:
            return None
        if answer.exception():
            self.hang_up()
            return None
        self._end_exchange()
        if not batch:
            rules: frozenset[Rule] = answer.result()
            return rules if self.differs(rules) else None
        refused: dict[Rule, str] = dict(answer.result())
        self.tables.confirm(batch, refused, now)
        if refused:
            self._take_refusals(self.channel, refused, now)
        return None

    def _take_refusals(self, channel: Channel, refused: dict[Rule, str], now: float) -> None:
        self._totals.errors += len(refused)
        self._retry_at = now + RETRY_SECONDS
        if not self.complaint:
            message = "switch %x refused %d rules, such as %s: %s"
            log.error(message, channel.dpid, len(refused), *next(iter(refused.items())))
        if now >= self._reread_at:
            # A rule is also refused because someone removed its group or meter behind our back.
            self._reread_at = now + _REREAD_SECONDS
            self._ask(channel.read_rules(), self.tables.flow_count, now)

    def _ask(self, answer: Future[Any], rules: int, now: float) -> None:
        self._answer, self._asked_at, self._allowed_seconds = answer, now, _SECONDS_PER_RULE * rules
        self.revision += 1
        answer.add_done_callback(lambda _: self._wake())

    def _end_exchange(self) -> None:
        self._totals.in_flight -= len(self._batch)
        self._answer, self._batch = None, {}
        self.revision += 1


def _ours(rules: Iterable[Rule], max_meter: int) -> dict[object, Rule]:
    return {rule.key: rule for rule in rules if is_ours(rule, max_meter)}
