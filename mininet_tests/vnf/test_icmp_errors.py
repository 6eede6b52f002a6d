"""ICMP errors follow their connection through a router of the user's own that masquerades."""

import socket

import pytest

from mininet_tests.attachments.network import NETWORK
from mininet_tests.steering.network import chain, definitions
from mininet_tests.support import new_marker, open_lab

pytestmark = pytest.mark.slow


def test_a_server_hears_of_a_closed_port_from_the_address_that_it_knows():
    with open_lab(NETWORK) as lab:
        match = {"protocol": "udp", "dst_port": 53}
        lab.apply(definitions(chain("hidden", ["Masquerade"], "A", "B", match=match)))
        for ipv6 in (False, True):
            with lab.talk("h1", "h2", "udp", 53, ipv6=ipv6, timeout=3) as talk:
                inside = talk.client.getsockname()[0]
                talk.client.send(b"open")
                _, outside = talk.server.recvfrom(100)
                assert outside[0] != inside
                talk.server.connect(outside)
                talk.client.close()
                with lab.capture("h2") as at_server:
                    talk.server.send(marker := new_marker())
                    with pytest.raises(ConnectionRefusedError):
                        talk.server.recv(1)
            [error] = [frame for frame in at_server.frames(marker) if not frame.outgoing]
            assert error.packet.source == outside[0]
            assert socket.inet_pton(talk.server.family, inside) not in error.data
