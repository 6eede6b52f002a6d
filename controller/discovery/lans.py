"""LANs: the sets of switches that working links join. No frame passes from one LAN to another."""

from collections.abc import Iterator

from networkx.utils import UnionFind

from controller.discovery.topology import Topology
from controller.values.network import End


class Lans:
    """Tells which LAN a switch is in. A LAN is named by the lowest datapath id in it."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._by_switch: dict[int, int] = {}
        self._count = 0
        self._found_for: int | None = None

    @property
    def several(self) -> bool:
        """Whether the switches in use form more than one LAN."""
        self._refresh()
        return self._count > 1

    def of(self, dpid: int) -> int:
        """The LAN of a switch."""
        self._refresh()
        return self._by_switch.get(dpid, dpid)

    def are_linked(self, dpid: int, other: int) -> bool:
        """Whether two switches are in the same LAN."""
        return self.of(dpid) == self.of(other)

    def edge_ends(self, lan: int | None) -> Iterator[End]:
        """The ports of a LAN where hosts may be. None stands for every LAN."""
        self._refresh()
        ends = self._topology.edge_ends()
        return (end for end in ends if lan in (None, self._by_switch.get(end.dpid, end.dpid)))

    def _refresh(self) -> None:
        topology = self._topology
        version = topology.version - topology.hosts.version  # hosts join no switches
        if version == self._found_for:
            return
        self._found_for = version
        linked = UnionFind(filter(topology.is_usable, topology.switches))
        for link in topology.links.working():
            linked.union(link.source.dpid, link.target.dpid)
        lans = {min(switches): switches for switches in linked.to_sets()}
        self._by_switch = {dpid: lan for lan, switches in lans.items() for dpid in switches}
        self._count = len(lans)
