"""Works out what a switch would do with a packet, so that the relays can send it on that way."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from controller.openflow.reconciler import Reconciler
from controller.openflow.tables import Tables
from controller.rules.classifier import FlowIndex
from controller.rules.flows import Flow
from controller.rules.interpreter import Packet
from controller.rules.masking import MASKING
from controller.rules.pipeline import Table, flow

# On its way to a link, an instance or a host, a host's frame meets these only for `masking`.
_OTHER_TABLES = Table.EXITS, Table.TRANSIT, Table.ARRIVALS, Table.LEARNING
# While packets keep coming and rules keep changing, indexing gets this share of the loop's time,
# on average over so many seconds.
_INDEXING_SHARE, _AVERAGE_SECONDS = 0.1, 5.0

FlowKind = Callable[[Flow], bool]


class IndexedFlows:
    """The flows that one switch has confirmed, indexed so that a look-up is quick."""

    def __init__(self, flows: Iterable[Flow]) -> None:
        self._tables: dict[int, FlowIndex] = defaultdict(FlowIndex)
        for each in flows:
            if each.table not in _OTHER_TABLES or ("metadata", MASKING) in each.match:
                self._tables[each.table].add(each)

    def matching(self, table: int, packet: Packet) -> list[Flow]:
        """The flows that take a packet, highest first. A field that it lacks may have any value."""
        wanted = flow(0, Table(table), 0, tuple(packet.items()))
        return sorted(self._tables[table].overlapping(wanted), key=lambda each: -each.priority)

    def follow(
        self, table: int | None, packet: Packet, without: FlowKind = lambda _: False
    ) -> Iterator[Flow]:
        """The flows that a packet meets from a table on, as if the switch were `without` some."""
        while table is not None:
            flows = (each for each in self.matching(table, packet) if not without(each))
            if (taken := next(flows, None)) is None:
                return
            yield taken
            packet = packet | {name: value for kind, value, name in taken.actions if kind == "set"}
            if taken.metadata is not None:
                packet["metadata"] = taken.metadata
            table = taken.goto


@dataclass(slots=True)
class _Held:
    """One revision of a switch's flows, with what has been worked out about it so far."""

    revision: int
    flows: list[Flow]
    has_kind: dict[FlowKind, bool] = field(default_factory=dict)
    indexed: IndexedFlows | None = None


class FlowLookup:
    """Indexes a switch's flows when they are first needed, and again once they have changed."""

    def __init__(self, reconciler: Reconciler, clock: Callable[[], float]) -> None:
        self._reconciler, self._clock = reconciler, clock
        self._held = WeakKeyDictionary[Tables, _Held]()  # so that it goes with its switch
        self._paid_off_at = 0.0  # when all indexing so far will have been within its share

    def flows_of(self, dpid: int, needs: FlowKind) -> IndexedFlows | None:
        """A switch's flows, if one of them is of the kind that the caller `needs`.

        None also if they have changed, and there is no time to index them yet.
        """
        tables, began = self._reconciler.sessions[dpid].tables, self._clock()
        held = self._held.get(tables)
        has_time = self._paid_off_at <= began + _AVERAGE_SECONDS
        if held is None or held.revision != tables.revision:
            if not has_time:
                return None
            held = self._held[tables] = _Held(tables.revision, tables.held_flows())
        if needs not in held.has_kind:
            held.has_kind[needs] = any(map(needs, held.flows))
        if held.has_kind[needs] and held.indexed is None and has_time:
            held.indexed = IndexedFlows(held.flows)
        spent = self._clock() - began
        self._paid_off_at = max(self._paid_off_at, began) + spent / _INDEXING_SHARE
        return held.indexed if held.has_kind[needs] else None
