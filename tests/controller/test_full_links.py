"""Neither load on a link nor a busy machine is taken for the link's latency, or for its death."""

import random

import networkx as nx
import pytest

from controller.discovery.link_latency import LinkLatency, Sample
from tests.controller.conftest import LINKS
from tests.controller.simulation import World, chain, udp
from tests.controller.test_discovery import link
from tests.seeds import seeds

MEGABIT = 1e6


class LimitedLink:
    """Gives C > D a capacity and a drop-tail queue, which other traffic fills as a fluid.

    As in Open vSwitch, the count of what has arrived is brought up to date twice a second.
    """

    def __init__(self, world: World, capacity_bps: float, queue_seconds: float, seed=0) -> None:
        self.offered_bps, self.probe_bytes = 0.0, 0
        self._world, self._capacity_bps, self._longest = world, capacity_bps, queue_seconds
        self._random, self._near = random.Random(seed), world.ends["CD"][0]
        self._wait = self._arrived = self._counted = 0.0
        self._transmit, world.transmit = world.transmit, self._enqueue
        world.switch("D").arrived_bytes = lambda _: round(self._counted)
        self._flow(0)

    def _flow(self, step: int) -> None:
        seconds = 0.05
        work = self._wait + seconds * self.offered_bps / self._capacity_bps
        self._wait = min(max(0.0, work - seconds), self._longest)
        if self._near not in self._world.silent:
            self._arrived += min(work, seconds) * self._capacity_bps / 8
        if step % 10 == 0:
            self._counted = self._arrived
        self._world.later(seconds - 1e-4, self._flow, step + 1)

    def _enqueue(self, end, data: bytes) -> None:
        if end != self._near:
            return self._transmit(end, data)
        self.probe_bytes += len(data)
        is_full = self._wait >= self._longest
        if not is_full or self._random.random() < self._capacity_bps / self.offered_bps:
            self._wait += 8 * len(data) / self._capacity_bps
            self._world.later(
                self._wait // 0.05 * 0.05, self._leave, data, self._world.now + self._wait
            )
        return None

    def _leave(self, data: bytes, time: float) -> None:
        now, self._world.now = self._world.now, time
        self._transmit(self._near, data)
        self._world.now = now


def run_unchanged(world: World, seconds: int) -> None:
    """No rule changes for so long, and the chain `tight` never leaves `active`."""
    changes = world.status().activity.rule_changes
    for _ in range(2 * seconds):
        world.run(0.5)
        assert (world.chain("tight").state, link(world).up) == ("active", True)
    assert world.status().activity.rule_changes == changes


@pytest.fixture
def world(world):
    assert world.push(chain("tight", [], match=udp(1), max_latency="4ms")).ok
    assert world.push(chain("back", [], "D", "A", match=udp(2))).ok
    assert world.push(chain("aside", [], "A", "B", match=udp(3))).ok
    world.settle()
    return world


@pytest.mark.parametrize(
    ("megabits", "queue_seconds", "overload"),
    [(1, 12, 2), (1, 0.13, 1.05), (10, 1.2, 2), (10, 0.05, 10), (100, 0.05, 2)],
)
def test_a_full_link_is_congested_and_its_chains_stay(world, megabits, queue_seconds, overload):
    limited = LimitedLink(world, megabits * MEGABIT, queue_seconds)
    limited.offered_bps = overload * megabits * MEGABIT
    run_unchanged(world, 20)
    [problem] = world.status().problems
    assert (problem.kind, problem.subject) == ("link", "C > D")
    assert problem.message.endswith("Chains on it: back, tight")
    rate, unit = problem.message.partition("carries ")[2].split()[:2]
    assert float(rate) / (1e3 if unit == "kbps," else 1) == pytest.approx(megabits, rel=0.2)
    assert (link(world).congested, link(world, "DC").congested) == (True, False)
    assert link(world).latency_ms == 1 and link(world).measured_latency_ms < 3
    assert 8 * limited.probe_bytes / 20 < 0.02 * megabits * MEGABIT

    limited.offered_bps = 0
    run_unchanged(world, round(queue_seconds) + 5)
    assert world.problems() == [] and not link(world).congested


def test_a_full_link_that_goes_silent_is_down(world):
    LimitedLink(world, 10 * MEGABIT, 0.1).offered_bps = 20 * MEGABIT
    run_unchanged(world, 6)
    world.silent.add(world.ends["CD"][0])
    assert world.until(lambda: not link(world).up) < 3.6
    world.run(1)
    assert ("link", "C > D") not in world.problems()


def test_bfd_is_told_of_a_full_link_until_a_while_after(world):
    def full_ends() -> list:
        return [each.ends for each in world.runtime.bfd_links if each.was_full]

    assert world.runtime.bfd_links == []
    world.bfd = True
    world.restart()
    assert (len(world.runtime.bfd_links), full_ends()) == (len(LINKS), [])
    limited = LimitedLink(world, 10 * MEGABIT, 0.1)
    limited.offered_bps = 20 * MEGABIT
    world.until(lambda: full_ends() == [world.ends["CD"]], 6)
    limited.offered_bps = 0
    assert world.until(lambda: not full_ends(), 40) > 25


def test_a_moment_of_noise_puts_off_a_new_delay_only_for_a_moment(world):
    LimitedLink(world, 100 * MEGABIT, 0.05).offered_bps = 0.3 * MEGABIT
    world.set_delay("CD", 40)
    world.run(1.5)
    world.echo_seconds = lambda: 0.1
    world.run(2)
    world.echo_seconds = lambda: 0.0
    world.until(lambda: link(world).latency_ms >= 40, 15)


def test_a_long_delay_is_noticed_under_light_traffic(world):
    transmit, delays = world.transmit, {world.ends["CD"][0]: 0.6}
    world.transmit = lambda end, data: world.later(delays.get(end, 0), transmit, end, data)
    LimitedLink(world, 100 * MEGABIT, 0.05).offered_bps = 0.1 * MEGABIT
    world.until(lambda: link(world).latency_ms > 500, 15)


def test_brief_silences_under_traffic_are_no_congestion(world):
    LimitedLink(world, 100 * MEGABIT, 0.05).offered_bps = MEGABIT
    for tenths in range(200):
        is_silent = tenths % 25 < 18
        world.silent = {world.ends["CD"][0]} if is_silent else set()
        world.run(0.1)
        assert not link(world).congested


def test_a_change_of_delay_is_noticed_under_traffic_that_leaves_room(world):
    LimitedLink(world, 100 * MEGABIT, 0.05).offered_bps = 2 * MEGABIT
    world.set_delay("CD", 50)

    def noticed() -> bool:
        assert not link(world).congested
        return link(world).latency_ms >= 50

    assert world.until(noticed) < 6


def test_a_change_of_delay_on_a_full_link_is_noticed_once_it_is_empty(world):
    limited = LimitedLink(world, MEGABIT, 0.1)
    limited.offered_bps = 2 * MEGABIT
    world.delays[world.ends["CD"][0]] = 0.02
    run_unchanged(world, 10)
    limited.offered_bps = 0
    assert world.until(lambda: link(world).latency_ms != 1) < 8
    assert link(world).latency_ms == pytest.approx(20, abs=1)


def test_an_idle_link_that_loses_most_probes_stays_up(world):
    """So do all links of a userspace datapath, while one full queue holds its only socket."""
    rng, transmit = random.Random(1), world.transmit
    world.transmit = lambda end, data: rng.random() < 0.3 and transmit(end, data)
    run_unchanged(world, 30)
    assert world.problems() == []


class BusyWorld(World):
    """An echo waits for the machine for `lateness` on average, and a frame half as long again."""

    def __init__(self, directory, links, seed: int, lateness: float) -> None:
        self.lateness, self._random = lateness, random.Random(seed)
        super().__init__(directory, links)

    def start(self) -> None:
        self.echo_seconds = self._wait
        super().start()

    def transmit(self, end, data: bytes) -> None:
        delays = self.delays
        self.delays = {end: delays.get(end, 0) + self._wait() + self._wait() / 2}
        super().transmit(end, data)
        self.delays = delays

    def _wait(self) -> float:
        return self.lateness * (0.1 + self._random.expovariate(1))


@pytest.mark.parametrize("seed", seeds(10, quick=1))
def test_a_busy_machine_leaves_latencies_unknown_until_it_calms_down(tmp_path, seed):
    world = BusyWorld(tmp_path, dict.fromkeys(LINKS, 0) | {"CD": 7.5}, seed, lateness=0.03)
    changes = world.status().activity.rule_changes
    for _ in range(60):
        world.run(1)
        assert {(x.latency_ms, x.measured_latency_ms) for x in world.status().links} == {(0, None)}
    assert (world.status().activity.rule_changes, world.problems()) == (changes, [])

    world.lateness = 0
    world.run(10)
    for each in world.status().links:
        expected = 7.5 if {each.source, each.target} == {"C", "D"} else 0
        assert (each.latency_ms, each.measured_latency_ms) == pytest.approx(
            (expected,) * 2, abs=0.2
        )
    world.store.close()


def test_a_machine_that_turns_steadily_late_changes_no_latency(tmp_path):
    world = BusyWorld(tmp_path, dict.fromkeys(LINKS, 0), seed=0, lateness=0)
    world._wait = world.echo_seconds = lambda: 0.02
    world.run(45)
    assert {each.latency_ms for each in world.status().links} == {0}
    world.store.close()


@pytest.mark.slow
def test_a_large_network_is_not_settled_before_its_links_are_measured(tmp_path):
    grid = nx.relabel_nodes(nx.grid_2d_graph(8, 8), "s{0[0]}x{0[1]}".format)
    world = World(tmp_path, dict.fromkeys(grid.edges, 5))
    assert {each.latency_ms for each in world.status().links} == {5}
    world.store.close()


@pytest.mark.parametrize(
    ("elapsed_ms", "measured_ns"),
    [
        ((9, 5, 4, 12, 1.5, 7, 30, 20), 1_000_000),
        ((9, 5.2, 4.5, 12, 4.8, 7, 30, 20), 4_000_000),
        ((9, 15, 4.5, 12, 18, 7, 30, 20), None),
    ],
)
def test_under_noise_only_prompt_probes_give_a_measured_latency(elapsed_ms, measured_ns):
    latency = LinkLatency()
    for elapsed in elapsed_ms:
        sample = Sample(round(elapsed * 1e6), overhead_ns=500_000, noise_ns=20_000_000)
        latency.measure(sample, may_have_queued=False)
    assert (latency.planned_ns, latency.measured_ns) == (0, measured_ns)
