"""Instances through restarts, damage and neighbours, with no controller."""

import json

import pytest

from mininet_tests.support import wait_for
from mininet_tests.vnf.frames import TCP, crossing, frame
from mininet_tests.vnf.rig import Driver, spec
from mininet_tests.vnf.traffic import assert_carries, lossless_stream, round_trip, tcp_pair

NAT = spec("NAT", slots=[7])
KINDS = [NAT, spec("FW"), spec("IDPS")]


@pytest.fixture
def launch(rig, tmp_path):
    """Starts runtimes that share a state directory, as one controller after another does."""
    drivers = []

    def launch_one() -> Driver:
        drivers.append(Driver(rig.sandbox, tmp_path))
        return drivers[-1]

    yield launch_one
    drivers[-1].ensure()
    drivers[-1].kill()
    assert rig.leftovers() == []
    assert list(tmp_path.glob("instances/*")) == []


def test_a_new_controller_adopts_what_is_wanted_and_removes_the_rest(rig, launch):
    first, second = launch(), launch()
    orphan, unrecorded, half_started = spec("TM"), spec("WOC"), spec("VOC")
    ports = first.start(*KINDS, orphan, unrecorded, half_started)[:3]
    identities = [rig.identity(first.names.of(each.id)) for each in KINDS]
    rig.steer(*ports)

    def record(of):
        return first.state_dir / "instances" / f"{first.names.of(of.id).namespace}.json"

    with tcp_pair(rig) as connection, lossless_stream(rig):
        first.kill()
        record(unrecorded).unlink()
        record(half_started).write_text('{"version": 1, "boot')
        rig.within(first.names.of(half_started.id).namespace, "nft", "flush", "ruleset")
        edited = spec("FW", "deny: [{protocol: tcp, dst_port: 5000}]")
        assert second.start(NAT, edited, KINDS[2], half_started)[:3] == ports
        # The server speaks first, so only the old conntrack entry can lead to the client.
        assert_carries(*reversed(connection))

    assert [rig.identity(second.names.of(each.id)) for each in KINDS] == identities
    assert crossing(rig, second.names.of(edited.id), [frame(protocol=TCP), frame()]) == [frame()]
    assert crossing(rig, second.names.of(half_started.id), [frame()]) == [frame()]
    kept = [second.names.of(each.id) for each in (*KINDS, half_started)]
    assert set(rig.leftovers()) == {name for n in kept for name in (n.namespace, *n.ports)}


def test_a_controller_killed_while_it_starts_instances(rig, launch):
    first, second = launch(), launch()
    specs = [spec(name, node=f"n{n}", slots=[7]) for name in ("NAT", "IDPS") for n in range(3)]
    first.send("ensure", specs)
    wait_for(lambda: any(first.state_dir.glob("instances/*.json")), "the first record")
    first.kill()
    rig.steer(*second.start(*specs))
    assert round_trip(rig) == "10.200.0.7"


def test_two_controllers_leave_each_other_alone(rig, launch, runtime):
    other = launch()
    [ours] = runtime.start(spec("FW"))
    rig.steer(ours)
    with lossless_stream(rig):
        assert other.start(spec("FW")) != [ours]
        other.ensure()
    assert runtime.broken() == {}
    port = runtime.names.of(spec("FW").id).inside_port
    assert runtime.call("owns_port", port)
    assert not other.call("owns_port", port)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("ip netns delete {0.namespace}", "namespace was deleted"),
        ("ip link delete {0.inside_port}", "was deleted"),
        ("ip -n {0.namespace} link set outside down", "is down"),
        ("ovs-vsctl del-port {0.outside_port}", "removed from the switch"),
    ],
)
def test_damage_is_noticed_and_mended(rig, runtime, damage, cause):
    ports = runtime.start(NAT, spec("FW"))
    rig.steer(*ports)
    bystander = runtime.names.of(spec("FW").id)
    identity = rig.identity(bystander)
    assert runtime.broken() == {}
    rig.run(*damage.format(runtime.names.of(NAT.id)).split())
    broken = wait_for(runtime.broken, "the damage to be noticed")
    assert list(broken) == [NAT.id]
    assert cause in broken[NAT.id]
    assert runtime.ensure(NAT, spec("FW")) == ports
    assert rig.identity(bystander) == identity
    assert runtime.broken() == {}
    assert round_trip(rig) == "10.200.0.7"


def test_a_bridge_that_is_made_again_gets_its_instances_back(rig, runtime):
    rig.steer(*runtime.start(NAT))
    with tcp_pair(rig) as connection:
        rig.run("ovs-vsctl", "del-br", "s1")
        wait_for(runtime.broken, "the missing bridge to be noticed")
        assert runtime.ensure(NAT) == [
            "no bridge of the local Open vSwitch has datapath id 0000000000000001"
        ]
        assert runtime.broken() == {}
        rig.add_bridge()
        wait_for(runtime.broken, "another try to be due")
        rig.steer(*runtime.start(NAT))
        assert_carries(*reversed(connection))


def test_instances_keep_their_ports_while_the_database_is_away(rig, runtime):
    def database(command: str) -> None:
        remote = "punix:/run/openvswitch/db.sock"
        rig.run("ovs-appctl", "-t", "ovsdb-server", f"ovsdb-server/{command}", remote)

    [ports] = runtime.start(spec("FW"))
    database("remove-remote")
    try:
        wait_for(lambda: "db.sock" not in rig.run("ls", "/run/openvswitch"), "it to be away")
        running, new = runtime.ensure(spec("FW"), spec("TM"))
        assert running == ports
        assert new.startswith("Open vSwitch does not answer")
        assert runtime.broken() == {}
    finally:
        database("add-remote")
    assert list(wait_for(runtime.broken, "another try to be due")) == [spec("TM").id]
    assert runtime.start(spec("FW"), spec("TM"))[0] == ports


def test_an_instance_follows_its_node_to_another_bridge(rig, runtime):
    moved = spec("FW", dpid=0xAB00000000000002)
    port = runtime.names.of(moved.id).inside_port
    runtime.start(spec("FW"))
    rig.add_bridge("s2", moved.dpid)
    good, bad = runtime.ensure(moved, spec("TM", dpid=3))
    assert rig.run("ovs-vsctl", "port-to-br", port) == "s2\n"
    assert int(rig.run("ovs-vsctl", "get", "interface", port, "ofport")) == good.inside
    assert "0000000000000003" in bad
    rig.run("ovs-vsctl", "del-br", "s2")


def test_names_are_only_text_and_instances_are_silent(rig, runtime):
    names = ["a b; $(false) `x`", '"\nflush ruleset', "../..", "-h", "名" * 200, "名" * 201]
    kinds = ["nat", "idps", "firewall", "monitor", "forward", "nat"]
    specs = [spec(n, f"kind: {k}", node=n) for n, k in zip(names, kinds, strict=True)]
    ports = runtime.start(*specs)
    assert len({number for pair in ports for number in pair}) == 12

    links = json.loads(rig.run("ip", "-json", "-stats", "address"))
    ours = [link for link in links if runtime.names.owns_port(link["ifname"])]
    assert len(ours) == 12
    for link in ours:
        assert link["addr_info"] == []
        assert link["stats64"]["rx"]["packets"] == link["stats64"]["tx"]["packets"] == 0
    for each in specs:
        inner = rig.within(runtime.names.of(each.id).namespace, "ip", "-oneline", "address")
        assert {line.split()[1] for line in inner.splitlines()} <= {"lo"}
