"""One switch's rules: which are wanted, which it holds, and which changes may be sent next."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import NamedTuple, Protocol, cast

from controller.openflow import ordering
from controller.openflow.events import Command, Modification
from controller.openflow.ordering import Arrival, classifies
from controller.rules.classifier import FlowIndex
from controller.rules.flows import Flow, Rule
from controller.rules.parts import PartKey
from controller.rules.pipeline import OWNER_COOKIE, decides, safe_order


class Waiter(Protocol):
    """Something that counts the rules that it lacks."""

    key: PartKey
    lacking: int


@dataclass(slots=True, eq=False)
class Entry:
    """One place in a switch's tables. When all is well, `held` is the very object `wanted`.

    `shared` has a rule for each further part that wants this place.
    """

    wanted: Rule | None = None
    held: Rule | None = None
    shared: list[Rule] | None = None
    waiters: list[Waiter] | None = None
    in_flight: Command | None = None

    @property
    def in_place(self) -> bool:
        """Whether the switch has confirmed what is wanted here."""
        return self.held is self.wanted and not self.in_flight


class Lag(NamedTuple):
    """The earliest updates whose carrying rules are not all confirmed: urgent ones, and any."""

    urgent: float
    any: float


Batch = dict[Entry, Modification]
_NOTHING_OWED = Lag(math.inf, math.inf)


class Tables:
    """The difference between what one switch should hold and what it has confirmed.

    A missing rule is sent once it is scheduled. One that is no longer wanted goes at once if it
    decides, and otherwise drains first. Only one batch may be unconfirmed at a time.
    """

    def __init__(self) -> None:
        self.wanted_count = self.flow_count = 0
        self.revision = 0  # rises whenever what the switch holds may have changed
        self.refused: dict[Entry, str] = {}
        self._entries: dict[object, Entry] = {}
        # Scheduled changes, each with the update that asked for it. `_first` is for all but the
        # new flows of pushed chains, which wait in `_queue`.
        self._first: dict[Entry, float] = {}
        self._queue: dict[Entry, float] = {}
        self._ordered: set[Entry] = set()
        self._classifiers: set[Entry] = set()  # wanted and not in place, scheduled or not
        self._obsolete: set[Entry] = set()
        self._draining: dict[Entry, float] = {}
        self._drained: deque[Entry] = deque()
        self._oldest_in_flight = _NOTHING_OWED
        self._shadows: FlowIndex | None = None
        self._blocked = False  # no deciding change can go until something else changes

    @property
    def backlog(self) -> int:
        """How many scheduled changes have yet to be sent."""
        return len(self._first) + len(self._queue)

    @property
    def lag(self) -> Lag:
        """How far the switch is behind."""
        urgent = min([self._oldest_in_flight.urgent, *self._first.values()])
        queued = next(iter(self._queue.values()), math.inf)
        return Lag(urgent, min(urgent, self._oldest_in_flight.any, queued))

    @property
    def has_obsolete(self) -> bool:
        """Whether a deciding rule that is no longer wanted is still there."""
        return bool(self._obsolete)

    @property
    def draining(self) -> bool:
        """Whether a carrying rule that is no longer wanted is still there."""
        return bool(self._draining or self._drained)

    @property
    def all_sent(self) -> bool:
        """Whether nothing is left to send that could go now, but for drained rules."""
        return not self.backlog and (self._blocked or not (self._ordered or self._obsolete))

    @property
    def has_outdated_classifier(self) -> bool:
        """Whether an outdated classifier rule still steers packets into other rules."""
        return any(_steers(entry.held) for entry in self._classifiers | self._obsolete)

    def held_flows(self) -> list[Flow]:
        """The flows that the switch has confirmed."""
        return _flows(entry.held for entry in self._entries.values())

    def want(self, rule: Rule) -> Entry:
        """Note that one more part wants a rule. Of two that differ in one place, the later wins."""
        entry = self._entries.get(key := rule.key)
        if entry is None:
            entry = self._entries[key] = Entry(rule)
        elif entry.wanted is None:
            self._set_wanted(entry, rule)
        else:
            entry.shared = entry.shared or []
            entry.shared.append(entry.wanted)
            if rule is not entry.wanted and rule != entry.wanted:
                self._set_wanted(entry, rule)
        self.wanted_count += 1
        return entry

    def release(self, rule: Rule, now: float) -> None:
        """Note that a part no longer wants a rule."""
        entry = self._entries[rule.key]
        self.wanted_count -= 1
        if not entry.shared:
            self._set_wanted(entry, None)
            self._retire(entry, rule, now)
        elif entry.shared[-1] == rule:
            entry.shared.pop()
        elif rule in entry.shared:
            entry.shared.remove(rule)
        else:
            self._set_wanted(entry, entry.shared.pop())
            self.await_entry(entry, None)
            self.schedule(entry)

    def entry(self, rule: Rule) -> Entry:
        """The place of a rule that is wanted."""
        return self._entries[rule.key]

    def await_entry(self, entry: Entry, waiter: Waiter | None) -> None:
        """Count a missing rule against the waiter until it is confirmed."""
        if waiter:
            waiter.lacking += 1
            if entry.waiters is None:
                entry.waiters = []
            entry.waiters.append(waiter)
        if classifies(entry.wanted):
            self._classifiers.add(entry)
            self._blocked = False

    def enqueue(self, entry: Entry, update: int, *, urgent: bool) -> None:
        """Let a new carrying rule be sent. Until it is confirmed, its `update` is behind."""
        if entry in self.refused or entry in self._first:
            return
        if urgent or not isinstance(entry.wanted, Flow):
            self._first[entry] = self._queue.pop(entry, update)
        else:
            self._queue.setdefault(entry, update)

    def schedule(self, entry: Entry, update: float = math.inf) -> None:
        """Let a missing rule be sent that had to wait. It goes ahead of those enqueued."""
        rule = entry.wanted
        if rule is None or entry.in_place:
            return
        if not (isinstance(rule, Flow) and decides(rule)):
            self._first.setdefault(entry, update)
        elif entry.in_flight or ordering.needs_order(rule, entry.held):
            self._ordered.add(entry)
            self._blocked = False
        else:
            self._first[entry] = math.inf

    def retry_refused(self) -> None:
        """Send again what the switch refused, which counts as refused until it is confirmed."""
        self.refused = {entry: reason for entry, reason in self.refused.items() if entry.wanted}
        self._blocked = False
        for entry in self.refused:
            self.schedule(entry)

    def shadows(self, flow: Flow) -> bool:
        """Whether an obsolete classifier rule takes some packet away from this one."""
        if self._shadows is None:
            self._shadows = FlowIndex(_flows(e.held for e in self._obsolete if classifies(e.held)))
        return self._shadows.overlaps(flow, lowest_priority=flow.priority)

    def next_batch(self, most: int, *, frozen: bool) -> Batch:
        """The changes to send now, in order.

        While `frozen`, what is wanted is incomplete, so no change goes that depends on it all.
        """
        first = dict(islice(self._first.items(), most))
        scheduled = first | dict(islice(self._queue.items(), most - len(first)))
        for entry in scheduled:
            self._first.pop(entry, None)
            self._queue.pop(entry, None)
        missing = [(e, e.wanted) for e in scheduled if e.wanted and e.held is not e.wanted]
        missing.sort(key=lambda pair: safe_order(pair[1]))
        batch = {e: Modification("replace" if e.held else "add", rule) for e, rule in missing}
        if batch:
            self._oldest_in_flight = Lag(
                min(first.values(), default=math.inf), min(scheduled.values())
            )
        if not (frozen or self._blocked or self.backlog):
            batch |= self._deciding_changes(most)
        while self._drained and not batch:
            drained = [self._drained.popleft() for _ in range(min(most, len(self._drained)))]
            unwanted = (e for e in drained if e.wanted is None and e not in self._draining)
            batch = {entry: Modification("delete", entry.held) for entry in unwanted if entry.held}
        for entry, change in batch.items():
            entry.in_flight = change.command
        return batch

    def confirm(self, batch: Batch, refused: Mapping[Rule, str], now: float) -> None:
        """Take the switch's answer to the batch."""
        self._oldest_in_flight = _NOTHING_OWED
        for entry, (command, rule) in batch.items():
            entry.in_flight = None
            reason = refused.get(rule) if refused else None
            if reason is None:
                self._set_held(entry, None if command == "delete" else rule)
            elif entry.wanted in (rule, None):
                self.refused[entry] = reason
                self._ordered.discard(entry)
            if entry.wanted is None:
                self._retire(entry, rule, now)
            elif entry.held is entry.wanted:
                self._arrived(entry)
        self._blocked, self._shadows = False, None

    def holds_exactly(self, rules: Mapping[object, Rule]) -> bool:
        """Whether these rules, by key, are the ones that the switch has confirmed."""
        if any(rules.get(key) != entry.held for key, entry in self._entries.items()):
            return False
        return self._entries.keys() >= rules.keys()

    def reset(self, rules: Mapping[object, Rule], now: float) -> bool:
        """Start again from what the switch says that it holds, with nothing scheduled.

        True if a wanted rule is missing, or had not been confirmed.
        """
        self._first, self._queue, self._draining, self.refused = {}, {}, {}, {}
        self._ordered, self._classifiers, self._obsolete = set(), set(), set()
        self._drained, self._oldest_in_flight, self._blocked = deque(), _NOTHING_OWED, False
        self._entries |= {key: Entry() for key in rules.keys() - self._entries.keys()}
        behind = False
        for key, entry in list(self._entries.items()):
            self._set_held(entry, rules.get(key))
            behind |= bool(entry.waiters) or (entry.wanted and entry.held) is not entry.wanted
            entry.in_flight = entry.waiters = None
            if entry.wanted is None and entry.held is None:
                del self._entries[key]
            elif entry.wanted is None and entry.held:
                self._retire(entry, entry.held, now)
        return behind

    def drain_anew(self, now: float) -> None:
        """Count every unwanted carrying rule as in use until now."""
        self._draining = dict.fromkeys((*self._drained, *self._draining), now)
        self._drained.clear()

    def sweep(self, before: float) -> None:
        """Delete the carrying rules that have been unwanted since before this time."""
        drained = list(takewhile(lambda entry: self._draining[entry] < before, self._draining))
        for entry in drained:
            del self._draining[entry]
        held = [(entry, entry.held) for entry in drained if entry.held]
        held.sort(key=lambda pair: safe_order(pair[1]), reverse=True)
        self._drained += (entry for entry, _ in held)

    def _deciding_changes(self, most: int) -> Batch:
        """Arrivals; or if none can go, departures."""
        refused = self._classifiers & self.refused.keys()
        unscheduled = self._classifiers - self._ordered - refused
        ready = {e: e.wanted for e in self._ordered if e.held is not e.wanted}
        arrivals = ordering.next_arrivals(
            [Arrival(cast(Flow, rule), entry.held is None) for entry, rule in ready.items()],
            _flows(entry.wanted for entry in unscheduled if entry.held is None),
            _flows(entry.wanted for entry in refused if entry.held is None),
        )
        batch, refusals = Batch(), len(self.refused)
        for flow, may_go in takewhile(lambda _: len(batch) < most, arrivals):
            entry = self._entries[flow.key]
            if may_go:
                batch[entry] = Modification("replace" if entry.held else "add", flow)
            else:
                self.refused.setdefault(entry, self.refused[next(iter(refused))])
        if len(self.refused) > refusals:
            return batch  # the chains that this fails must first be decided on
        if not batch and (self._obsolete or refused):
            batch = dict(islice(self._departures(refused), most))
        self._blocked = not batch
        return batch

    def _departures(self, refused: set[Entry]) -> Iterator[tuple[Entry, Modification]]:
        departures = ordering.next_departures(
            _flows(entry.held for entry in self._obsolete),
            _flows(entry.wanted for entry in self._classifiers - refused),
            _flows(entry.wanted for entry in refused),
        )
        for flow, may_go in departures:
            entry = self._entries[flow.key]
            if may_go:
                yield entry, Modification("delete", flow)
            elif _steers(flow) and entry not in self.refused:
                # A switch deletes a flow with the group that it uses, and that is about to drain.
                drop = flow._replace(actions=(), goto=None, meter=None, cookie=OWNER_COOKIE)
                yield entry, Modification("replace", drop)

    def _set_wanted(self, entry: Entry, rule: Rule | None) -> None:
        for places in (self._first, self._queue, self._draining, self.refused):
            places.pop(entry, None)
        self._ordered.discard(entry)
        self._classifiers.discard(entry)
        if entry in self._obsolete:
            self._obsolete.remove(entry)
            self._shadows = None
        entry.wanted, entry.waiters, self._blocked = rule, None, False
        if entry.held == rule:
            entry.held = rule

    def _set_held(self, entry: Entry, rule: Rule | None) -> None:
        self.revision += 1
        self.flow_count += isinstance(rule, Flow) - isinstance(entry.held, Flow)
        entry.held = entry.wanted if rule is entry.wanted or rule == entry.wanted else rule

    def _arrived(self, entry: Entry) -> None:
        self._first.pop(entry, None)
        self.refused.pop(entry, None)
        self._ordered.discard(entry)
        self._classifiers.discard(entry)
        for waiter in entry.waiters or ():
            waiter.lacking -= 1
        entry.waiters = None

    def _retire(self, entry: Entry, rule: Rule, now: float) -> None:
        """See to a place that nobody wants; `rule` is or was in it."""
        if entry.held is None and not entry.in_flight:
            self._obsolete.discard(entry)
            self._draining.pop(entry, None)
            self.refused.pop(entry, None)
            del self._entries[rule.key]
        elif entry.held and decides(rule):
            self._obsolete.add(entry)
            self._shadows = None
        elif entry.held:
            self._draining.setdefault(entry, now)


def _flows(rules: Iterable[Rule | None]) -> list[Flow]:
    return [rule for rule in rules if isinstance(rule, Flow)]


def _steers(rule: Rule | None) -> bool:
    """Whether this is a classifier rule that uses other rules."""
    return isinstance(rule, Flow) and classifies(rule) and bool(rule.actions or rule.meter)
