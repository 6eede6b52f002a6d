"""Links under load: full queues, BFD, and a large grid on a busy machine. Needs root."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Literal

import click
import networkx as nx

from benchmarks.failover import wait_for_path
from benchmarks.figures import Figure, report
from benchmarks.labs import controller_process, cpu_seconds, emulated, push, settle
from benchmarks.numbered import lost_packets
from chainloom.lab.emulation import Lab
from chainloom.lab.errors import wait_for
from chainloom.lab.hosts import Host

Protocol = Literal["tcp", "udp"]

# A triangle, with a host on each switch: h1 on A, and so on.
MEGABITS = {("A", "B"): 1, ("B", "C"): 10, ("C", "A"): 100}
LATENCY_MS, BOUND_MS = 2, 15
NODES = {"defaults": {"cores": 64}, "nodes": ["A", "B", "C"]}
LINKS = [
    {"between": link, "latency": f"{LATENCY_MS}ms", "bandwidth": f"{megabits}Mbps"}
    for link, megabits in MEGABITS.items()
]
TRIANGLE = json.dumps({**NODES, "links": LINKS})
UNDECLARED = json.dumps(NODES)
CHAINS = 10
FIRST_PORT = 5001
SILENCES, PACKETS_PER_SECOND = 20, 1_000
GRID_SIDE = 12


def chains_over_each_link(protocol: Protocol) -> list[dict[str, object]]:
    """Ten chains, whose bound any queue would break. The first three take the load, straight."""
    links = list(MEGABITS)
    return [
        {
            "name": f"c{number}",
            "from": links[number % len(links)][0],
            "to": links[number % len(links)][1],
            "vnfs": [] if number < len(links) else ["TM"],
            "users": 1,
            "bandwidth_per_user": "10kbps",
            "max_latency": f"{BOUND_MS}ms",
            "match": {"protocol": protocol, "dst_port": FIRST_PORT + number},
        }
        for number in range(CHAINS)
    ]


@contextmanager
def iperf(
    client: Host, server: Host, port: int, protocol: Protocol, megabits: float, seconds: float
) -> Iterator[None]:
    """Send TCP as fast as it goes, or UDP at this rate, until the block ends or time is up."""
    options = ["-p", str(port), *(["-u"] if protocol == "udp" else [])]
    rate = ["-b", f"{megabits}M", "-l", "1400"] if protocol == "udp" else []
    commands = {
        server: ["iperf", "-s", *options],
        client: ["iperf", "-c", server.address, "-t", str(seconds), *options, *rate],
    }
    with ExitStack() as cleanup:
        for host, command in commands.items():
            process = host.popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            wait_for(lambda: server.run("ss", "-Hlntu", f"sport = {port}"), "iperf to listen")
        yield


@contextmanager
def full_links(lab: Lab, protocol: Protocol, seconds: float, count: int = 3) -> Iterator[None]:
    """Fill one direction of the triangle's `count` slowest links; by UDP, at twice their rates."""
    host_at = {host.node: host for host in lab.hosts.values()}
    slowest = list(MEGABITS.items())[:count]
    with ExitStack() as transfers:
        for port, ((one, other), megabits) in enumerate(slowest, FIRST_PORT):
            ends = host_at[one], host_at[other]
            transfers.enter_context(iperf(*ends, port, protocol, 2 * megabits, seconds))
        yield


def bfd_transitions(lab: Lab) -> int:
    """How often BFD has taken a link out of use or back, at either end, since it was turned on."""
    table = json.loads(lab.vsctl("--format=json", "--columns=bfd_status", "list", "interface"))
    return sum(int(dict(status[1]).get("flap_count", 0)) for [status] in table["data"])


def wait_for_bfd(lab: Lab, ends: int) -> None:
    """Wait until BFD is up at so many interfaces."""
    query = "--bare", "--columns=name", "find", "interface", "bfd_status:forwarding=true"
    wait_for(lambda: len(lab.vsctl(*query).split()) == ends, "BFD to be up")


def start_triangle(lab: Lab, protocol: Protocol, *serve_arguments: str) -> None:
    """Start the lab, and push the chains once each link has been measured."""
    lab.start(*serve_arguments)
    wait_for(lambda: all(x.latency_ms for x in lab.status().links), "every latency", 120)
    push(lab, chains_over_each_link(protocol))
    settle(lab)


def chains_on_full_links(seconds: float) -> Iterator[Figure]:
    protocols: tuple[Protocol, ...] = "tcp", "udp"
    for served, words in ((TRIANGLE, "declared"), (UNDECLARED, "measured")):
        for protocol in protocols:
            with emulated(TRIANGLE, served, shaped=True) as lab:
                start_triangle(lab, protocol)
                lapses, congested = 0, set[str]()
                with full_links(lab, protocol, seconds):
                    end = time.monotonic() + seconds
                    while time.monotonic() < end:
                        status = lab.status()
                        lapses += any(chain.state != "active" for chain in status.chains)
                        congested.update(link.source for link in status.links if link.congested)
                        time.sleep(0.1)
                label = f"full of {protocol}, {words} latencies: readings with a chain not active"
                yield Figure(label, lapses, at_most=0)
                yield Figure("  links reported as congested", len(congested), "of 3")


def bfd(seconds: float) -> Iterator[Figure]:
    with emulated(TRIANGLE, shaped=True) as lab:
        start_triangle(lab, "udp", "--bfd")
        ends = lab.hosts["h2"], lab.hosts["h3"], FIRST_PORT + 1
        outages = []
        for _ in range(SILENCES):
            wait_for_path(lab, "c1", ("B", "C"))
            wait_for_bfd(lab, 2 * len(MEGABITS))
            settle(lab)
            silence = partial(lab.set_silent, "B", "C", silent=True)
            lost = lost_packets(*ends, PACKETS_PER_SECOND, silence)
            outages.append(1e3 * lost / PACKETS_PER_SECOND)
            lab.set_silent("B", "C", silent=False)
        label = f"with --bfd, traffic lost when a link goes silent, median of {SILENCES}"
        yield Figure(label, statistics.median(outages), "ms", at_most=100)
        yield Figure("  the longest", max(outages), "ms")

        wait_for(lambda: all(link.up for link in lab.status().links), "every link", 60)
        wait_for_bfd(lab, 2 * len(MEGABITS))
        settle(lab)
        before = bfd_transitions(lab)
        for protocol in ("udp", "tcp"):
            with full_links(lab, protocol, seconds / 2):
                time.sleep(seconds / 2)
        label = f"  failovers in {seconds:g} s of full links, half of UDP and half of TCP"
        yield Figure(label, bfd_transitions(lab) - before, at_most=0)


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    with ExitStack() as cleanup:
        for _ in range(count):
            process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
        yield


def idle_grid(seconds: float) -> Iterator[Figure]:
    grid = nx.relabel_nodes(nx.grid_2d_graph(GRID_SIDE, GRID_SIDE), "s{0[0]}x{0[1]}".format)
    corners = [node for node, degree in grid.degree if degree == 2]
    network = {
        "nodes": list(grid),
        "links": [{"between": list(edge)} for edge in grid.edges],
        "hosts": {f"h{number}": {"node": node} for number, node in enumerate(corners, 1)},
    }
    with emulated(json.dumps(network)) as lab:
        with busy_processes(2):
            lab.start()
            before = lab.status().activity.rule_changes
            time.sleep(seconds)
            changes = lab.status().activity.rule_changes - before
        label = f"{len(grid)} idle switches, two busy processes: rule changes in {seconds:g} s"
        yield Figure(label, changes, at_most=0)
        used_before, quiet_seconds = cpu_seconds(controller_process(lab)), seconds / 5
        time.sleep(quiet_seconds)
        used = cpu_seconds(controller_process(lab)) - used_before
        yield Figure(
            "  then on the quiet machine, the controller", used / quiet_seconds, "cores", 0.1
        )


PARTS = {"full": (chains_on_full_links, 60), "bfd": (bfd, 300), "grid": (idle_grid, 300)}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--share", type=click.FloatRange(0.01, 1), default=1.0, help="Of each duration.")
def main(parts: tuple[str, ...], share: float) -> None:
    """Measure the given parts, or all."""
    chosen = (PARTS[name] for name in parts or PARTS)
    report(figure for part, seconds in chosen for figure in part(seconds * share))


if __name__ == "__main__":
    main()
