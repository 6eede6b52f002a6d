"""What a failed link costs a chain, with the controller at ease and under stress. Needs root."""

import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import pairwise

from benchmarks import faults
from benchmarks.figures import Figure, report
from benchmarks.labs import INTERNET2, coast_to_coast, emulated, push, settle
from benchmarks.numbered import lost_packets, outage_seconds
from chainloom.lab.emulation import Lab
from chainloom.lab.errors import wait_for

RATE = 2_000
LONGEST_OUTAGE_SECONDS = 15

Stress = Callable[[Lab], AbstractContextManager[object]]
STRESSES: dict[str, Stress] = {
    "with a full disk": faults.full_disk,
    "with a flapping switch elsewhere": partial(faults.flapping_switch, read_back=True),
    "with one that drops in mid-handshake": faults.flapping_switch,
    "while slow VNFs start": faults.slow_pushes,
}


def wait_for_path(lab: Lab, name: str, path: tuple[str, ...]) -> None:
    """Wait until the switches have confirmed this path for the chain."""

    def taken() -> bool:
        chains = lab.status().chains
        return any((each.name, each.state, each.path) == (name, "active", path) for each in chains)

    wait_for(taken, "the first path", 120)


def link_down() -> Iterator[Figure]:
    """The switches see the carrier go, and take a detour by themselves."""
    with emulated(INTERNET2) as lab:
        lab.start()
        push(lab, [coast_to_coast(0)])
        [chain] = lab.status().chains
        host_at = {host.node: host for host in lab.hosts.values()}
        client, server = host_at[chain.path[0]], host_at[chain.path[-1]]
        outages = []
        for link in pairwise(chain.path):
            wait_for_path(lab, chain.name, chain.path)
            settle(lab)
            cut = partial(lab.set_link, *link, up=False)
            outages.append(lost_packets(client, server, 10_000, RATE, cut) / RATE * 1e3)
            lab.set_link(*link, up=True)
        label = f"traffic lost when a link goes down, worst of {len(outages)} links"
        yield Figure(label, max(outages), "ms", 50)


def silent_outage_seconds(stress: Stress) -> float:
    """The median over the chain's three links, as the time to notice varies by half a second."""
    with emulated(faults.NETWORK, faults.served()) as lab:
        faults.mount_small_disk(lab)
        lab.start()
        push(lab, [faults.WATCHED])
        settle(lab)
        ends = lab.hosts["h1"], lab.hosts["h4"], faults.WATCHED_PORT
        outages = []
        with stress(lab):
            for link in pairwise(faults.FIRST_PATH):
                wait_for_path(lab, "watched", faults.FIRST_PATH)
                lab.refresh_datapath()
                silence = partial(lab.set_silent, *link, silent=True)
                outages.append(outage_seconds(*ends, silence, LONGEST_OUTAGE_SECONDS))
                if outages[-1] == LONGEST_OUTAGE_SECONDS:
                    return LONGEST_OUTAGE_SECONDS  # stalled: it would not find the way back either
                lab.set_silent(*link, silent=False)
        return statistics.median(outages)


def silent_link() -> Iterator[Figure]:
    """Only the controller can notice a link that keeps its carrier, so any stall shows."""
    plain = silent_outage_seconds(nullcontext)
    yield Figure("outage when a link goes silent, median of 3", plain, "s")
    for label, stress in STRESSES.items():
        outage = silent_outage_seconds(stress)
        longer = "longer" if outage < LONGEST_OUTAGE_SECONDS else "no end; longer at least"
        yield Figure(f"  {label}: {longer} by", outage - plain, "s", 1)


if __name__ == "__main__":
    report(figure for part in (link_down, silent_link) for figure in part())
