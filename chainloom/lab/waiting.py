"""Waits for a controller to learn the lab's network."""

import time
from collections.abc import Callable, Collection

from chainloom.lab.errors import wait_for
from chainloom.lab.hosts import Host
from chainloom.lab.layout import Layout
from controller.status import Status


def is_discovered(status: Status, layout: Layout) -> bool:
    """Whether the controller is ready, with every switch and link."""
    return (
        status.ready
        and sum(node.connected for node in status.nodes) >= len(layout.switches)
        and sum(link.up for link in status.links) >= 2 * len(layout.cables)
    )


def describe_discovery(status: Status, layout: Layout) -> str:
    """How far the controller has got, for when a wait for it has run out."""
    switches = sum(node.connected for node in status.nodes)
    working = {(link.source, link.source_port) for link in status.links if link.up}
    ends = (end for cable in layout.cables for end in cable.ends)
    dark = [end.interface for end in ends if (end.switch.node, end.number) not in working]
    return (
        f"it is {'ready' if status.ready else 'not ready'}, has {switches} of "
        f"{len(layout.switches)} switches, and has sent {status.activity.rule_changes:,} rule "
        f"changes. Ports with no working link: {', '.join(dark) or 'none'}"
    )


def announce_hosts(read_status: Callable[[], Status], hosts: Collection[Host]) -> None:
    """Have each host speak up until the controller has learned it, and confirmed its rules."""
    # Each announcement is flooded, so a large network is slow to hear them all.
    patience = 0.5 + len(hosts) / 20
    next_round = 0.0

    def all_learned() -> bool:
        nonlocal next_round
        status = read_status()
        known = {address for host in status.hosts for address in host.addresses}
        unknown = [host for host in hosts if not known >= host.addresses]
        if time.monotonic() > next_round:
            for host in unknown:
                host.announce()
            next_round = time.monotonic() + patience
        return status.settled and not unknown

    wait_for(all_learned, "the controller to learn every host", timeout=120)
