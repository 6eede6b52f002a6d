"""IPv6, fragments, policing and a crashing program, through the real controller."""

import sys
import time
from contextlib import suppress

import pytest

from mininet_tests.support import Visit, new_marker, open_lab, wait_for
from mininet_tests.vnf.rig import EXAMPLE_PROGRAM
from mininet_tests.vnf.traffic import forget_cached_flows

pytestmark = pytest.mark.slow

NETWORK = """
nodes: {A: {cores: 0}, B: {}, C: {cores: 0}}
links:
  - {between: [A, B]}
  - {between: [B, C]}
"""
POLICED_BYTES_A_SECOND = 125_000


@pytest.fixture(scope="module")
def shared_lab():
    with open_lab(NETWORK) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    shared_lab.served_file.write_text(NETWORK)
    if pushed := [each.name for each in shared_lab.status().chains if each.origin == "api"]:
        shared_lab.client.delete(pushed)
    wait_for(lambda: not shared_lab.status().chains, "the chains to go")


def chain(name: str, vnfs: str, match: str, more: str = "") -> str:
    fields = f"name: {name}, from: A, to: C, users: 10, max_latency: 1s, vnfs: [{vnfs}]"
    return f"chains: [{{{fields}, match: {{{match}}}, {more}}}]"


def apply(lab, yaml: str) -> None:
    lab.apply(yaml)
    forget_cached_flows(lab)


def visits(vnfs: str, side: str = "inside") -> list[Visit]:
    return [Visit(vnf, "B", side) for vnf in vnfs.split()]


def test_an_ipv6_chain_translates_filters_and_leaves_ipv4_alone(lab):
    apply(lab, chain("six", "NAT, FW, IDPS, NAT", "dst: 'fd00::/64'"))
    with lab.witness() as witness:
        with lab.talk("h1", "h3", "tcp", 80, ipv6=True) as talk:
            six = talk.exchange()
        with lab.talk("h1", "h3", "udp", 80) as talk:
            four = talk.exchange()
    assert witness.visits(six.request)[:4] == visits("NAT FW IDPS NAT")
    assert witness.visits(six.reply)[:4] == visits("NAT IDPS FW NAT", "outside")
    assert six.seen_from.startswith("fd00::c1:")
    assert six.seen_from in lab.chain("six").nat_addresses
    assert (witness.visits(four.request), four.seen_from) == ([], "10.0.0.1")

    with lab.talk("h1", "h3", "tcp", 81, ipv6=True) as talk:
        assert talk.transfer(500_000)
        assert talk.transfer(500_000, download=True)
    lab.hosts["h1"].run("ping", "-c1", "-W10", "fd00::3")
    with lab.capture("h3") as capture, lab.talk("h1", "h3", "udp", 82, ipv6=True) as talk:
        talk.client.send(b"CHAINLOOM-TEST-ATTACK")
        harmless = talk.exchange()
    assert capture.frames(harmless.request)
    assert not capture.frames(b"CHAINLOOM-TEST-ATTACK")


@pytest.mark.parametrize("ipv6", [False, True])
def test_fragments_cross_a_chain_that_matches_addresses(lab, ipv6):
    apply(lab, chain("all", "FW, NAT, TM", ""))
    marker = new_marker()
    with lab.witness() as witness, lab.talk("h1", "h3", "udp", 90, ipv6=ipv6) as talk:
        exchange = talk.exchange(marker * 200)
    assert exchange.seen_from in lab.chain("all").nat_addresses
    entered = [witness.port_of(frame) for frame in witness.frames(marker) if frame.outgoing]
    three_fragments_each = 3 * (visits("FW NAT TM") + visits("FW NAT TM", "outside"))
    assert sorted(entered) == sorted(three_fragments_each)


@pytest.mark.parametrize("ipv6", [False, True])
@pytest.mark.parametrize("match", ["protocol: udp", "protocol: udp, dst_port: 91"])
def test_no_fragment_goes_round_a_chain_that_it_may_belong_to(lab, match, ipv6):
    apply(lab, chain("some", "FW", match))
    pieces = [new_marker() for _ in range(3)]
    with (
        lab.witness() as witness,
        lab.capture("h1") as sent,
        lab.capture("h3") as arrived,
        lab.talk("h1", "h3", "udp", 91, ipv6=ipv6) as talk,
    ):
        talk.exchange()
        # Each marker is near the start of its own fragment.
        talk.client.send(b"".join(piece.ljust(1500) for piece in pieces))
        talk.exchange()
    assert len({frame.data for piece in pieces for frame in sent.frames(piece)}) == 3
    for piece in pieces:
        assert witness.visits(piece) == (visits("FW") if arrived.frames(piece) else [])
    if (match, ipv6) == ("protocol: udp", False):
        assert all(map(arrived.frames, pieces))


def flood(lab, port: int, *, reply: bool = False) -> tuple[int, float]:
    """Offer 1,000 datagrams of 1,000 bytes. How many arrived, and in what time."""
    with lab.talk("h1", "h3", "udp", port) as talk, lab.talk("h1", "h3", "udp", 99) as pace:
        talk.exchange()
        talk.server.connect(talk.client.getsockname())
        sender, receiver = (talk.server, talk.client) if reply else (talk.client, talk.server)
        receiver.setblocking(False)
        arrived, started = 0, time.monotonic()
        for _ in range(50):
            for _ in range(20):
                sender.send(bytes(1000))
            pace.exchange()  # no queue overflows, so only a meter can drop
            with suppress(BlockingIOError):
                while receiver.recv(1000):
                    arrived += 1
        return arrived, time.monotonic() - started


def test_policing_holds_a_chain_to_its_bandwidth(lab):
    rate = "bandwidth_per_user: 100kbps"
    apply(lab, chain("policed", "TM", "protocol: udp, dst_port: 97", f"{rate}, police: true"))
    apply(lab, chain("free", "TM", "protocol: udp, dst_port: 98", rate))
    apply(lab, chain("pace", "TM", "protocol: udp, dst_port: 99"))
    assert flood(lab, 98)[0] == 1000
    for reply in (False, True):
        arrived, seconds = flood(lab, 97, reply=reply)
        burst_bytes = 0.8 * POLICED_BYTES_A_SECOND
        assert 10 <= arrived <= (POLICED_BYTES_A_SECOND * (seconds + 0.1) + burst_bytes) / 1000
        assert arrived < 1000

    apply(lab, chain("policed", "TM", "protocol: udp, dst_port: 97", rate))
    assert flood(lab, 97)[0] == 1000
    wait_for(lambda: "kbps" not in lab.ofctl("dump-meters", "A"), "the meter to go")


def test_a_chain_fails_closed_until_its_program_can_run(lab, tmp_path):
    script = tmp_path / "own.py"
    script.write_text("raise SystemExit('no licence')")
    own = f"vnfs: {{Own: {{cores_per_user: 0.1, command: ['{sys.executable}', '{script}']}}}}"
    lab.served_file.write_text(f"{NETWORK}{own}\n{chain('own', 'Own', '')}")
    assert "exited with status 1: no licence" in lab.wait_for_chain("own", "failed").reason

    with lab.capture("h3") as capture, lab.talk("h1", "h3", "udp", 80) as talk:
        early = new_marker()
        talk.client.send(early)
        wait_for(lambda: lab.chain("own").dropped.packets, "the switch to drop it")
        script.write_text(EXAMPLE_PROGRAM.read_text())
        lab.wait_for_chain("own", timeout=60)
        forget_cached_flows(lab)
        assert capture.frames(talk.exchange().request)
    assert not capture.frames(early)
