"""The controller's own work when a link fails among 100 switches. It needs no root.

The planner, the compiler and the reconciler are the real ones, and every change is packed. The
switches confirm at once, so the time is the controller's alone.
"""

import gc
import statistics
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from random import Random

import networkx as nx
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from benchmarks.figures import Figure, report
from controller.app import GC_THRESHOLD
from controller.discovery.view import SeenLink, SeenSwitch, TopologySnapshot
from controller.openflow.codec import Codec
from controller.openflow.connection import Connection
from controller.openflow.events import Modification
from controller.openflow.reconciler import Reconciler
from controller.planning.deployment import Deployment
from controller.planning.planner import Planner
from controller.rules.compiler import Compiler
from controller.rules.flows import Rule
from controller.rules.numbering import Numbering
from controller.rules.tags import NatPool
from controller.values.network import End, Host

SIDE = 10
FAILURES = 11
HOST_PORT = 1_000


class PromptSwitch(Connection):
    """A connection whose bytes go nowhere, and whose every batch is confirmed."""

    def modify(self, changes: Sequence[Modification]) -> Future[list[tuple[Rule, str]]]:
        super().modify(changes)
        confirmed: Future[list[tuple[Rule, str]]] = Future()
        confirmed.set_result([])
        return confirmed


def torus() -> TopologySnapshot:
    """Links without latency, and a host with both addresses on each switch."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(SIDE, SIDE, periodic=True), 1)
    switches = {dpid: SeenSwitch(f"s{dpid}", True, (HOST_PORT,), True) for dpid in graph}
    links = [SeenLink(End(a, b), End(b, a), 0) for a, b in graph.to_directed().edges]
    hosts = [
        Host(
            f"02:00:00:00:00:{n:02x}",
            n,
            HOST_PORT,
            (IPv4Address(f"10.0.0.{n}"), IPv6Address(f"fd00::{n}")),
        )
        for n in graph
    ]
    return TopologySnapshot(switches, tuple(sorted(links)), tuple(hosts), growing=False)


class Core:
    """The parts of the controller that a change of the topology passes through."""

    def __init__(self, switches: Sequence[int]) -> None:
        self._deployment, self._planner = Deployment.empty(), Planner()
        self._compiler, self._reconciler = (
            Compiler(Numbering(), NatPool()),
            Reconciler(lambda: None),
        )
        codec = Codec(ProtocolDesc(4))
        for dpid in switches:
            switch = PromptSwitch(dpid, codec, lambda _: None, lambda: None, lambda _: None)
            self._reconciler.attach(switch, (), 0.0)

    def converge(self, topology: TopologySnapshot) -> tuple[float, int]:
        """The processor time until all is confirmed, and the number of rule changes."""
        compiler, reconciler = self._compiler, self._reconciler
        began, sent = time.process_time(), reconciler.totals.changes
        situation = replace(self._deployment.situation, topology=topology)
        self._deployment = planned = self._planner.plan(situation, self._deployment, {})
        compiler.aim(planned.view.fabric, planned.view.dpids, planned.chains, urgent=True)
        while True:
            reconciler.collect(0.0)
            reconciler.update(compiler.work(2_000, 0.0), 0.0, urgent=True)
            reconciler.advance(0.0, frozen=not compiler.complete)
            if compiler.complete and reconciler.at_rest:
                return time.process_time() - began, reconciler.totals.changes - sent


def figures() -> Iterator[Figure]:
    """Fail one link at a time, and bring it back."""
    gc.set_threshold(GC_THRESHOLD)
    whole = torus()
    core, failures, returns = Core(list(whole.switches)), [], []
    core.converge(whole)
    for failed in Random(0).sample(whole.links, FAILURES):
        rest = tuple(
            link for link in whole.links if failed.source not in (link.source, link.target)
        )
        failures.append(core.converge(whole._replace(links=rest)))
        returns.append(core.converge(whole)[0])
    seconds, changes = zip(*failures, strict=True)
    label = f"replanning after a link fails among {SIDE**2} switches, median of {FAILURES}"
    yield Figure(label, statistics.median(seconds), "s", 0.3)
    yield Figure("  the slowest", max(seconds), "s")
    yield Figure("  rule changes, median", statistics.median(changes))
    yield Figure("  when the link comes back, median", statistics.median(returns), "s")


if __name__ == "__main__":
    report(figures())
