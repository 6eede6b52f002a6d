"""Firewall, monitor, IDPS and plain forwarding, with no controller."""

import json
import random

import pytest

from mininet_tests.vnf.frames import ICMP, ICMPV6, TCP, UDP, crossing, frame, probe
from mininet_tests.vnf.rig import spec
from mininet_tests.vnf.traffic import assert_carries, lossless_stream, round_trip, tcp_pair

V4, V6 = ("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")
ATTACK = b"CHAINLOOM-TEST-ATTACK"


def test_filters_carry_full_size_tcp_and_fragments(rig, runtime):
    rig.steer(*runtime.start(*map(spec, ("FW", "TM", "IDPS", "WOC"))))
    for version in (4, 6):
        with tcp_pair(rig, version) as connection:
            assert_carries(*connection)
        round_trip(rig, version, bytes(5000))


def test_filters_change_no_byte_and_count_each_direction(rig, runtime):
    specs = [spec(name) for name in ("FW", "TM", "IDPS", "WOC")]
    runtime.start(*specs)
    forward = [frame(*V4, TCP, bytes(1460)), frame(*V6, UDP, b"six"), frame(*V4, 47, slot=999)]
    # The same source MAC from both sides would teach an ordinary bridge to drop one.
    replies = [frame(*V4[::-1]), frame(*V6[::-1])]
    for each in specs:
        names = runtime.names.of(each.id)
        assert crossing(rig, names, forward) == forward
        assert crossing(rig, names, replies, reply=True) == replies
        assert rig.counters(names.namespace) == {"from_inside": 3, "from_outside": 2, "dropped": 0}
    pairs = rig.within(runtime.names.of(specs[1].id).namespace, "nft", "list", "sets")
    assert "10.0.0.1 . 10.0.0.2 counter packets 2 " in pairs
    assert "fd00::2 . fd00::1 counter packets 1 " in pairs


def to_port(port, addresses=V4, protocol=TCP):
    return frame(*addresses, protocol, ports=(4000, port))


DENIALS = {
    "{protocol: tcp, dst_port: 23}": (
        [to_port(23), to_port(23, V6)],
        [to_port(22), to_port(23, protocol=UDP), frame(*V4, TCP, ports=(23, 4000))],
    ),
    "{protocol: udp, dst_port: 100-200, ip_version: 6}": (
        [to_port(100, V6, UDP), to_port(200, V6, UDP)],
        [to_port(99, V6, UDP), to_port(201, V6, UDP), to_port(150, V4, UDP)],
    ),
    "{protocol: udp, src_port: 4000}": (
        [frame(*V4), frame(*V6), frame(*V6, fragment_offset=0)],
        # A later fragment has no ports, whatever its first bytes look like.
        [frame(*ends, UDP, (4000).to_bytes(2) * 8, fragment_offset=1480) for ends in (V4, V6)],
    ),
    "{src: 10.0.0.0/31}": ([frame(*V4), frame(*V4, fragment_offset=8)], [frame(*V4[::-1])]),
    "{dst: 'fd00::2'}": ([frame(*V6)], [frame(*V6[::-1]), frame(*V4)]),
    "{protocol: icmp}": ([frame(*V4, ICMP), frame(*V6, ICMPV6)], [frame(*V4), frame(*V6)]),
    "{dscp: 46}": (
        [frame(*V4, dscp=46), frame(*V6, dscp=46)],
        [frame(*V4, dscp=47), frame(*V6, dscp=14)],
    ),
    "{}": ([frame(*V4), frame(*V6, TCP)], [probe()]),
}


def test_firewall_drops_exactly_what_it_denies(rig, runtime):
    for match, (denied, allowed) in DENIALS.items():
        firewall = spec("FW", f"deny: [{match}]")
        runtime.start(firewall)
        names = runtime.names.of(firewall.id)
        for reply in (False, True):
            assert crossing(rig, names, denied + allowed, reply=reply) == allowed, match
    dropped = sum(2 * len(denied) for denied, _ in DENIALS.values())
    assert rig.counters(names.namespace)["dropped"] == dropped


def test_idps_finds_a_signature_at_any_offset(rig, runtime):
    runtime.start(spec("IDPS"))
    names = runtime.names.of(spec("IDPS").id)
    generator = random.Random(1)
    shapes = [(UDP, b""), (47, b""), *((TCP, b"\x01" * 4 * words) for words in range(11))]
    attacks, near_misses = [], []
    for addresses in (V4, V6):
        for protocol, options in shapes:
            for offset in (0, generator.randrange(1, 1379), 1379):
                for text, frames in ((ATTACK, attacks), (ATTACK[:-1] + b"k", near_misses)):
                    payload = ((ATTACK[:9] * 200)[:offset] + text).ljust(1400)
                    frames.append(frame(*addresses, protocol, payload, tcp_options=options))
    attacks.append(frame(*V4, UDP, ATTACK, fragment_offset=1480))
    allowed = [*near_misses, probe(ATTACK)]
    for reply in (False, True):
        assert crossing(rig, names, attacks + allowed, reply=reply) == allowed
    assert rig.counters(names.namespace)["dropped"] == 2 * len(attacks)


def test_idps_takes_signatures_literally_and_skips_headers(rig, runtime):
    signatures = [
        '"; flush ruleset #',
        "naïve\n$x",
        "z" * 128,
        "AB",
        *map("id{};".format, range(99)),
    ]
    idps = spec("IDPS", f"signatures: {json.dumps(signatures)}")
    runtime.start(idps)
    attacks = [frame(payload=b"-" + signature.encode()) for signature in signatures]
    spelled = int.from_bytes(b"AB")
    allowed = [
        frame(payload=ATTACK + b"z" * 127),
        frame("10.0.65.66", ports=(spelled, spelled)),
        frame(*V6, TCP, tcp_options=b"\xfe\x04AB"),
    ]
    assert crossing(rig, runtime.names.of(idps.id), attacks + allowed) == allowed


@pytest.mark.parametrize(
    ("vnf", "policy"),
    [
        ("FW", "deny: [{{protocol: tcp, dst_port: {}}}, {{protocol: udp, dst_port: 5000}}]"),
        ("IDPS", "signatures: [word{}, forbidden]"),
    ],
)
def test_new_rules_replace_the_old_in_place(rig, runtime, vnf, policy):
    first = spec(vnf, policy.format(1))
    names = runtime.names.of(first.id)
    [ports] = runtime.start(first)
    identity = rig.identity(names)
    rig.steer(ports)
    with lossless_stream(rig):
        for number in range(2, 6):
            assert runtime.ensure(spec(vnf, policy.format(number))) == [ports]
    assert rig.identity(names) == identity
    old, new = (frame(*V4, TCP, b"word%d" % n, ports=(4000, n)) for n in (4, 5))
    assert crossing(rig, names, [old, new, frame(payload=b"forbidden")]) == [old]


def test_a_new_kind_builds_the_instance_anew(rig, runtime):
    names = runtime.names.of(spec("Box", "kind: forward").id)
    attack = frame(payload=b"attack")
    runtime.start(spec("Box", "kind: forward"))
    assert crossing(rig, names, [attack]) == [attack]
    runtime.start(spec("Box", "kind: idps, signatures: [attack]"))
    assert crossing(rig, names, [attack]) == []
