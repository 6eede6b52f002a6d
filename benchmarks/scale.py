"""Whether one push, a scrape and memory stay small among thousands of chains. Needs root."""

import multiprocessing
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.synchronize import Event

import click

from benchmarks.figures import Figure, report, timed
from benchmarks.labs import (
    INTERNET2,
    emulated,
    fetch,
    mixed_chains,
    peak_megabytes,
    push,
    settle,
    wait_until_quiet,
)
from chainloom.lab.emulation import Lab

FEW = 100
PUSHES = 51
BATCH = 1_000
LONGEST_SCRAPING_SECONDS = 300
# 10,000 chains need about 300 cores, and at the paper's sharing costs so many processes would
# break the bounds. So nodes have four times the cores, and the costs are a fortieth.
ROOMY = "defaults: {cores: 64, context_switch_latency: 10us, upscaling_latency: 44us}\n"


class Population:
    """Adds chains to a lab, each with the next number."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._count = 0

    def grow_to(self, count: int) -> None:
        """Push in batches, and wait until the work that follows is over."""
        while self._count < count:
            self.add(min(BATCH, count - self._count))
        wait_until_quiet(self._lab)

    def add(self, count: int = 1) -> float:
        """The seconds that one push of so many new chains takes."""
        numbers = range(self._count, self._count + count)
        self._count += count
        return push(self._lab, mixed_chains(sorted(self._lab.layout.switches), numbers))[0]

    def single_pushes_ms(self) -> list[float]:
        """The times of pushes that each add one chain, one after another."""
        return [self.add() * 1e3 for _ in range(PUSHES)]


def _scrape_until(url: str, begun: Event, ending: Event) -> None:
    deadline = time.monotonic() + LONGEST_SCRAPING_SECONDS
    while not ending.is_set() and time.monotonic() < deadline:
        fetch(url)
        begun.set()


@contextmanager
def scraping(url: str) -> Iterator[None]:
    """Another process scrapes without a pause, so that every push meets a scrape in progress."""
    context = multiprocessing.get_context("spawn")
    begun, ending = context.Event(), context.Event()
    scraper = context.Process(target=_scrape_until, args=(url, begun, ending), daemon=True)
    scraper.start()
    try:
        if not begun.wait(120):
            raise SystemExit("the first scrape did not end")
        yield
    finally:
        ending.set()
        scraper.join()
    if scraper.exitcode:
        raise SystemExit("a scrape failed")


def figures(many: int) -> Iterator[Figure]:
    """One controller grows from 100 chains to `many`, and then to twice that."""

    def rest() -> None:
        settle(lab)
        wait_until_quiet(lab)

    def scrape_seconds() -> float:
        return timed(lambda: fetch(metrics))[0]

    with emulated(INTERNET2, INTERNET2 + ROOMY) as lab:
        lab.start()
        chains, metrics = Population(lab), f"{lab.controller.url}/metrics"
        chains.grow_to(FEW)
        rest()
        among_few = statistics.median(chains.single_pushes_ms())
        yield Figure(f"one more chain among {FEW}, median of {PUSHES}", among_few, "ms")

        chains.grow_to(many)
        first_scrape = scrape_seconds()  # before any status, which might do some of its work
        rest()
        alone = chains.single_pushes_ms()
        among_many = statistics.median(alone)
        yield Figure(f"one more chain among {many:,}, median of {PUSHES}", among_many, "ms")
        yield Figure(f"  as a multiple of that among {FEW}", among_many / among_few, "x", 2)
        yield Figure("  the slowest", max(alone), "ms")

        rest()
        with scraping(metrics):
            scraped = chains.single_pushes_ms()
        beside = statistics.median(scraped)
        yield Figure("the same with a scrape always in progress", beside, "ms")
        # The two share processors, so some slowing is fair. Waiting for a scrape is many times.
        yield Figure("  as a multiple of that without", beside / among_many, "x", 1.5)
        yield Figure("  the slowest", max(scraped), "ms")

        yield Figure(f"the first scrape at {many:,} chains", first_scrape, "s", 0.4)
        later = []
        for _ in range(5):
            chains.add()
            later.append(scrape_seconds())
        yield Figure("  one after a push, median of 5", statistics.median(later), "s", 0.4)

        chains.grow_to(2 * many)
        scrape_seconds()
        active = sum(chain.state == "active" for chain in lab.status().chains)
        if active < 2 * many:
            raise SystemExit(f"only {active:,} chains are active")
        label = f"peak memory at {active:,} chains, after a scrape and a status"
        yield Figure(label, peak_megabytes(lab), "MB", 400)


@click.command()
@click.option("--chains", type=click.IntRange(200, 25_000), default=5_000, show_default=True)
def main(chains: int) -> None:
    """Time pushes and scrapes among so many chains, and measure memory at twice as many."""
    report(figures(chains))


if __name__ == "__main__":
    main()
