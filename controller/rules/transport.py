"""Paths between switches, shared by every chain and host that uses them.

A VLAN label means "the rest of this path", and is swapped at each hop. Paths that end alike
share their labels, and a label never changes its meaning, so no update can make a loop.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import networkx as nx

from controller.rules.flows import (
    IN_PORT,
    PUSH_VLAN,
    VLAN_PRESENT,
    Action,
    Actions,
    Bucket,
    Group,
    Rule,
    fields,
    output,
    set_label,
)
from controller.rules.numbering import Fragment, Name, Numbering
from controller.rules.pipeline import (
    ARRIVED_LABEL,
    GROUP_IDS,
    PATH_LABELS,
    TREE_LABELS,
    Table,
    flow,
    stable_hash,
)
from controller.values.network import Adjacency, Path

Weight = Callable[[int, int, dict[str, Any]], int | None]  # None hides the link


class Hop(NamedTuple):
    """The work of `path[0]` for packets that are to follow `path`.

    A `detour` has no failover of its own, so two failures cannot make a loop. With `doubles_back`
    the failover leaves by the port that the packet came in on, which OpenFlow must be told.
    """

    path: Path
    detour: bool = False
    doubles_back: bool = False

    @property
    def name(self) -> Name:
        kind = "detour" if self.detour else "back" if self.doubles_back else "path"
        return Name(f"labels of switch {self.path[0]:x}", f"{kind} {self.path}")


def enter_path(path: Path, numbering: Numbering) -> Actions:
    """Actions that send a packet from a host or an instance along `path`."""
    label = numbering.number(Hop(path).name, PATH_LABELS)
    return PUSH_VLAN, Action("group", GROUP_IDS[label])


class FloodTree(NamedTuple):
    """A spanning forest. Its label changes with it, so a frame never mixes two trees."""

    name: Name
    label: int
    ports: Mapping[int, tuple[int, ...]]


class Transport:
    """Shortest paths, detours and their rules, for one set of working links."""

    def __init__(
        self, adjacencies: Mapping[tuple[int, int], Adjacency], numbering: Numbering
    ) -> None:
        self.adjacencies = adjacencies
        self._numbering = numbering
        self._graph: nx.DiGraph[int] = nx.DiGraph()
        for (source, target), adjacency in sorted(adjacencies.items()):
            # The extra nanosecond prefers fewer hops among links with no latency.
            self._graph.add_edge(source, target, weight=adjacency.latency_ns + 1)
        self._towards: dict[int, dict[int, Path]] = {}
        self._around: dict[tuple[int, int], dict[int, Path]] = {}

    def shortest_path(self, source: int, target: int) -> Path | None:
        if source == target:
            return (source,)
        if target not in self._towards:
            # One tree for each target, so that paths to it share their ends.
            paths = self._paths_from(target, lambda a, b, _: self.adjacencies[b, a].latency_ns + 1)
            self._towards[target] = {start: path[::-1] for start, path in paths.items()}
        return self._towards[target].get(source)

    def flood_tree(self) -> FloodTree:
        edges = sorted(nx.minimum_spanning_edges(self._graph.to_undirected(), data=False))
        ports: dict[int, tuple[int, ...]] = {}
        for one, other in edges:
            for near, far in ((one, other), (other, one)):
                ports[near] = (*ports.get(near, ()), self.adjacencies[near, far].port)
        name = Name("flood trees", f"{stable_hash(repr(edges)):x}")
        return FloodTree(name, self._numbering.number(name, TREE_LABELS), ports)

    def compile_hop(self, hop: Hop) -> tuple[Fragment, tuple[Hop, ...]]:
        """Its rules, and the hops that they hand packets to."""
        here = hop.path[0]
        label = self._label(hop)
        match = fields(vlan_vid=label | VLAN_PRESENT)
        onward = self._next_hop(hop)
        port = self.adjacencies[here, hop.path[1]].port
        actions: Actions = (set_label(self._label(onward)), output(port))
        following = [onward]
        rules: set[Rule] = set()
        if not hop.detour:
            buckets = [Bucket(port, actions)]
            if detour := self._detour(hop.path):
                spare = self.adjacencies[here, detour[1]].port
                following.append(Hop(detour[1:], detour=True))
                leave = output(IN_PORT if hop.doubles_back else spare)
                buckets.append(Bucket(spare, (set_label(self._label(following[1])), leave)))
            rules.add(Group(here, GROUP_IDS[label], tuple(buckets)))
            actions = (Action("group", GROUP_IDS[label]),)
        rules.add(flow(here, Table.TRANSIT, 1, match, actions))
        unfinished = tuple(after for after in following if len(after.path) > 1)
        return Fragment(frozenset(rules), frozenset({hop.name})), unfinished

    def _next_hop(self, hop: Hop) -> Hop:
        rest = hop.path[1:]
        if hop.detour or len(rest) == 1:
            return Hop(rest, hop.detour)
        detour = self._detour(rest)
        return Hop(rest, doubles_back=detour is not None and detour[1] == hop.path[0])

    def _label(self, hop: Hop) -> int:
        if len(hop.path) == 1:
            return ARRIVED_LABEL
        return self._numbering.number(hop.name, PATH_LABELS)

    def _detour(self, path: Path) -> Path | None:
        """A way to the end of `path` without its first link, and if possible its second switch."""
        here, neighbour = path[:2]
        if (here, neighbour) not in self._around:
            without_link = self._paths_from(
                here, lambda a, b, edge: None if (a, b) == (here, neighbour) else edge["weight"]
            )
            without_switch = self._paths_from(
                here, lambda _, b, edge: None if b == neighbour else edge["weight"]
            )
            self._around[here, neighbour] = without_link | without_switch
        return self._around[here, neighbour].get(path[-1])

    def _paths_from(self, source: int, weight: Weight) -> dict[int, Path]:
        if source not in self._graph:
            return {}
        paths = nx.single_source_dijkstra_path(self._graph, source, weight=weight)
        return {target: tuple(path) for target, path in paths.items()}


class Carrier:
    """The rules that carry a set of paths, with a detour round every link of them.

    It remembers its last result and no more: the labels of other hops may have been released.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._hops: dict[Hop, tuple[Fragment, tuple[Hop, ...]]] = {}
        self._last = frozenset[Path](), Fragment(frozenset())

    def carry(self, paths: frozenset[Path]) -> Fragment:
        if paths != self._last[0]:
            hops = {}
            waiting = [Hop(path) for path in sorted(paths)]
            while waiting:
                hop = waiting.pop()
                if hop not in hops:
                    hops[hop] = self._hops.get(hop) or self._transport.compile_hop(hop)
                    waiting.extend(hops[hop][1])
            rules = frozenset[Rule]().union(*(fragment.rules for fragment, _ in hops.values()))
            names = frozenset[Name]().union(*(fragment.names for fragment, _ in hops.values()))
            self._hops, self._last = hops, (paths, Fragment(rules, names))
        return self._last[1]
