"""Problems from networkx graphs and from files, and networks as graphs.

Attributes have the names, units and defaults that they have in YAML.
"""

import os
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import networkx as nx
from pydantic import BaseModel, ValidationError

from placement.definitions import ChainDefinition, Definitions, LinkDefinition, NodeDefinition
from placement.model import (
    NANOCORES_PER_CORE,
    NS_PER_MS,
    Chain,
    Link,
    Network,
    NodeModel,
    Problem,
)
from placement.networks.distance import fibre_latency_ns, position
from placement.reader import read_files

Entry = TypeVar("Entry", bound=BaseModel)

_NODE_KEYS = {field.validation_alias or name for name, field in NodeDefinition.model_fields.items()}


def load(*paths: str | os.PathLike[str]) -> Problem:
    """The problem in these files, read as `chainloom plan` reads them."""
    return read_files(paths).problem()


def from_graph(
    graph: "nx.Graph[Any]",
    chains: Iterable[Chain | Mapping[str, object]] = (),
    *,
    defaults: Mapping[str, object] | None = None,
    vnfs: Mapping[str, Mapping[str, object]] | None = None,
    node_model: NodeModel = "sharing",
) -> Problem:
    """A problem on a Graph or a DiGraph. Each node is named `str(node)`.

    `defaults`, `vnfs` and each chain that is a mapping are written as in YAML. Graph attributes
    that mean nothing here are ignored. Raises ValueError, naming the entry at fault.
    """
    if graph.is_multigraph():
        raise ValueError("parallel links have no place in the model: pass a Graph or a DiGraph")
    for name, count in Counter(map(str, graph)).items():
        if count > 1:
            raise ValueError(f"{count} nodes would be named {name}")
    nodes = {
        str(node): _read(NodeDefinition, f"node {node}", _only(_NODE_KEYS, data))
        for node, data in graph.nodes(data=True)
    }
    sections = {"defaults": defaults or {}, "vnfs": vnfs or {}, "node_model": node_model}
    definitions = _read(Definitions, "from_graph", sections).model_copy(update={"nodes": nodes})
    links = {}
    for a, b, data in graph.edges(data=True):
        if a != b:
            link = _link(str(a), str(b), data, nodes)
            links[link.source, link.target] = link
            if not graph.is_directed():
                links[link.target, link.source] = replace(link, source=str(b), target=str(a))
    network = replace(definitions.network(), links=links)
    for vnf in network.vnfs.values():
        _require_nodes(network, f"VNF {vnf.name}", vnf.allowed_nodes or ())
    resolved = tuple(_chain(definitions, chain) for chain in chains)
    for chain in resolved:
        _require_nodes(network, f"chain {chain.name}", (chain.source, chain.target))
    return Problem(network, resolved)


def to_graph(network: Network) -> "nx.DiGraph[str]":
    """The nodes and links as `from_graph` takes them: in cores, milliseconds and bit/s."""
    graph: nx.DiGraph[str] = nx.DiGraph()
    for node in network.nodes.values():
        graph.add_node(
            node.name,
            cores=node.nanocores / NANOCORES_PER_CORE,
            context_switch_latency=node.context_switch_latency_ns / NS_PER_MS,
            upscaling_latency=node.upscaling_latency_ns / NS_PER_MS,
            context_switch_cores=node.context_switch_nanocores / NANOCORES_PER_CORE,
            upscaling_cores=node.upscaling_nanocores / NANOCORES_PER_CORE,
        )
    for link in network.links.values():
        limit = {} if link.bandwidth_bps is None else {"bandwidth": link.bandwidth_bps}
        graph.add_edge(link.source, link.target, latency=link.latency_ns / NS_PER_MS, **limit)
    return graph


def _link(a: str, b: str, data: Mapping[str, object], nodes: Mapping[str, NodeDefinition]) -> Link:
    subject = f"link {a} - {b}"
    written = _only({"latency", "bandwidth"}, data)
    link = _read(LinkDefinition, subject, {"between": (a, b), **written})
    latency_ns = link.latency_ns
    if latency_ns is None:
        here, there = position(nodes[a]), position(nodes[b])
        if here is None or there is None:
            raise ValueError(f"{subject}: needs a latency, or a latitude and longitude at each end")
        latency_ns = fibre_latency_ns(here, there)
    return Link(a, b, latency_ns, link.bandwidth_bps)


def _chain(definitions: Definitions, chain: Chain | Mapping[str, object]) -> Chain:
    if isinstance(chain, Chain):
        return chain
    subject = f"chain {chain.get('name', 'without a name')}"
    ends = {key: str(chain[key]) for key in ("from", "to") if key in chain}
    written = _read(ChainDefinition, subject, {**chain, **ends})
    try:
        return definitions.resolve(written)
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


def _require_nodes(network: Network, subject: str, names: Iterable[str]) -> None:
    for name in sorted(names):
        if name not in network.nodes:
            raise ValueError(f"{subject}: the graph has no node {name}")


def _only(keys: Container[object], data: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in data.items() if key in keys}


def _read(model: type[Entry], subject: str, fields: Mapping[str, object]) -> Entry:
    try:
        return model.model_validate(_as_text(fields))
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        raise ValueError(": ".join([subject, *map(str, first["loc"]), cause])) from None


def _as_text(value: object) -> object:
    """Numbers as YAML gives them, because the definitions take a bare int for the model's unit."""
    if isinstance(value, Mapping):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_as_text(item) for item in value]
    return None if value is None else str(value)
