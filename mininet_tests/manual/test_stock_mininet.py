"""`serve` with no network file, beside a Mininet that knows nothing of us."""

import re
import socket
from ipaddress import ip_address, ip_network

from chainloom.lab.capture import Capture
from mininet_tests.manual.transcript import read_page

NAT_POOL = ip_network("10.200.0.0/16")


def test_a_torus_is_discovered_and_carries_a_chain(workstation):
    outputs = {}
    for step in read_page("docs/lab.md", "Beside your own Mininet"):
        if "iperf --client" in step.line:
            with Capture(workstation.sandbox.network, snap=1514) as capture:
                outputs["iperf"] = workstation.follow(step)
            status = workstation.status()
        else:
            outputs[step.line] = workstation.follow(step)

    assert sorted(node.name for node in status.nodes) == [
        f"s{row}x{column}" for row in (1, 2, 3) for column in (1, 2, 3)
    ]
    assert sum(link.up for link in status.links) == 2 * 18
    assert "0% dropped (72/72 received)" in outputs["pingall"]
    assert re.search(r"5\.00 MBytes .*bits/sec", outputs["iperf"])

    full_size = [frame for frame in capture.frames() if len(frame.data) == 1514 and frame.outgoing]
    at_server = [frame.packet for frame in full_size if frame.interface == "s3x3-eth1"]
    assert len(at_server) > 20
    assert all(packet.protocol == socket.IPPROTO_TCP for packet in at_server)
    assert all(ip_address(packet.source) in NAT_POOL for packet in at_server)
    assert len({frame.interface for frame in full_size if "-eth" not in frame.interface}) == 5
