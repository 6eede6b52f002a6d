import itertools

import pytest

from controller.vnf.backoff import MAX_DELAY_SECONDS, MEMORY_SECONDS, STABLE_SECONDS, Backoff


def crash_loop(lifetime: float, rounds: int) -> tuple[list[float], list[bool]]:
    """The wait after each death, and whether the instance was trusted just before it."""
    backoff, now, waits, trusted = Backoff(), 0.0, [], []
    for _ in range(rounds):
        backoff.started(now)
        now += lifetime
        trusted.append(not backoff.on_probation(now))
        backoff.failed("crashed", now)
        waits.append(round(backoff.retry_at - now, 6))
        now = backoff.retry_at
    return waits, trusted


@pytest.mark.parametrize("lifetime", [0.01, 1, 5, STABLE_SECONDS - 1])
def test_a_program_that_always_dies_is_trusted_only_twice(lifetime):
    waits, trusted = crash_loop(lifetime, 2000)
    assert waits[:8] == [0, 1, 2, 4, 8, 16, 30, 30]
    assert waits[-1] == MAX_DELAY_SECONDS
    assert trusted == [True, True, *itertools.repeat(False, 1998)]


def test_rare_deaths_are_mended_at_once():
    assert crash_loop(STABLE_SECONDS, 5) == ([0] * 5, [True] * 5)


def test_a_failed_start_is_not_tried_again_at_once():
    backoff = Backoff()
    backoff.failed("no such file", 10)
    assert (backoff.retry_at, backoff.complaint) == (11, "no such file")
    backoff.started(11)
    assert not backoff.on_probation(11)


def test_failures_are_remembered_across_a_stop_but_not_for_ever():
    backoff = Backoff()
    assert not backoff.worth_remembering(0)
    backoff.failed("crashed", 0)
    backoff.started(1)
    backoff.stopped(2)
    assert backoff.worth_remembering(2)
    assert not backoff.worth_remembering(1 + MEMORY_SECONDS)
    backoff.started(3)
    backoff.stopped(3 + STABLE_SECONDS)
    assert not backoff.worth_remembering(3 + STABLE_SECONDS)
