"""Which settings of ports count as faults, and when they are reported."""

from pathlib import Path

from controller.values.instances import PortFault
from controller.vnf.links import Interface
from controller.vnf.ovs import Layout, Port
from controller.vnf.port_faults import find_faults, host_mtus
from controller.vnf.port_watch import SETTLE_SECONDS, PortWatch

BRIDGES = {1: ["a"], 2: ["b"], 3: ["c"]}
LINK = {"a-b": Interface("b-a", 1500), "b-a": Interface("a-b", 1500)}


def host(mtu=1500, offloads=False):
    return Interface("eth0", mtu, None, True, offloads, ("ip", "netns", "exec", "my host"))


def faults(far_ends, more_ports=None, userspace="abc"):
    """A port's bridge is its first letter, and it has the MTU of its far end."""
    ports = {name: Port(name[0], 1, None) for name in far_ends} | (more_ports or {})
    near = {name: Interface(name, end.mtu) for name, end in far_ends.items()}
    return find_faults(Layout(BRIDGES, ports, without_offloads=set(userspace)), near, far_ends)


def test_offload_counts_only_at_a_host_on_the_userspace_datapath():
    ends = {"a1": host(offloads=True), "b1": host(offloads=True), "a2": host(), **LINK}
    ends["a3"] = host(offloads=True)._replace(is_hosts=False)
    [fault] = faults(ends, userspace="a").values()
    assert fault[:2] == (1, "a1")
    assert "`ip netns exec 'my host' ethtool -K eth0 tx off`" in fault.remedy


def test_a_link_must_suit_the_hosts_of_its_own_network_only():
    assert not faults({"a1": host(), "b1": host(1400), "c1": host(9000), **LINK})
    patches = {n: Port(n[0], 2, None, patch_peer=n[::-1]) for n in ("b=c", "c=b")}
    assert list(faults({"c1": host(9000), **LINK}, patches)) == [("a-b", "mtu")]
    internal = {"b": Port("b", 3, None, 9000, is_internal=True)}
    assert list(faults(LINK, internal)) == [("a-b", "mtu")]


def test_the_hosts_mtu_is_the_largest_seen_or_else_that_of_the_smallest_port():
    mtus = {"a1": 9000, "a2": 1446, "a3": None, "b1": 1600}
    ports = {name: Port(name[0], 1, None, mtu) for name, mtu in mtus.items()}
    layout = Layout(BRIDGES, ports, controlled={1})
    ends = {"a1": host(1500), "a2": host(1400), "b1": host(1600)}
    assert host_mtus(layout, ends) == (1500, 1446)
    assert host_mtus(layout, {}) == (0, 1446)
    assert host_mtus(Layout(BRIDGES, ports, controlled={3}), {}) == (0, 0)


def test_a_fault_is_reported_once_it_has_lasted_and_cleared_at_once():
    watch, fault = PortWatch(Path("state")), PortFault(1, "a1", "message", "remedy")

    def reported(found: bool, settling_times: float) -> bool:
        watch._found = {("a1", "mtu"): fault} if found else {}
        watch._publish(settling_times * SETTLE_SECONDS)
        return watch.faults == (fault,)

    history = [(True, 0), (False, 0.5), (True, 1), (True, 1.5), (True, 2), (False, 2.1)]
    assert [reported(*each) for each in history] == [False] * 4 + [True, False]
