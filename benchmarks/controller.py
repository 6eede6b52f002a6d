"""The controller with real switches: pushing, failing over, discovering. Needs root."""

import json
import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from random import Random

import networkx as nx

from benchmarks.figures import Figure, report, timed
from benchmarks.numbered import lost_packets
from chainloom.lab.emulation import Lab
from chainloom.lab.errors import wait_for
from chainloom.lab.planning import lay_out
from controller.rules.pipeline import Table
from placement.catalogue import SERVICES
from placement.reader import Source, load_sources, read_sources

CHAINS = 1_000
RATE = 2_000
INTERNET2 = load_sources(["builtin:internet2"])[0].data.decode()


@contextmanager
def emulated(network: str) -> Iterator[Lab]:
    definitions = read_sources([Source("network.yaml", network.encode())], live=True)
    with tempfile.TemporaryDirectory() as directory:
        file = Path(directory, "network.yaml")
        file.write_text(network)
        with Lab(lay_out(definitions), [file]) as lab:
            yield lab


def mixed_chains(nodes: Sequence[str], numbers: range) -> list[dict[str, object]]:
    """The paper's four services between random nodes, each on a port of its own."""
    chains: list[dict[str, object]] = []
    for number in numbers:
        random = Random(number)
        source, target = random.sample(nodes, 2)
        service, match = (
            random.choice(list(SERVICES)),
            {"protocol": "udp", "dst_port": 10_000 + number},
        )
        ends = {"name": f"c{number}", "from": source, "to": target}
        chains.append({**ends, "service": service, "users": 1, "match": match})
    return chains


def push(lab: Lab, chains: list[dict[str, object]]) -> tuple[float, float]:
    """Seconds until every switch has confirmed, and the part of them spent starting instances."""
    text = json.dumps({"chains": chains})
    seconds, outcome = timed(lambda: lab.client.apply_text(text))
    if not (outcome.ok and outcome.applied):
        raise SystemExit(
            f"the push failed: {[c.chain and c.chain.reason for c in outcome.changes][:3]}"
        )
    return seconds, outcome.instance_seconds


def flows(lab: Lab, node: str, *selection: str) -> list[str]:
    return lab.ofctl("dump-flows", node, *selection, "--no-stats").splitlines()


def peak_megabytes(lab: Lab) -> float:
    assert lab.controller.process is not None
    status = Path(f"/proc/{lab.controller.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def settle(lab: Lab) -> None:
    wait_for(lambda: lab.status().settled, "the controller to settle", 120)


def pushing() -> Iterator[Figure]:
    with emulated(INTERNET2) as lab:
        lab.start()
        nodes = sorted(lab.layout.switches)
        before = {node: set(flows(lab, node)) for node in nodes}
        seconds, starting = push(lab, mixed_chains(nodes, range(CHAINS)))
        added = {node: [f for f in flows(lab, node) if f not in before[node]] for node in nodes}
        yield Figure(
            f"{CHAINS:,} chains on Internet2, pushed and confirmed", seconds - starting, "s", 5
        )
        yield Figure(f"  besides, starting {len(lab.status().instances)} instances", starting, "s")

        more = mixed_chains(nodes, range(CHAINS, CHAINS + 51))
        single = statistics.median(push(lab, [chain])[0] for chain in more)
        yield Figure("one more chain, median of 51", single * 1e3, "ms", 50)
        settle(lab)
        peak = peak_megabytes(lab)

        lab.controller.kill()
        began = time.perf_counter()
        lab.controller.start()
        wait_for(lambda: lab.status().ready, "the controller to be ready", 120)
        restart = time.perf_counter() - began
        yield Figure("restart after kill -9, until every rule is read back", restart, "s")
        yield Figure("  rule changes that it sent", lab.status().activity.rule_changes, "", 0)
        yield Figure("peak memory of the controller", max(peak, peak_megabytes(lab)), "MB", 300)

        lab.controller.kill()
        bundled = 0.0
        for node, rules in added.items():
            lab.ofctl("del-flows", node)
            with tempfile.NamedTemporaryFile("w") as file:
                file.write("\n".join(rules))
                file.flush()
                bundled += timed(lambda: lab.ofctl("add-flows", node, "--bundle", file.name))[0]  # noqa: B023
        count = sum(map(len, added.values()))
        yield Figure(f"ovs-ofctl --bundle add-flows of the push's {count:,} flows", bundled, "s")
        yield Figure("  the push, as a multiple of that", (seconds - starting) / bundled, "x")


def sharing_and_failover() -> Iterator[Figure]:
    def across(number: int) -> dict[str, object]:
        match = {"protocol": "udp", "dst_port": 10_000 + number}
        ends = {"name": f"c{number}", "from": "SEAT", "to": "NEWY", "match": match}
        return {**ends, "service": "web", "users": 1}

    def transit_rules() -> int:
        return sum(
            len(flows(lab, node, f"table={Table.TRANSIT:d}")) for node in lab.layout.switches
        )

    with emulated(INTERNET2) as lab:
        lab.start()
        push(lab, [across(0)])
        settle(lab)
        one, path = transit_rules(), lab.status().chains[0].path
        client, server = (
            next(
                host
                for name, host in lab.hosts.items()
                if lab.layout.hosts[name].port.switch.node == node
            )
            for node in (path[0], path[-1])
        )
        outages = []
        for link in pairwise(path):
            wait_for(lambda: lab.status().chains[0].path == path, "the first path", 60)
            settle(lab)
            lost = lost_packets(client, server, 10_000, RATE, lambda: lab.set_link(*link, up=False))  # noqa: B023
            outages.append(lost / RATE * 1e3)
            lab.set_link(*link, up=True)
        label = f"traffic lost when a link goes down, worst of {len(outages)} links"
        yield Figure(label, max(outages), "ms", 50)

        wait_for(lambda: all(link.up for link in lab.status().links), "the links", 60)
        push(lab, [across(number) for number in range(1, 500)])
        settle(lab)
        yield Figure(
            f"transit rules added to {one} by 499 more chains on a path",
            transit_rules() - one,
            "",
            0,
        )


def discovering() -> Iterator[Figure]:
    torus = nx.relabel_nodes(nx.grid_2d_graph(10, 10, periodic=True), "s{0[0]}x{0[1]}".format)
    links = [{"between": list(edge)} for edge in torus.edges]
    with emulated(json.dumps({"nodes": {node: {} for node in torus}, "links": links})) as lab:
        lab.controller.launch()
        lab.build()
        lab.controller.wait_until_listening()
        began = time.perf_counter()
        lab.connect_switches()
        lab.wait_for_discovery()
        seconds = time.perf_counter() - began
        yield Figure("discovery of 100 switches and 200 links", seconds, "s", 10)
        seconds, _ = timed(lab.announce_hosts)
        rules = sum(node.rules for node in lab.status().nodes)
        yield Figure(f"  then 100 hosts and {rules:,} flows, until all has drained", seconds, "s")
        yield Figure("  peak memory of the controller", peak_megabytes(lab), "MB", 300)


if __name__ == "__main__":
    report(figure for part in (pushing, sharing_and_failover, discovering) for figure in part())
