"""A torus of 100 switches with a host on each: discovering it, and repairing it. Needs root."""

import json
import statistics
import time
from collections.abc import Iterator
from random import Random
from urllib.error import HTTPError

import click
import networkx as nx

from benchmarks.figures import Figure, report, timed
from benchmarks.labs import emulated, fetch, peak_megabytes, settle
from chainloom.lab.emulation import Lab
from chainloom.lab.errors import wait_for

FAILURES = 5
POLL_SECONDS = 0.02
PATIENCE_SECONDS = 60


def poll_ready(lab: Lab) -> bool:
    """Pause, then ask /readyz, which is far less to answer than a status."""
    time.sleep(POLL_SECONDS)
    try:
        fetch(f"{lab.controller.url}/readyz")
    except HTTPError as error:
        error.close()
        return False
    return True


def repair_seconds(lab: Lab, link: tuple[str, str]) -> float:
    """From pulling a cable until the controller is ready without it."""
    began = time.perf_counter()
    lab.set_link(*link, up=False)
    while time.perf_counter() < began + PATIENCE_SECONDS:
        if poll_ready(lab):
            seconds = time.perf_counter() - began
            status = lab.status()  # it is ready too before it has heard of the failure
            noticed = not any(x.up and {x.source, x.target} == set(link) for x in status.links)
            if noticed and status.ready:
                return seconds
    raise SystemExit(f"the controller was not ready {PATIENCE_SECONDS} s after a link failed")


def figures(side: int) -> Iterator[Figure]:
    """Discovery from the first connection, then the failure of one link at a time."""
    torus = nx.relabel_nodes(nx.grid_2d_graph(side, side, periodic=True), "s{0[0]}x{0[1]}".format)
    links = [{"between": list(edge)} for edge in torus.edges]
    with emulated(json.dumps({"nodes": {node: {} for node in torus}, "links": links})) as lab:
        lab.controller.launch()
        lab.build()
        lab.controller.wait_until_listening()
        began = time.perf_counter()
        lab.connect_switches()
        lab.wait_for_discovery()
        seconds = time.perf_counter() - began
        yield Figure(f"discovery of {len(torus)} switches and {len(links)} links", seconds, "s", 10)
        seconds, _ = timed(lab.announce_hosts)
        rules = sum(node.rules for node in lab.status().nodes)
        label = f"  then {len(lab.hosts)} hosts and {rules:,} flows, until all has drained"
        yield Figure(label, seconds, "s")
        yield Figure("  peak memory of the controller", peak_megabytes(lab), "MB", 300)

        repairs = []
        for link in Random(0).sample(sorted(torus.edges), FAILURES):
            wait_for(lambda: all(x.up for x in lab.status().links), "every link", PATIENCE_SECONDS)
            settle(lab)
            repairs.append(repair_seconds(lab, link))
            lab.set_link(*link, up=True)
        label = f"from a link failing until every switch has confirmed, median of {FAILURES}"
        yield Figure(label, statistics.median(repairs), "s")


@click.command()
@click.option("--side", type=click.IntRange(min=3), default=10, show_default=True)
def main(side: int) -> None:
    """Measure a torus with so many switches each way."""
    report(figures(side))


if __name__ == "__main__":
    main()
