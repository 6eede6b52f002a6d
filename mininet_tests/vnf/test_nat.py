"""The NAT, with no controller."""

import itertools
import random
import socket

import pytest

from controller.rules.tags import MAX_POSITION, MAX_ROUTE, NatPool, ServiceTag
from controller.values.instances import Connection
from mininet_tests.vnf.frames import ACK, RST, TCP, UDP, crossing, frame, probe, source_address
from mininet_tests.vnf.rig import CLIENT, FAMILY, SERVER, spec
from mininet_tests.vnf.traffic import assert_carries, round_trip, tcp_pair, udp_pair

FIRST, SECOND = 258, 40_000
NAT = spec("NAT", slots=(1, FIRST, SECOND))


def address(slot: int, version: int) -> str:
    return NatPool().addresses(slot)[version == 6]


@pytest.mark.parametrize("version", [4, 6])
def test_two_visits_to_one_instance(rig, runtime, version):
    nat, firewall = runtime.start(NAT, spec("FW"))
    rig.steer((nat, FIRST), firewall, (nat, SECOND))
    translated = address(SECOND, version)

    with tcp_pair(rig, version) as (near, far):
        assert far.getpeername()[0] == translated
        assert_carries(near, far)
    assert round_trip(rig, version, random.Random(1).randbytes(5000)) == translated
    rig.within("client", "ping", "-c1", "-W10", SERVER[version])

    # An ICMP error finds its way back from either side.
    with udp_pair(rig, version) as (client, server):
        server.close()
        client.send(b"anyone?")
        with pytest.raises(ConnectionRefusedError):
            client.recv(1)
    with udp_pair(rig, version) as (client, server):
        client.send(b"hello")
        server.connect(server.recvfrom(9)[1])
        client.close()
        server.send(b"anyone?")
        with pytest.raises(ConnectionRefusedError):
            server.recv(1)

    with tcp_pair(rig, version, from_outside=True) as (near, far):
        assert far.getpeername()[0] == SERVER[version]
        assert near.getpeername()[0] == CLIENT[version]
        assert_carries(near, far)


def test_any_slot_and_any_tag(rig, runtime):
    generator = random.Random(2)
    slots = [1, 255, 256, 65_534, *generator.sample(NatPool().slots, 100)]
    runtime.start(spec("NAT", slots=slots))
    names = runtime.names.of(NAT.id)
    tags = [ServiceTag(0, False, 0), ServiceTag(MAX_ROUTE, True, MAX_POSITION)]
    tags += [ServiceTag(generator.randrange(MAX_ROUTE), n % 2 == 0, n) for n in range(102)]
    for version in (4, 6):
        client, server = CLIENT[version], SERVER[version]
        # The same ends in every slot: only zones keep these connections apart.
        requests = [frame(client, server, slot=s, tag=t) for s, t in zip(slots, tags, strict=True)]
        replies = [
            frame(server, address(s, version), ports=(5000, 4000), slot=s, tag=t)
            for s, t in zip(slots, tags, strict=True)
        ]
        outward = crossing(rig, names, requests)
        inward = crossing(rig, names, replies, reply=True)
        assert list(map(source_address, outward)) == [address(s, version) for s in slots]
        for crossed in (outward, inward):
            assert [each[6:12].hex(":") for each in crossed] == [tag.mac for tag in tags]
        assert all(socket.inet_pton(FAMILY[version], client) in each for each in inward)


def test_nothing_leaves_untranslated_and_nothing_enters_unasked(rig, runtime):
    runtime.start(NAT)
    names = runtime.names.of(NAT.id)
    for version in (4, 6):
        ends = CLIENT[version], SERVER[version]
        untrackable = [
            frame(*ends, TCP, flags=RST),
            frame(*ends, TCP, flags=0),
            frame(*ends, payload=b"checksum")[:-1] + b"!",
            frame(*ends, slot=0),
            bytes.fromhex("020000000001") + frame(*ends)[6:],
        ]
        assert crossing(rig, names, untrackable) == []
        [picked_up] = crossing(rig, names, [frame(*ends, TCP, b"mid-stream", flags=ACK)])
        assert source_address(picked_up) == address(1, version)
        unasked = frame(SERVER[version], address(1, version))
        assert crossing(rig, names, [unasked], reply=True) == []
    [crossed] = crossing(rig, names, [probe()])
    assert crossed[6:14] + crossed[26:] == probe()[6:14] + probe()[26:]


def test_late_replies_to_the_real_address_pass_untouched(rig, runtime):
    """As when an edit adds a NAT to a chain with packets on their way."""
    runtime.start(NAT)
    names = runtime.names.of(NAT.id)
    for version, protocol in itertools.product((4, 6), (UDP, TCP)):
        ends = CLIENT[version], SERVER[version]
        request = frame(*ends, protocol, flags=ACK)
        late = [
            frame(*ends[::-1], protocol, b"late", ports=(5000, 4000), flags=flags)
            for flags in (RST, ACK, ACK)
        ]
        addresses_onwards = slice(26 if version == 4 else 22, None)
        for _ in range(2):
            [outward] = crossing(rig, names, [request])
            assert source_address(outward) == address(1, version)
            inward = crossing(rig, names, late, reply=True)
            assert [f[addresses_onwards] for f in inward] == [f[addresses_onwards] for f in late]
    sources = [each.source for each in runtime.call("connections", NAT.id)]
    assert sorted(sources) == 2 * ["10.0.0.1:4000"] + 2 * ["[fd00::1]:4000"]


def test_an_open_connection_is_picked_up_by_another_instance(rig, runtime):
    here, there = runtime.start(NAT, spec("NAT", node="elsewhere", slots=[FIRST]))
    rig.steer((here, FIRST))
    with tcp_pair(rig) as connection:
        assert_carries(*connection)
        rig.steer((there, FIRST))
        assert_carries(*connection)


def test_connections_are_listed_and_go_with_their_slot(rig, runtime):
    runtime.start(NAT)
    names = runtime.names.of(NAT.id)
    crossing(rig, names, [frame(slot=FIRST), frame("fd00::1", "fd00::2", TCP, slot=FIRST)])
    crossing(rig, names, [frame(slot=SECOND)])
    crossing(rig, names, [frame("10.0.0.2", "10.0.0.9", slot=SECOND)], reply=True)
    kept = Connection(SECOND, "udp", "10.0.0.1:4000", "10.0.0.2:5000")
    assert set(runtime.call("connections", NAT.id)) == {
        Connection(FIRST, "udp", "10.0.0.1:4000", "10.0.0.2:5000"),
        Connection(FIRST, "tcp", "[fd00::1]:4000", "[fd00::2]:5000"),
        kept,
    }
    runtime.start(spec("NAT", slots=[SECOND]))
    assert runtime.call("connections", NAT.id) == [kept]
    assert runtime.call("connections", spec("FW").id) == []
