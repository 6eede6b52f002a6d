"""Fixtures for tests with real switches. mininet_tests.support says how to use them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import pytest

from mininet_tests.support.rig import Rig, controller_log, open_lab, running_labs


@pytest.fixture
def start_lab() -> Iterator[Callable[..., Rig]]:
    """`open_lab`, with the lab removed when the test ends."""
    with ExitStack() as labs:
        yield lambda *arguments, **options: labs.enter_context(open_lab(*arguments, **options))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        report.sections += [("controller log", controller_log(lab)) for lab in running_labs]
    return report
