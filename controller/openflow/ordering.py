"""The order in which one switch's deciding rules may change, so that no packet skips its chain.

A packet must meet either the classifier rule that took it before, or the one that will take it
in the end. So a rule comes only after the higher ones that overlap it, and goes only after all
that overlap it have come, and the lower ones have gone. That holds whoever owns the rules, and so
also after a restart, when nobody knows.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from controller.rules.classifier import FlowIndex
from controller.rules.flows import Flow, Rule
from controller.rules.pipeline import Table, read_cookie

_CLASSIFIER = int(Table.CLASSIFIER)  # an enum's members are slow to look up


class Arrival(NamedTuple):
    """A deciding flow that is wanted. It is `new` unless it replaces one with the same key."""

    flow: Flow
    new: bool


def classifies(rule: Rule | None) -> bool:
    """Whether the rule is in the classifier table."""
    return isinstance(rule, Flow) and rule.table == _CLASSIFIER


def needs_order(wanted: Flow, held: Rule | None) -> bool:
    """Whether it matters what comes before this deciding flow. A chain's new route does not."""
    if wanted.table == _CLASSIFIER:
        same_chain = isinstance(held, Flow) and held.cookie == wanted.cookie
        return not (same_chain and read_cookie(wanted.cookie))
    return held is None and wanted.table < _CLASSIFIER


def next_arrivals(
    ready: Collection[Arrival], awaited: Collection[Flow], refused: Collection[Flow]
) -> Iterator[tuple[Flow, bool]]:
    """The flows to send now, in order, while these new classifier rules are not there.

    With False a flow cannot go, for as long as a refused one is missing. A switch may refuse any
    new rule, so each priority waits for the answer to the one above it.
    """
    gaps, barred, wave = FlowIndex(awaited), FlowIndex(refused), None
    missing = (*awaited, *refused, *(flow for flow, new in ready if new and classifies(flow)))
    by_sender = None
    for flow, new in sorted(ready, key=lambda each: (-each.flow.table, -each.flow.priority)):
        above = flow.priority + 1
        if flow.table == Table.SOURCES and _names_a_sender(flow):
            # A host is let in only once the chains that may be its own can take its packets.
            by_sender = by_sender or FlowIndex(filter(_names_a_sender, missing))
            if not by_sender.overlaps(flow):
                yield flow, True
        elif flow.table != _CLASSIFIER:
            yield flow, True
        elif wave is not None and flow.priority < wave:
            return
        elif barred.overlaps(flow, lowest_priority=above):
            if new:
                barred.add(flow)
            yield flow, False
        elif gaps.overlaps(flow, lowest_priority=above):
            if new:
                gaps.add(flow)
        else:
            wave = flow.priority if new else wave
            yield flow, True


def next_departures(
    obsolete: Iterable[Flow], awaited: Iterable[Flow], refused: Iterable[Flow]
) -> Iterator[tuple[Flow, bool]]:
    """The flows to be rid of now, in order, while these classifier rules are not there.

    With True a flow may go. With False its replacement was refused, so it must stay for good.
    """
    gaps, barred = FlowIndex(awaited), FlowIndex(refused)
    for flow in sorted(obsolete, key=lambda flow: (flow.table, flow.priority)):
        if classifies(flow) and barred.overlaps(flow):
            barred.add(flow)
            yield flow, False
        elif classifies(flow) and gaps.overlaps(flow):
            gaps.add(flow)
        else:
            yield flow, True


def _names_a_sender(flow: Flow) -> bool:
    return any(name in ("eth_src", "ipv4_src", "ipv6_src") for name, _ in flow.match)
