"""Makes the switches hold the rules, in an order that loses no packet. It never waits.

Each part goes through these stages by itself, and waits only for the switches that it crosses:

1. The rules that only carry traffic are added. Nothing sends packets to them yet.
2. The carrying rules that are there already are pointed at them.
3. The rules that decide where traffic goes are changed, in the order that `ordering` gives.

What the old version used is removed by `sweep`, once its packets have drained.
"""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, KeysView, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from controller.openflow.events import Channel
from controller.openflow.ordering import classifies
from controller.openflow.session import Session, Totals
from controller.openflow.tables import Entry, Tables
from controller.rules.flows import Flow, Rule
from controller.rules.parts import Part, PartKey
from controller.rules.pipeline import decides
from controller.rules.transport import Hop
from controller.values.network import MAX_METER

Refusal = tuple[int, str]  # a switch, and its reason


class _Stage(IntEnum):
    ADDING = 1
    REPOINTING = 2
    DECIDING = 3


@dataclass(slots=True, eq=False)
class _Rollout:
    """A part that the switches have yet to confirm, with the rules kept for each later stage."""

    key: PartKey
    part: Part
    update: int
    urgent: bool
    stage: _Stage = _Stage.ADDING
    lacking: int = 0
    repointing: list[tuple[Tables, Entry]] = field(default_factory=list)
    deciding: list[tuple[Tables, Entry]] = field(default_factory=list)


class Reconciler:
    """Takes parts and the switches' answers, and sends each switch what it may have next.

    `refusals` are the parts that cannot go on, because a switch refused a rule that they need.
    """

    def __init__(self, wake: Callable[[], None]) -> None:
        self.totals = Totals()
        self.sessions: dict[int, Session] = {}
        self.refusals: dict[PartKey, Refusal] = {}
        self._wake = wake
        self._parts: dict[PartKey, Part] = {}
        self._rollouts: dict[PartKey, _Rollout] = {}
        self._update = 0

    @property
    def channels(self) -> dict[int, Channel]:
        """The connected switches."""
        return {dpid: s.channel for dpid, s in self.sessions.items() if s.channel}

    @property
    def unconfirmed(self) -> KeysView[PartKey]:
        """The parts that are not yet in force."""
        return self._rollouts.keys()

    @property
    def at_rest(self) -> bool:
        """Whether every change is confirmed, but for those that a refusal holds up.

        No packet then enters a rule that is no longer wanted.
        """
        gated = (key for key, each in self._rollouts.items() if each.stage != _Stage.DECIDING)
        if any(key not in self.refusals for key in gated):
            return False
        return all(s.quiet and not s.tables.has_outdated_classifier for s in self._in_use())

    @property
    def all_answered(self) -> bool:
        """Whether nothing more will be confirmed unless something changes."""
        return all(s.channel and s.quiet and not s.busy for s in self._in_use())

    @property
    def draining(self) -> bool:
        """Whether a switch still holds a rule that is no longer wanted."""
        return any(session.tables.draining or session.busy for session in self._in_use())

    def backlog(self, now: float) -> int:
        """How many changes are on their way to the switches that keep up."""
        prompt = (session for session in self.sessions.values() if not session.is_late(now))
        return sum(session.tables.backlog + session.in_flight for session in prompt)

    def channel(self, dpid: int) -> Channel | None:
        """A switch's connection, if it has one."""
        session = self.sessions.get(dpid)
        return session.channel if session else None

    def has_late_switch(self, now: float) -> bool:
        """Whether some switch is away, or slow to confirm."""
        return any(session.is_late(now) for session in self._in_use())

    def has_delivered(self, switches: Container[int | None], now: float) -> bool:
        """Whether these switches, and all that are not late, have confirmed all that they may."""
        return all(
            session.quiet or (dpid not in switches and session.is_late(now))
            for dpid, session in self.sessions.items()
            if session.tables.wanted_count
        )

    def attach(
        self, channel: Channel, rules: Collection[Rule], now: float, max_meter: int = MAX_METER
    ) -> None:
        """Take a switch that has connected, with its rules and its highest meter id."""
        session = self._session(channel.dpid)
        session.channel, session.max_meter = channel, max_meter
        self.observe(channel.dpid, rules, now)

    def detach(self, dpid: int) -> None:
        """Go on without a switch's connection. It still holds its rules, and forwards by them."""
        self.sessions[dpid].channel = None

    def hang_up_on_overdue(self, now: float) -> list[int]:
        """Hang up on the switches that have owed an answer too long, and say which they are."""
        overdue = [dpid for dpid, session in self.sessions.items() if session.is_overdue(now)]
        for dpid in overdue:
            self.sessions[dpid].hang_up()
        return overdue

    def forget_absent(self, is_awaited: Callable[[int], bool], now: float) -> None:
        """Count on nothing that the switches hold which are neither connected nor awaited."""
        for dpid, session in list(self.sessions.items()):
            if session.channel is None and not is_awaited(dpid):
                if not session.tables.wanted_count:
                    session.reset((), now)
                    del self.sessions[dpid]
                elif session.tables.flow_count or session.busy:
                    self.observe(dpid, (), now)

    def observe(self, dpid: int, rules: Collection[Rule], now: float) -> None:
        """Take a switch's word for what it holds. What depends on it is rolled out again."""
        if self.sessions[dpid].reset(rules, now):
            self._update += 1
            for key, part in self._parts.items():
                if dpid in part.crosses or any(rule.dpid == dpid for rule in part.rules):
                    self._roll_out(key, part, Tables.entry)

    def update(self, changes: Mapping[PartKey, Part | None], now: float, *, urgent: bool) -> None:
        """Want these parts in place of their old versions. None removes one.

        The rules of `urgent` ones go ahead of others that are waiting to be sent.
        """
        self._update += 1
        unused = [s for s in self.sessions.values() if not s.tables.wanted_count]
        for key in changes:
            self._rollouts.pop(key, None)
            if old := self._parts.pop(key, None):
                for rule in old.rules:
                    self.sessions[rule.dpid].tables.release(rule, now)
        for key, part in changes.items():
            if part is not None:
                self._parts[key] = part
                self._roll_out(key, part, Tables.want, urgent=urgent)
        for session in unused:
            # Its old deciding rules are only now being replaced, and may still use any other.
            session.tables.drain_anew(now)
        self.refusals = self._find_refusals(self._rollouts)

    def collect(self, now: float) -> None:
        """Take up the switches' answers."""
        for dpid, session in self.sessions.items():
            if (rules := session.collect(now)) is not None:
                self.observe(dpid, rules, now)
        known, self.refusals = self.refusals, self._find_refusals(self._rollouts)
        if any(isinstance(key, Hop) for key in self.refusals.keys() - known.keys()):
            # Parts that are in force may need that hop too.
            self.refusals = self._find_refusals(self._parts)
            for key in self.refusals.keys() - self._rollouts.keys():
                self._roll_out(key, self._parts[key], Tables.entry)

    def advance(self, now: float, *, frozen: bool) -> None:
        """Move every part on that can, and send what follows from that.

        `frozen` says that more parts are about to change, so the classifier must not be reordered.
        """
        for rollout in self._caught_up(_Stage.ADDING):
            rollout.stage = _Stage.REPOINTING
            for tables, entry in rollout.repointing:
                tables.schedule(entry, rollout.update)
        for rollout in self._caught_up(_Stage.REPOINTING):
            rollout.stage = _Stage.DECIDING
            for tables, entry in rollout.deciding:
                tables.schedule(entry)
        outdated = {dpid: s.tables for dpid, s in self.sessions.items() if s.tables.has_obsolete}
        for rollout in [r for r in self._rollouts.values() if self._is_done(r, outdated, frozen)]:
            del self._rollouts[rollout.key]
        for session in self.sessions.values():
            session.send(now, frozen=frozen)

    def sweep(self, before: float) -> None:
        """Remove the carrying rules that have been unwanted since before this time."""
        for session in self._in_use():
            session.tables.sweep(before)

    def _session(self, dpid: int) -> Session:
        if dpid not in self.sessions:
            self.sessions[dpid] = Session(self.totals, self._wake)
        return self.sessions[dpid]

    def _in_use(self) -> Iterator[Session]:
        return (session for session in self.sessions.values() if session.tables.wanted_count)

    def _roll_out(
        self,
        key: PartKey,
        part: Part,
        find: Callable[[Tables, Rule], Entry],
        *,
        urgent: bool = False,
    ) -> None:
        urgent = urgent or key[0] != "chain"  # a repair may need any other part
        rollout = self._rollouts[key] = _Rollout(key, part, self._update, urgent)
        for rule in part.rules:
            tables = (self.sessions.get(rule.dpid) or self._session(rule.dpid)).tables
            entry = find(tables, rule)
            if entry.in_place:
                continue
            tables.await_entry(entry, rollout)
            if decides(rule):
                rollout.deciding.append((tables, entry))
            elif (entry.held or entry.in_flight) and entry.in_flight != "delete":
                rollout.repointing.append((tables, entry))
            else:
                tables.enqueue(entry, rollout.update, urgent=urgent)

    def _caught_up(self, stage: _Stage) -> list[_Rollout]:
        """The parts at a stage whose switches have confirmed all that was carrying up to it."""
        waiting = [rollout for rollout in self._rollouts.values() if rollout.stage == stage]
        if not waiting:
            return []
        lags = {dpid: session.lag for dpid, session in self.sessions.items()}
        behind = {
            (update, urgent): {
                dpid for dpid, lag in lags.items() if (lag.urgent if urgent else lag.any) <= update
            }
            for update, urgent in {(rollout.update, rollout.urgent) for rollout in waiting}
        }
        return [
            rollout
            for rollout in waiting
            if behind[rollout.update, rollout.urgent].isdisjoint(rollout.part.crosses)
            and not rollout.part.placeholder
            and not (rollout.part.crosses and rollout.key in self.refusals)
        ]

    def _is_done(self, rollout: _Rollout, outdated: Mapping[int, Tables], frozen: bool) -> bool:
        """Whether its rules are confirmed, and no obsolete one takes their packets."""
        if rollout.lacking or rollout.stage != _Stage.DECIDING:
            return False
        return not any(
            frozen or outdated[rule.dpid].shadows(rule)
            for rule in (rollout.part.rules if outdated else ())
            if rule.dpid in outdated and isinstance(rule, Flow) and classifies(rule)
        )

    def _find_refusals(self, keys: Iterable[PartKey]) -> dict[PartKey, Refusal]:
        found: dict[PartKey, Refusal | None] = {
            waiter.key: (dpid, reason)
            for dpid, session in self.sessions.items()
            if not session.rereading
            for entry, reason in session.tables.refused.items()
            for waiter in entry.waiters or ()
            if self._rollouts.get(waiter.key) is waiter
        }

        def refusal(key: PartKey) -> Refusal | None:
            if key not in found:
                needs = self._parts[key].needs if key in self._parts else ()
                found[key] = next(filter(None, map(refusal, needs)), None)
            return found[key]

        return {key: why for key in keys if (why := refusal(key))} if found else {}
