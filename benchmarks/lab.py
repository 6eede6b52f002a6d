"""What the lab costs: the demo as a whole, and a relayed link beside a plain one. Needs root."""

import statistics
import subprocess
from collections.abc import Iterator

from benchmarks.figures import Figure, report, timed
from chainloom.lab.emulation import Lab
from chainloom.lab.planning import lay_out
from chainloom.lab.sandbox import python_module
from chainloom.lab.traffic import Conversation
from placement.reader import Source, read_sources

DELAY_MS = 1
TRANSFER_BYTES = 50_000_000
# Two pairs of switches, so that both kinds of link are measured in one lab.
NETWORK = f"""
nodes: {{A: {{}}, B: {{}}, C: {{}}, D: {{}}}}
links: [{{between: [A, B]}}, {{between: [C, D], latency: {DELAY_MS}ms}}]
"""


def one_way_ms(lab: Lab, client: str, server: str) -> float:
    with Conversation(lab.hosts[client], lab.hosts[server], "udp", 7000) as talk:
        return 1000 * statistics.median(talk.exchange().forward_seconds for _ in range(300))


def megabits_a_second(lab: Lab, client: str, server: str) -> float:
    with Conversation(lab.hosts[client], lab.hosts[server], "tcp", 7000) as talk:
        seconds, intact = timed(lambda: talk.transfer(TRANSFER_BYTES))
    assert intact
    return 8 * TRANSFER_BYTES / seconds / 1e6


def figures() -> Iterator[Figure]:
    demo = [*python_module("chainloom"), "demo"]
    seconds, _ = timed(lambda: subprocess.run(demo, check=True, capture_output=True))
    yield Figure("chainloom demo, as a whole process", seconds, "s", at_most=60)

    definitions = read_sources([Source("network", NETWORK.encode())], live=True)
    with Lab(lay_out(definitions), delay="relay") as lab:
        lab.build()
        for node in lab.layout.switches:
            lab.ofctl("add-flow", node, "actions=flood")
        added = one_way_ms(lab, "h3", "h4") - one_way_ms(lab, "h1", "h2") - DELAY_MS
        yield Figure("time that the relay adds to a link's delay, median", added, "ms")
        yield Figure("TCP over a plain link", megabits_a_second(lab, "h1", "h2"), "Mbit/s")
        yield Figure("TCP over a relayed link", megabits_a_second(lab, "h3", "h4"), "Mbit/s")


if __name__ == "__main__":
    report(figures())
