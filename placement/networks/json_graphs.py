"""Networks saved as JSON: networkx's node-link form, and MiniEdit's."""

import json
import re
from contextlib import suppress
from math import isfinite
from typing import Any

from placement.definitions.quantities import quote
from placement.networks import NetworkError
from placement.networks.drafts import DPID, Draft, Graph


def parse_node_link(text: str) -> Graph:
    """The graph of a node-link file, whether it calls its links `links` or `edges`.

    networkx's own reader knows one spelling in each release, and makes a node of a misspelt end.
    """
    data = json.loads(text)
    draft = Draft(directed=data.get("directed") is True)
    for index, node in enumerate(_objects(data, "nodes")):
        draft.add_node(_id_text(node.get("id", index)), node, _point(node.get("pos")))
    for link in _objects(data, "edges" if "edges" in data else "links", "source", "target"):
        draft.add_link(_id_text(link["source"]), _id_text(link["target"]), link)
    return draft.graph()


def parse_miniedit(text: str) -> Graph:
    """The switches of a MiniEdit file, and the links between them."""
    data = json.loads(text)
    draft = Draft()
    for switch in _objects(data, "switches", "opts"):
        options = switch["opts"]
        name = options.get("hostname") or f"s{switch['number']}"
        fields: dict[str, object] = {}
        if dpid := options.get("dpid"):
            fields[DPID] = dpid.replace(":", "").zfill(16)  # Mininet reads it as hexadecimal
        if options.get("switchType") in ("legacySwitch", "legacyRouter"):
            fields["cores"] = 0
            draft.warn(f"{quote(name)} has no OpenFlow, and is read as a switch with no cores")
        draft.add_node(name, fields)
    hosts = {
        host["opts"].get("hostname") or f"h{host['number']}"
        for host in (_objects(data, "hosts", "opts") if "hosts" in data else ())
    }
    for link in _objects(data, "links", "src", "dest"):
        if hosts.isdisjoint((link["src"], link["dest"])):
            draft.add_link(link["src"], link["dest"], _shaping(link.get("opts") or {}))
    return draft.graph()


def _point(pos: object) -> tuple[float, float] | None:
    """A `pos` of two finite numbers, in quotes or not."""
    if isinstance(pos, list):
        with suppress(TypeError, ValueError):
            x, y = map(float, pos)
            if isfinite(x) and isfinite(y):
                return x, y
    return None


def _shaping(options: dict[str, Any]) -> dict[str, object]:
    """A link's options with the units that Mininet and tc give to bare numbers."""
    delay = str(options.get("delay") or 0).strip()
    return {
        "latency": f"{delay}us" if re.fullmatch(r"[\d.]+", delay) else delay,
        "bandwidth": f"{options['bw']}Mbps" if options.get("bw") else None,
    }


def _objects(data: dict[str, Any], key: str, *needed: str) -> list[dict[str, Any]]:
    items = data.get(key)
    if not isinstance(items, list):
        raise NetworkError(f"expected a list named {quote(key)}")
    for index, item in enumerate(items):
        if not isinstance(item, dict):
            raise NetworkError(f"{key}[{index}]: expected an object")
        if missing := [name for name in needed if name not in item]:
            raise NetworkError(f"{key}[{index}]: has no {quote(missing[0])}")
    return items


def _id_text(key: object) -> str:
    """An id as text. A grid's ids are lists, such as [0, 1], which gives 0-1."""
    return "-".join(map(str, key)) if isinstance(key, list) else str(key)
