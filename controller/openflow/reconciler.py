"""Makes the switches hold the desired rules, in an order that loses no packet.

1. `prepare` adds what only carries traffic. Nothing sends packets to it yet.
2. `switch_over` changes the rules that decide where traffic goes.
3. `sweep` removes what the old rules used, once its packets have drained.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from concurrent.futures import Future

from controller.control.draining import Draining
from controller.discovery.topology import READ_BACK_SECONDS
from controller.openflow.events import Channel, Modification
from controller.rules.flows import Flow, Meter, Rule
from controller.rules.pipeline import decides, is_ours

log = logging.getLogger(__name__)

RETRY_SECONDS = 5.0
_REREAD_SECONDS = 0.5
_CONFIRM_SECONDS = 5.0
_SECONDS_PER_RULE = 0.002


class UnconfirmedError(Exception):
    """A switch went away or fell silent, so the next step must not be taken."""


class StaleError(Exception):
    """A switch did not hold what it was thought to. That is known now, so try again."""


class Reconciler:
    def __init__(self) -> None:
        self.channels: dict[int, Channel] = {}
        self.changes_sent = 0
        self.errors = 0
        self._installed: set[Rule] = set()
        self._refused: dict[Rule, tuple[str, float]] = {}
        self._added: list[Rule] = []
        self._replaced: dict[Rule, Rule] = {}
        self._unwanted: list[Rule] = []
        self._draining = Draining[Rule]()
        self._reread_at: dict[int, float] = defaultdict(float)
        self._revisions: dict[int, int] = defaultdict(int)
        self._flow_counts: dict[int, int] = defaultdict(int)

    @property
    def draining(self) -> bool:
        return bool(self._draining)

    def revision(self, dpid: int) -> int:
        """Changes with the switch's rules, so that a read-back can tell whether it is stale."""
        return self._revisions[dpid]

    def flow_count(self, dpid: int) -> int:
        return self._flow_counts[dpid]

    def attach(self, channel: Channel, rules: Iterable[Rule]) -> None:
        self.channels[channel.dpid] = channel
        self.observe(channel.dpid, rules)

    def detach(self, dpid: int) -> None:
        del self.channels[dpid]
        self.observe(dpid, ())

    def observe(self, dpid: int, rules: Iterable[Rule]) -> bool:
        """Take a switch's word for what it holds. True if that is not what was expected."""
        found = set(filter(is_ours, rules))
        expected = {rule for rule in self._installed if rule.dpid == dpid}
        self._record(removed=expected - found, added=found - expected)
        return found != expected

    def prepare(self, desired: frozenset[Rule], now: float) -> Mapping[Rule, str]:
        """Returns the desired rules that a switch refuses, with its reasons."""
        self._refused = {
            rule: refusal
            for rule, refusal in self._refused.items()
            if refusal[1] > now and rule in desired
        }
        self._added, self._replaced, self._unwanted = self._difference(desired)
        self._send([Modification("add", rule) for rule in self._added if not decides(rule)], now)
        return self.refusals()

    def switch_over(self, now: float) -> Mapping[Rule, str]:
        """Complete what `prepare` began."""
        changes = [Modification("add", rule) for rule in self._added if decides(rule)]
        changes += [Modification("replace", rule) for rule in self._replaced]
        changes += [Modification("delete", rule) for rule in self._unwanted if decides(rule)]
        self._send(changes, now)
        return self.refusals()

    def drain(self, deadline: float) -> None:
        """Let what the last switch-over left behind carry traffic until `deadline`."""
        self._draining.update((rule for rule in self._unwanted if not decides(rule)), deadline)

    def sweep(self, now: float) -> None:
        drained = [rule for rule in self._draining.take_drained(now) if rule in self._installed]
        self._send([Modification("delete", rule) for rule in drained], now)

    def refusals(self) -> dict[Rule, str]:
        return {rule: reason for rule, (reason, _) in self._refused.items()}

    def retry_due(self, now: float) -> bool:
        return any(retry <= now for _, retry in self._refused.values())

    def _difference(
        self, desired: frozenset[Rule]
    ) -> tuple[list[Rule], dict[Rule, Rule], list[Rule]]:
        """The rules to add, those to replace with the ones they replace, and the unwanted."""
        missing = desired - self._installed
        only_growth = len(self._installed) + len(missing) == len(desired)
        unwanted = {} if only_growth else {rule.key: rule for rule in self._installed - desired}
        added, replaced = [], {}
        for rule in missing:
            old = unwanted.pop(rule.key, None)
            if rule in self._refused:
                continue
            if old is None:
                added.append(rule)
            else:
                replaced[rule] = old
        return added, replaced, list(unwanted.values())

    def _send(self, changes: list[Modification], now: float) -> None:
        batches: dict[int, list[Modification]] = defaultdict(list)
        for change in sorted(changes, key=_order):
            batches[change.rule.dpid].append(change)
        if absent := batches.keys() - self.channels.keys():
            raise UnconfirmedError(f"switch {min(absent):x} is not connected")
        refused_before = set(self._refused)
        answers = {dpid: self.channels[dpid].modify(batch) for dpid, batch in batches.items()}
        self.changes_sent += len(changes)
        deadline = time.monotonic() + _CONFIRM_SECONDS + _SECONDS_PER_RULE * len(changes)
        silent = [
            dpid
            for dpid, answer in answers.items()
            if not self._confirm(batches[dpid], answer, deadline, now)
        ]
        for dpid in silent:
            # Nobody knows what it holds now. It is read back when it connects again.
            self.channels[dpid].close()
        if silent:
            raise UnconfirmedError(f"switch {silent[0]:x} did not confirm its rules")
        refusing = {rule.dpid for rule in self._refused.keys() - refused_before}
        if sum(self._reread(dpid, now) for dpid in refusing):
            raise StaleError

    def _reread(self, dpid: int, now: float) -> bool:
        """A rule is also refused because someone removed its group or meter behind our back."""
        if now < self._reread_at[dpid]:
            return False
        self._reread_at[dpid] = now + _REREAD_SECONDS
        try:
            differs = self.observe(dpid, self.channels[dpid].read_rules().result(READ_BACK_SECONDS))
        except (ConnectionError, TimeoutError) as error:
            raise UnconfirmedError(f"switch {dpid:x} did not list its rules") from error
        if differs:
            self._refused = {rule: why for rule, why in self._refused.items() if rule.dpid != dpid}
        return differs

    def _confirm(
        self,
        batch: list[Modification],
        answer: Future[list[tuple[Rule, str]]],
        deadline: float,
        now: float,
    ) -> bool:
        try:
            refused = dict(answer.result(max(0.0, deadline - time.monotonic())))
        except (ConnectionError, TimeoutError):
            return False
        if refused:
            rule, reason = next(iter(refused.items()))
            log.error(
                "switch %x refused %d rules, such as %s: %s", rule.dpid, len(refused), rule, reason
            )
        self.errors += len(refused)
        self._refused |= {rule: (reason, now + RETRY_SECONDS) for rule, reason in refused.items()}
        done = [change for change in batch if not refused or change.rule not in refused]
        removed = [rule for command, rule in done if command == "delete"]
        removed += [self._replaced[rule] for command, rule in done if command == "replace"]
        self._record(removed=removed, added=[rule for command, rule in done if command != "delete"])
        return True

    def _record(self, *, removed: Iterable[Rule], added: Iterable[Rule]) -> None:
        for rules, sign, update in (
            (removed, -1, self._installed.discard),
            (added, 1, self._installed.add),
        ):
            for rule in rules:
                update(rule)
                self._revisions[rule.dpid] += 1
                self._flow_counts[rule.dpid] += sign * isinstance(rule, Flow)


def _order(change: Modification) -> tuple[int, int, int]:
    """What a rule refers to comes before it, and goes after it.

    So do later tables, and higher priorities: a packet never falls through a half-made table.
    """
    command, rule = change
    if isinstance(rule, Flow):
        kind, depth = 2, -(rule.table << 16 | rule.priority)
    else:
        kind, depth = (0 if isinstance(rule, Meter) else 1), 0
    return (1, -kind, -depth) if command == "delete" else (0, kind, depth)
