"""The leader's orders, through a real etcd, to agents that report only when told to."""

from contextlib import closing
from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from chainloom.lab.errors import wait_for
from controller.cluster import fleet, keys
from controller.cluster.agent import vetted
from controller.cluster.fleet import Fleet
from controller.cluster.keys import Orders, Report, Standing
from controller.settings import Settings
from controller.values.instances import InstanceId, InstancePorts, InstanceSpec, Loan, Peer
from controller.values.network import BfdLink, End
from controller.vnf.runtime import Progress
from tests.cluster.support import leading
from tests.definitions.support import read

PORTS = InstancePorts(1, 2)
OWN = read("""
vnfs:
  Guard: {cores_per_user: 1, kind: firewall, deny: [{protocol: udp, dst_port: 7-9, dst: "::/64"}]}
  Own: {cores_per_user: 1, command: [sleep, "9"], attachment: routed, address: [10.0.0.9]}
""")


def spec(vnf, dpid, *slots, **fields):
    key = InstanceId(vnf, f"s{dpid}")
    return InstanceSpec(key, dpid, OWN.vnf(vnf), 10**9, frozenset(slots), **fields)


class Puppet:
    def __init__(self, etcd, name, *dpids):
        self.etcd, self.name = etcd, name
        self.peer = Peer("127.0.0.1", 1, name)
        self.report = Report(dpids=dpids, nanocores=4 * 10**9, host_mtu=1500, peer=self.peer)
        self.write(keys.PRESENCE, b"here")
        self.write(keys.REPORT, self.report.encode())

    def write(self, key, value):
        self.etcd.transact([], [self.etcd.put(keys.of_agent(self.name, key), value)])

    def vanish(self):
        self.etcd.transact([], [self.etcd.delete(keys.of_agent(self.name, keys.PRESENCE))])

    def orders(self):
        item = self.etcd.get(keys.of_agent(self.name, keys.ORDERS))
        return item and (item.revision, Orders.model_validate_json(item.value))

    def obey(self):
        revision, orders = wait_for(self.orders, "orders")
        standing = Standing.of(revision, orders, Progress(dict.fromkeys(orders.by_instance, PORTS)))
        self.write(keys.REPORT, self.report.model_copy(update={"standing": standing}).encode())


def until(runtime, specs, condition=lambda progress: not progress.busy):
    def reached():
        progress = runtime.reconcile({s.id: s for s in specs}, lambda: None, poll=True)
        return condition(progress) and progress

    return wait_for(reached, "the fleet")


def run(runtime, specs, *agents):
    return until(runtime, specs, lambda p: [a.obey() for a in agents] and not p.busy)


@pytest.fixture(autouse=True)
def patient_leader(monkeypatch):
    """However slowly a test runs, its agents do not count as hung."""
    monkeypatch.setattr(fleet, "HUNG_SECONDS", 600)


@pytest.fixture
def start(etcd, tmp_path):
    fleets = []
    with leading(etcd) as term:
        yield lambda: fleets.append(Fleet(term, Settings(tmp_path))) or fleets[-1]
    for each in fleets:
        each.close()


def test_orders_come_back_as_they_were_sent():
    """Else the leader would send them again for ever."""
    loan = Loan(ip_network("10.0.0.0/24"), ip_address("10.0.0.200"))
    old = InstanceId("NAT", "São Paulo")
    extras = {"loans": {(7, loan)}, "mirrors": {(7, old)}, "peers": {(old, Peer("::1", 9, "k"))}}
    nat = spec("NAT", 2**64 - 1, 7, **{name: frozenset(value) for name, value in extras.items()})
    orders = Orders(specs=(nat, *(spec(vnf, 1) for vnf in OWN.vnf_names)), host_mtu=9000)
    assert Orders.model_validate_json(orders.encode()) == orders


def test_each_agent_gets_its_share_and_the_peer_of_a_moving_slot(etcd, start):
    one, two = Puppet(etcd, "one", 1), Puppet(etcd, "two", 2, 3)
    old = spec("NAT", 1, 7)
    new = spec("NAT", 2, 7, mirrors=frozenset({(7, old.id)}))
    progress = run(start(), [old, new, stray := spec("FW", 9)], one, two)
    assert one.orders()[1].specs == (old,)
    assert two.orders()[1].specs == (replace(new, peers=frozenset({(old.id, one.peer)})),)
    assert progress.answers[old.id] == progress.answers[new.id] == PORTS
    assert progress.answers[stray.id] == "no agent serves the switch 0000000000000009"


def test_nothing_counts_as_done_before_the_agent_says_so(etcd, start):
    agent, runtime, nat = Puppet(etcd, "one", 1), start(), spec("NAT", 1, 7)
    run(runtime, [nat], agent)
    until(runtime, [], lambda _: not agent.orders()[1].specs)
    # It may have stopped the instance by now, whatever it last reported. A new leader knows too.
    for leader in (runtime, start()):
        progress = until(leader, [nat], lambda _: True)
        assert (progress.answers, progress.clearing, progress.busy) == ({}, {7}, True)
    assert run(runtime, [nat], agent).answers == {nat.id: PORTS}


def test_a_new_leader_repeats_no_orders(etcd, start):
    agent, specs = Puppet(etcd, "one", 1), [spec("NAT", 1, 7), spec("Guard", 1)]
    before, orders = run(start(), specs, agent), agent.orders()
    assert until(start(), specs[::-1], lambda _: True) == before
    assert agent.orders() == orders


@pytest.mark.parametrize("hung", [False, True])
def test_nothing_waits_for_an_agent_that_is_away_and_its_instances_stay(
    etcd, start, monkeypatch, hung
):
    agent, runtime = Puppet(etcd, "one", 1), start()
    run(runtime, [spec("NAT", 1, 7), spec("Own", 1, 5)], agent)
    monkeypatch.setattr(fleet, "HUNG_SECONDS", 0.2 if hung else 600)
    if not hung:
        agent.vanish()
    nat, router, new = specs = [spec("NAT", 1, 8), spec("Own", 1, 5, 6), spec("FW", 1)]
    progress = until(runtime, specs)
    cause = "agent one has not taken its orders for 0.2 s" if hung else "agent one is lost"
    assert progress.answers == {nat.id: PORTS, router.id: cause, new.id: cause}
    assert (progress.clearing, progress.copying) == (set(), set())
    assert [each.trouble for each in progress.agents] == [cause]


def test_a_lost_agent_comes_back_to_the_latest_orders_alone(etcd, start):
    """Else it would forget the connections of a slot that has gone and come back."""
    agent, runtime, specs = Puppet(etcd, "one", 1), start(), [spec("NAT", 1, 7)]
    run(runtime, specs, agent)
    agent.vanish()
    for wanted in ([spec("NAT", 1)], specs):
        until(runtime, wanted, lambda _, wanted=wanted: list(agent.orders()[1].specs) == wanted)


def test_orders_that_are_too_large_fail_alone(etcd, start, monkeypatch):
    agent, runtime, specs = Puppet(etcd, "one", 1), start(), [spec("FW", 1)]
    before = run(runtime, specs, agent)
    monkeypatch.setattr(fleet, "_LARGEST_ORDERS", 1_500)
    large, small = spec("NAT", 1, *range(1, 1_000)), spec("TM", 1)
    progress = run(runtime, [*specs, large, small], agent)
    assert progress.answers[specs[0].id] == progress.answers[small.id] == PORTS
    assert "would take over 1,500 bytes" in progress.answers[large.id]
    assert progress.agents == before.agents


def test_a_switch_stays_with_the_agent_that_runs_its_instances(etcd, start):
    first, runtime, specs = Puppet(etcd, "first", 1), start(), [spec("FW", 1)]
    run(runtime, specs, first)
    others = Puppet(etcd, "a", 1), Puppet(etcd, "z", 1)
    until(runtime, specs, lambda progress: len(progress.agents) == 3)
    first.vanish()
    agents = until(runtime, specs, lambda progress: progress.agents[1].trouble).agents
    assert [(a.dpids, a.shadowed) for a in agents] == [
        ((), (1, "first")),
        ((1,), None),
        ((), (1, "first")),
    ]
    # One of them may be the first under a new name, with its instances.
    assert [each.orders() for each in others] == [None, None]


def test_keys_that_make_no_sense_change_nothing(etcd, tmp_path, caplog):
    agent, specs = Puppet(etcd, "one", 1), [spec("FW", 1)]
    with leading(etcd) as term, closing(Fleet(term, Settings(tmp_path))) as runtime:
        before = run(runtime, specs, agent)
        etcd.transact([], [etcd.put(keys.AGENTS + key, b"{") for key in ("", "x", "y/report")])
        agent.write(keys.REPORT, b"[]")
        assert until(runtime, specs, lambda _: "one/report" in caplog.text) == before


@pytest.mark.parametrize("place", ["fd00::9", "fd00::1:0", "fd00::c1:0"])
def test_no_free_text_gets_into_orders_as_the_scope_of_an_address(place):
    loan = Loan(ip_network("fd00::1:0/112"), ip_address("fd00::9"))
    text = Orders(specs=(spec("NAT", 1, 7, loans=frozenset({(7, loan)})),)).encode().decode()
    with pytest.raises(ValueError, match="has a scope"):
        Orders.model_validate_json(text.replace(place, f"{place}%1\\ntext"))


def test_an_agent_runs_no_program_that_etcd_names():
    def ordered(vnf):
        foreign = {"command": ("touch", "x"), "image": "other", "directory": "/"}
        definition = OWN.vnf("Own").model_copy(update=foreign)
        return InstanceSpec(InstanceId(vnf, "s1"), 1, definition, 10**9)

    orders = Orders(specs=(*map(ordered, ["Own", "Guard", "FW", "Unknown"]), spec("NAT", 1)))
    specs, refused = vetted(orders, OWN, "one")
    assert [each.definition for each in specs.values()] == [OWN.vnf("Own"), OWN.vnf("NAT")]
    assert [key.vnf for key in refused] == ["Guard", "FW", "Unknown"]
    assert refused["FW", "s1"] == "the files of agent one give no command or image for FW"


def test_a_link_gets_bfd_only_while_both_its_agents_can_set_it_and_then_keeps_it(etcd, start):
    one, two, runtime = Puppet(etcd, "one", 1), Puppet(etcd, "two", 2), start()
    between, later, unserved = (
        BfdLink((End(1, port), End(dpid, port))) for port, dpid in ((1, 2), (2, 2), (3, 9))
    )
    runtime.want_bfd([between, unserved])
    run(runtime, [], one, two)
    assert one.orders()[1].bfd_links == two.orders()[1].bfd_links == (between,)
    two.vanish()
    until(runtime, [], lambda progress: any(agent.trouble for agent in progress.agents))
    runtime.want_bfd([between, later])
    run(runtime, [spec("FW", 1)], one)
    assert one.orders()[1].bfd_links == (between,)
