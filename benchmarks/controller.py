"""Pushing 1,000 chains to real switches, restarting with them, and sharing rules. Needs root."""

import statistics
import tempfile
import time
from collections.abc import Iterator

from benchmarks.figures import Figure, report, timed
from benchmarks.labs import (
    INTERNET2,
    coast_to_coast,
    emulated,
    flows,
    mixed_chains,
    peak_megabytes,
    push,
    settle,
)
from chainloom.lab.errors import wait_for
from controller.rules.pipeline import Table

CHAINS = 1_000


def pushing() -> Iterator[Figure]:
    """One large push, beside the time that Open vSwitch's own tool takes for the same flows."""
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
        yield Figure("  the push, as a multiple of that", (seconds - starting) / bundled, "x", 1)


def sharing() -> Iterator[Figure]:
    """Chains on one path share its transit rules."""

    def transit_rules() -> int:
        settle(lab)
        table = f"table={Table.TRANSIT:d}"
        return sum(len(flows(lab, node, table)) for node in lab.layout.switches)

    with emulated(INTERNET2) as lab:
        lab.start()
        push(lab, [coast_to_coast(0)])
        one = transit_rules()
        push(lab, [coast_to_coast(number) for number in range(1, 500)])
        label = f"transit rules added to {one} by 499 more chains on a path"
        yield Figure(label, transit_rules() - one, "", 0)


if __name__ == "__main__":
    report(figure for part in (pushing, sharing) for figure in part())
