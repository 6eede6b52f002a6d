import itertools

import pytest

from controller.backoff import LONGEST_SECONDS
from controller.vnf.crashes import MEMORY_SECONDS, STABLE_SECONDS, CrashHistory


def crash_loop(lifetime: float, rounds: int) -> tuple[list[float], list[bool]]:
    """The wait after each death, and whether the instance was trusted just before it."""
    history, now, waits, trusted = CrashHistory(), 0.0, [], []
    for _ in range(rounds):
        history.started(now)
        now += lifetime
        trusted.append(not history.on_probation(now))
        history.failed("crashed", now)
        waits.append(round(history.retry_at - now, 6))
        now = history.retry_at
    return waits, trusted


@pytest.mark.parametrize("lifetime", [0.01, 1, 5, STABLE_SECONDS - 1])
def test_a_program_that_always_dies_is_trusted_only_twice(lifetime):
    waits, trusted = crash_loop(lifetime, 2000)
    assert waits[:8] == [0, 1, 2, 4, 8, 16, 30, 30]
    assert waits[-1] == LONGEST_SECONDS
    assert trusted == [True, True, *itertools.repeat(False, 1998)]


def test_rare_deaths_are_mended_at_once():
    assert crash_loop(STABLE_SECONDS, 5) == ([0] * 5, [True] * 5)


def test_a_failed_start_is_not_tried_again_at_once():
    history = CrashHistory()
    history.failed("no such file", 10)
    assert (history.retry_at, history.complaint) == (11, "no such file")
    history.started(11)
    assert not history.on_probation(11)


def test_failures_are_remembered_across_a_stop_but_not_for_ever():
    history = CrashHistory()
    assert not history.worth_remembering(0)
    history.failed("crashed", 0)
    history.started(1)
    history.stopped(2)
    assert history.worth_remembering(2)
    assert not history.worth_remembering(1 + MEMORY_SECONDS)
    history.started(3)
    history.stopped(3 + STABLE_SECONDS)
    assert not history.worth_remembering(3 + STABLE_SECONDS)
