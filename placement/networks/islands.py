"""Finds the parts of a network that no link joins."""

import networkx as nx

from placement.definitions import Definitions
from placement.definitions.quantities import quote

_NAMED = 5


def describe_islands(definitions: Definitions) -> str | None:
    """A warning that names the nodes cut off from the largest part; None if there are none."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(definitions.nodes)
    graph.add_edges_from(link.between for link in definitions.links)
    parts = list(nx.connected_components(graph))
    if len(parts) < 2:
        return None
    largest = max(parts, key=len)
    apart = [name for name in graph if name not in largest]
    more = f" and {len(apart) - _NAMED:,} more" if len(apart) > _NAMED else ""
    return (
        f"the network is in {len(parts):,} parts, and no chain can cross between them; "
        f"cut off from the largest: {', '.join(map(quote, apart[:_NAMED]))}{more}"
    )
