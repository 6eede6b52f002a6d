"""What an earlier controller left is removed, even if the switch refuses at first."""

import threading

import pytest

from controller.rules.tags import NatPool
from controller.values.instances import InstanceId
from controller.vnf import namespaces, wiring
from controller.vnf.names import Names
from controller.vnf.netns import NetnsRuntime
from controller.vnf.ovs import Layout, OpenVSwitch, Port
from controller.vnf.tools import InstanceError

DEADLINE = 30


class Reluctant(OpenVSwitch):
    """Has an instance's ports, and refuses so many times to remove them."""

    def __init__(self, stray):
        super().__init__()
        self.ports = dict.fromkeys(stray, Port("s1", None, None))
        self.layout = Layout({}, self.ports)
        self.refusals, self.tries = 1, 0

    def look(self):
        pass

    def detach(self, ports):
        self.tries += 1
        if self.tries <= self.refusals:
            raise InstanceError("not now")
        for name in ports:
            del self.ports[name]


@pytest.fixture
def switch(tmp_path, monkeypatch):
    switch = Reluctant(Names(tmp_path).of(InstanceId("FW", "s1")).ports)
    monkeypatch.setattr(wiring, "OpenVSwitch", lambda: switch)
    return switch


def test_a_poll_during_a_failing_removal_does_not_forget_the_ports(switch, tmp_path, monkeypatch):
    deleting, go_on = threading.Event(), threading.Event()

    def delete(*_):
        deleting.set()
        assert go_on.wait(DEADLINE)

    monkeypatch.setattr(namespaces, "delete", delete)
    runtime = NetnsRuntime(tmp_path, NatPool())
    runtime.reconcile({}, lambda: None, poll=True)
    assert deleting.wait(DEADLINE)
    runtime.reconcile({}, lambda: None, poll=True)
    go_on.set()
    for _ in range(2):  # the end of that removal, and the next
        runtime.ensure(())
    assert switch.ports == {}


def test_a_removal_that_keeps_failing_is_not_tried_at_every_poll(switch, tmp_path):
    switch.refusals = polls = 50
    runtime = NetnsRuntime(tmp_path, NatPool())
    for _ in range(polls):
        runtime.ensure(())
    assert 2 <= switch.tries < 10
