"""Short runs of stock Mininet, one after another, beside one controller."""

import pytest

from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow

MININET = "mn", "--controller", "remote", "--switch", "ovs,datapath=user", "--topo", "linear,2"


def test_each_run_is_served_like_the_first(start_lab):
    lab = start_lab("nodes: [A]", controller=False)
    lab.controller.start()
    log = lab.controller.log
    for run in range(1, 5):
        lab.sandbox.run(*MININET, "--wait", "--test", "none")
        wait_for(lambda run=run: log.read_text().count("s2 disconnected") == run, "the run's end")
    assert "set aside" not in log.read_text()
