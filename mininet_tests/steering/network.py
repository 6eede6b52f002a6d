"""The network of the steering tests, and how they put VNFs where they want them.

h1, h6 - A - B - C - D - h4        Each other node has its host too: h2, h3 and h5.
         |   |       |             The link from A to D is long, so no shortest path takes it.
         |   E       |
         +-----------+
"""

import json

from mininet_tests.support import Rig, Visit, new_marker, wait_for

NETWORK = """
defaults: {cores: 64}
nodes: {A: {}, B: {}, C: {}, D: {}, E: {}}
links:
  - {between: [A, B], latency: 0.1ms}
  - {between: [B, C], latency: 0.1ms}
  - {between: [C, D], latency: 0.1ms}
  - {between: [B, E], latency: 0.1ms}
  - {between: [A, D], latency: 5ms}
hosts:
  h1: {node: A}
  h2: {node: B}
  h3: {node: C}
  h4: {node: D}
  h5: {node: E}
  h6: {node: A}
"""
UNCHAINED_PORT = 9999


def chain(name: str, vnfs: list[str], source: str = "A", target: str = "D", **fields) -> dict:
    usual = {"users": 1, "max_latency": "1s"}
    return {"name": name, "from": source, "to": target, "vnfs": vnfs} | usual | fields


def definitions(*chains: dict, **node_of_vnf: str) -> str:
    """YAML for these chains, with each named VNF allowed on one node only."""
    vnfs = {vnf: {"nodes": [node]} for vnf, node in node_of_vnf.items()}
    return json.dumps({"vnfs": vnfs, "chains": chains})


def route(*stops: str) -> list[Visit]:
    """What a request sees, from stops such as "NAT@B"."""
    return [Visit(*stop.split("@"), "inside") for stop in stops]


def backwards(visits: list[Visit]) -> list[Visit]:
    return [visit._replace(side="outside") for visit in reversed(visits)]


def assert_crosses(
    lab: Rig, expected: list[Visit], protocol: str, port: int, client="h1", server="h4", **options
) -> str:
    """A request crosses exactly these and its reply the reverse. Returns the source seen."""
    with lab.talk(client, server, protocol, port, **options) as talk, lab.witness() as witness:
        exchange = talk.exchange()
    assert witness.visits(exchange.request) == expected
    assert witness.visits(exchange.reply) == backwards(expected)
    return exchange.seen_from


def send_udp(lab: Rig, port: int, padding: bytes = b"", client="h1", server="h4") -> bytes:
    """Send one marked datagram, which need not arrive, and return its marker."""
    marker = new_marker()
    with lab.talk(client, server, "udp", port) as talk:
        talk.client.send(marker + padding)
    return marker


def flush(lab: Rig, port: int = UNCHAINED_PORT, client="h1", server="h4") -> None:
    """Make round trips behind earlier packets: any that is not there by then was dropped."""
    with lab.talk(client, server, "udp", port) as talk:
        for _ in range(5):
            talk.exchange()


def remove_chains(lab: Rig) -> None:
    if names := [each.name for each in lab.status().chains]:
        assert lab.client.delete(names).applied
        lab.refresh_datapath()


def wait_for_no_instances(lab: Rig) -> None:
    wait_for(lambda: not lab.namespaces(), "the idle instances to go")
    lab.wait_until_settled()
