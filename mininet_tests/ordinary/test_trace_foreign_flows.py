"""`trace` agrees with real packets where another owner's flow takes them."""

import pytest

from chainloom.lab.traffic import Conversation
from controller.status import PacketDescription

pytestmark = pytest.mark.slow


def test_a_flow_to_a_reserved_port_is_named_and_followed(network):
    network.linked_bridge("s2", 2)
    server = network.host("h2", "s2", "10.0.2.2/26")
    network.settle("s2")
    network.wait_for_port("s2-h2")
    network.apply("""
        vnfs: {FW: {deny: [{protocol: tcp, dst_port: 23}]}}
        chains: [{name: c, from: 10.0.2.1, to: 10.0.2.2, vnfs: [FW], users: 1, max_latency: 1s}]
    """)
    telnet = PacketDescription(network.h1.address, server.address, "tcp", dst_port=23)
    assert network.client.trace_packet(telnet).reason == "FW denies it"
    for port in ("NORMAL", "FLOOD", "ALL", "LOCAL", "CONTROLLER", "IN_PORT"):
        for bridge in ("s1", "s2"):
            network.ofctl("add-flow", bridge, f"ip,nw_dst={server.address},actions={port}")
        network.sandbox.run("ovs-appctl", "revalidator/purge")
        trace = network.client.trace_packet(telnet)
        assert "not Chainloom's takes it (table 0, priority 32768)" in trace.steps[0].detail
        assert port == "IN_PORT" or port in trace.steps[0].detail
        try:
            Conversation(
                network.h1, server, "tcp", 23, timeout=3 if trace.delivered else 0.5
            ).close()
        except TimeoutError:
            assert not trace.delivered, port
        else:
            assert trace.delivered, port
