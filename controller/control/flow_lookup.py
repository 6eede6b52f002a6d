"""Works out what a switch would do with a packet, so that the relays can send it on that way."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from controller.openflow.reconciler import Reconciler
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
        self, table: int | None, packet: Packet, without: Callable[[Flow], bool] = lambda _: False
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


class FlowLookup:
    """Indexes a switch's flows when they are first needed, and again once they have changed."""

    def __init__(self, reconciler: Reconciler, clock: Callable[[], float]) -> None:
        self._reconciler, self._clock = reconciler, clock
        self._indexed: dict[int, tuple[object, IndexedFlows]] = {}
        self._paid_off_at = 0.0  # when all indexing so far will have been within its share

    def flows_of(self, dpid: int) -> IndexedFlows | None:
        """None if the switch's rules have changed, and there is no time to index them yet."""
        tables = self._reconciler.sessions[dpid].tables
        version = tables, tables.revision
        if dpid not in self._indexed or self._indexed[dpid][0] != version:
            began = self._clock()
            if self._paid_off_at > began + _AVERAGE_SECONDS:
                return None
            self._indexed[dpid] = version, IndexedFlows(tables.held_flows())
            spent = self._clock() - began
            self._paid_off_at = max(self._paid_off_at, began) + spent / _INDEXING_SHARE
        return self._indexed[dpid][1]
