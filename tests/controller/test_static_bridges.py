"""A static instance may be a bridge, and may have learned any MAC that frames come from."""

import pytest

from controller.rules.tags import GATEWAY_MAC
from controller.status import PacketDescription
from tests.controller.host_frames import datagram
from tests.controller.simulation import World, chain

INSIDE, OUTSIDE, GATEWAY_PORT = 50, 51, 8
GATEWAYS = {"B": "02:00:00:00:01:fe", "C": "02:00:00:00:02:fe"}


@pytest.fixture
def line(tmp_path):
    world = World(tmp_path, {"AB": 1, "BC": 1})
    for switch in world.switches.values():
        for port in (INSIDE, OUTSIDE, GATEWAY_PORT):
            switch.add_port(port)
    world.restart()
    yield world
    world.store.close()


def push(world, node: str, vnfs) -> set[str]:
    """Gives the destination MACs that the instance is sent from now on, as packets are traced."""
    instances = [{"node": node, "inside_port": INSIDE, "outside_port": OUTSIDE}]
    box = {"cores_per_user": 0.01, "instances": instances}
    assert world.push(chain("c", vnfs, target="C"), vnfs={"Box": box}).ok
    world.settle()
    seen, pipeline = set(), world.switch(node).pipeline()
    process = pipeline.process

    def watched(*arguments):
        verdict = process(*arguments)
        seen.update(sent["eth_dst"] for port, sent in verdict.outputs if port in (INSIDE, OUTSIDE))
        return verdict

    pipeline.process = watched
    return seen


def senders(world) -> set[str]:
    return {GATEWAY_MAC, *world.loop.topology.hosts.by_mac}


@pytest.mark.parametrize("node", "AB")
@pytest.mark.parametrize("vnfs", [["Box"], ["NAT", "Box"], ["Box", "NAT"]], ids="-".join)
def test_no_frame_is_addressed_to_a_mac_that_it_can_have_learned(line, node, vnfs):
    seen = push(line, node, vnfs)
    for reply, receiver in ((False, "C"), (True, "A")):
        trace = line.tracer().chain("c", reply=reply)
        assert trace.steps[-1].detail == f"{line.address(receiver)} at {line.mac(receiver)}"
    assert seen and seen.isdisjoint(senders(line))


@pytest.mark.parametrize("near", GATEWAYS)
def test_a_packet_still_reaches_the_gateway_that_it_was_handed_to(line, near):
    line.announce(near, GATEWAYS[near], "10.0.0.254", GATEWAY_PORT)
    line.announce("C", "02:00:00:00:03:01", "10.3.0.1")
    line.step()
    line.from_host("A", datagram(line.mac("A"), "10.0.0.1", GATEWAYS[near], "10.3.0.1"))
    seen = push(line, "B", ["Box"])
    trace = line.tracer().packet(PacketDescription("10.0.0.1", "10.3.0.1"))
    assert (trace.chain, trace.steps[-1].detail) == ("c", f"10.3.0.1 at {GATEWAYS[near]}")
    assert trace.steps[-1].node == near
    assert seen and seen.isdisjoint(senders(line))
