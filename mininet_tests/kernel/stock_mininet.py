"""Each VNF and attachment carries TCP on stock Mininet, with modules that load on demand.

The tests share one Mininet and one controller.
"""

import json
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address
from pathlib import Path

import pytest

from controller.rules.tags import NatPool
from controller.vnf.namespaces import entered
from mininet_tests.attachments.network import VNFS as ATTACHED_VNFS
from mininet_tests.attachments.support import EXAMPLES, log_of
from mininet_tests.containers.conftest import store  # noqa: F401 (a fixture)
from mininet_tests.kernel.network import LINK_DELAY_MS, StockMininet
from mininet_tests.live.crowd import LASTING, Crowd
from mininet_tests.steering.network import backwards, chain, definitions, remove_chains
from mininet_tests.support import wait_for
from mininet_tests.support.rig import running_labs

ON_DEMAND = {
    "openvswitch",
    "sch_netem",
    "veth",
    "nf_tables",
    "nf_nat",
    "macvlan",
    "nfnetlink_queue",
}
BUILT_IN = ["NAT", "FW", "TM", "WOC", "VOC", "IDPS"]
SITE_ADDRESS = "10.0.0.100"
CONTAINER = {"image": "chainloom-busybox", "directory": f"{EXAMPLES}/container"}
PROGRAMS = {
    **{name: ATTACHED_VNFS[name] for name in ("Router", "Masquerade", "Transparent")},
    "Expedite": {"command": ["python3", f"{EXAMPLES}/own-vnf/expedite.py"]},
    "Tap": {"attachment": "tap", "command": "tcpdump -lnA -s 128 --immediate-mode -i inside"},
    "Site": CONTAINER
    | {"attachment": "proxy", "address": SITE_ADDRESS, "command": "busybox httpd -f -h site"},
}
SERVED = {
    # Only the last test has costs. Starting another controller for it would take a minute.
    "defaults": {"context_switch_latency": "0ms", "upscaling_latency": "0ms"},
    "vnfs": {name: vnf | {"cores_per_user": 0.5} for name, vnf in PROGRAMS.items()}
    | {"Tracker": {"kind": "firewall", "track_connections": True, "cores_per_user": 0.01}},
}
FULL_FRAME_BYTES = 1514
TRANSFER_BYTES = 200_000
UDP_SEGMENT = 103  # the socket option that sends many datagrams as one GSO packet
BOTH_IP_VERSIONS = pytest.mark.parametrize("ipv6", [False, True], ids=["ipv4", "ipv6"])


def loaded_modules() -> set[str]:
    return {line.split()[0] for line in Path("/proc/modules").read_text().splitlines()}


@pytest.fixture(scope="module")
def network(request, tmp_path_factory):
    assert loaded_modules() & ON_DEMAND == set(), "these tests need a kernel that has just booted"
    served_file = tmp_path_factory.mktemp("kernel") / "vnfs.yaml"
    served_file.write_text(json.dumps(SERVED))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in request.getfixturevalue("store").items():
            patch.setenv(name, value)
        with StockMininet(served_file) as lab:
            running_labs.append(lab)  # so that a failure shows the controller's log
            lab.start("--emulate-costs")
            yield lab
            running_labs.remove(lab)


@pytest.fixture
def lab(network):
    yield network
    remove_chains(network)


@pytest.fixture(scope="class")
def built_in(network):
    """The network, with all TCP in one chain of every built-in VNF."""
    push(network, BUILT_IN)
    yield network
    remove_chains(network)


def push(lab, vnfs: list[str], **fields) -> None:
    """Put the TCP from s2's hosts to s3's through these VNFs."""
    fields = {"match": {"protocol": "tcp"}} | fields
    lab.apply(definitions(chain("tested", vnfs, "s2", "s3", **fields)))
    lab.wait_for_chain("tested")


def carry_tcp(lab, port: int, *, ipv6: bool = False) -> str:
    """Require that data arrives intact both ways, in full-size segments, and crosses the chain.

    Returns the client's address as the server saw it.
    """
    status = lab.chain("tested")
    with lab.talk("h1", "h3", "tcp", port, ipv6=ipv6) as talk:
        with lab.witness(*status.vnfs) as witness:
            exchange = talk.exchange()
        assert talk.transfer(TRANSFER_BYTES)
        assert talk.transfer(TRANSFER_BYTES, download=True)
        headers = 14 + (40 if ipv6 else 20) + 32  # Ethernet, IP, and TCP with timestamps
        for end in (talk.client, talk.server):
            segment = end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
            assert headers + segment == FULL_FRAME_BYTES
    planned = [(*stop, "inside") for stop in zip(status.vnfs, status.nodes, strict=True)]
    assert witness.visits(exchange.request) == planned
    assert witness.visits(exchange.reply) == backwards(witness.visits(exchange.request))
    return exchange.seen_from


def is_translated(address: str) -> bool:
    return any(ip_address(address) in pool for pool in (NatPool().ipv4, NatPool().ipv6))


def nft_list(lab, vnf: str, *what: str) -> str:
    status = lab.chain("tested")
    return lab.run_in_instance(vnf, status.nodes[status.vnfs.index(vnf)], "nft", "list", *what)


def counted(lab, vnf: str, counter: str) -> int:
    return int(
        re.search(rf"counter {counter} {{\s+packets (\d+)", nft_list(lab, vnf, "counters"))[1]
    )


def test_mininet_has_the_kernel_datapath_offloads_and_netem(lab):
    assert {"openvswitch", "sch_netem"} <= loaded_modules()
    assert (lab.datapath, lab.delay) == ("kernel", "netem")  # what Chainloom's own lab would take
    assert lab.sandbox.run("ovs-appctl", "dpctl/dump-dps").split() == ["system@ovs-system"]
    assert "tcp-segmentation-offload: on" in lab.hosts["h1"].run("ethtool", "-k", "h1-eth0")
    assert "0% dropped (12/12 received)" in lab.type("pingall")

    def links_are_measured() -> bool:
        latencies = [link.measured_latency_ms or 0 for link in lab.status().links]
        return all(LINK_DELAY_MS / 2 < latency < LINK_DELAY_MS + 2 for latency in latencies)

    wait_for(links_are_measured, "the controller to measure netem's delay")


class TestBuiltInVnfs:
    @BOTH_IP_VERSIONS
    def test_tcp_crosses_them_all_and_the_nat_translates(self, built_in, ipv6):
        assert is_translated(carry_tcp(built_in, 79, ipv6=ipv6))

    def test_the_firewall_drops_telnet(self, built_in):
        assert counted(built_in, "FW", "dropped") == 0
        with pytest.raises(TimeoutError):
            built_in.talk("h1", "h3", "tcp", 23, timeout=1)
        assert counted(built_in, "FW", "dropped") > 0

    def test_the_idps_drops_its_signature_deep_in_a_large_write(self, built_in):
        with built_in.talk("h1", "h3", "tcp", 81) as talk:
            talk.exchange(bytes(5000))
            assert counted(built_in, "IDPS", "dropped") == 0
            talk.server.settimeout(1)
            with pytest.raises(TimeoutError):
                talk.exchange(bytes(5000) + b"CHAINLOOM-TEST-ATTACK")
        assert counted(built_in, "IDPS", "dropped") > 0

    def test_the_monitor_and_the_forwarders_count(self, built_in):
        before = {vnf: counted(built_in, vnf, "from_inside") for vnf in ("WOC", "VOC")}
        with built_in.talk("h1", "h4", "tcp", 82) as talk:
            source = talk.exchange().seen_from
            assert talk.transfer(TRANSFER_BYTES)
        for vnf, packets in before.items():
            assert counted(built_in, vnf, "from_inside") > packets
        pair = rf"{source} \. {built_in.hosts['h4'].address} counter packets \d+ bytes (\d+)"
        assert int(re.search(pair, nft_list(built_in, "TM", "sets"))[1]) > TRANSFER_BYTES


def test_a_tracking_firewall_lets_connections_open_only_from_inside(lab):
    with lab.talk("h3", "h1", "tcp", 83) as talk:
        talk.exchange()
    push(lab, ["Tracker"])
    assert carry_tcp(lab, 84) == lab.hosts["h1"].address
    with pytest.raises(TimeoutError):
        lab.talk("h3", "h1", "tcp", 85, timeout=1)


def test_wire(lab):
    push(lab, ["Expedite"])
    with lab.capture("h3") as capture:
        carry_tcp(lab, 86)
    arrived = [frame for frame in capture.frames(b"<<") if not frame.outgoing]
    assert {frame.data[15] >> 2 for frame in arrived} == {46}  # the program's DSCP


def test_routed(lab):
    push(lab, ["Router", "Masquerade"])
    for ipv6 in (False, True):
        assert is_translated(carry_tcp(lab, 87, ipv6=ipv6))
    with pytest.raises(ConnectionRefusedError):  # h3 listens, so only the router can refuse
        lab.talk("h1", "h3", "tcp", 23)


def test_proxy(lab):
    push(lab, ["Transparent"])
    for ipv6 in (False, True):
        assert is_translated(carry_tcp(lab, 8000, ipv6=ipv6))  # HAProxy's own connection


def test_tap(lab):
    push(lab, ["Tap"])
    with lab.talk("h1", "h3", "tcp", 88) as talk:
        exchange = talk.exchange()
    for marker in (exchange.request, exchange.reply):
        wait_for(lambda marker=marker: marker.decode() in log_of(lab, "Tap"), "tcpdump to see it")
    assert carry_tcp(lab, 89) == lab.hosts["h1"].address


def test_a_container_serves_its_page_under_a_cpu_limit(lab):
    push(lab, ["Site"])
    page = lab.hosts["h1"].run("curl", "-sS", "--max-time", "20", f"http://{SITE_ADDRESS}/")
    assert page == (EXAMPLES / "container" / "site" / "index.html").read_text()
    carry_tcp(lab, 90)  # what is not for the site is forwarded
    group = Path("/sys/fs/cgroup", lab.namespace_of("Site", lab.chain("tested").nodes[0]))
    assert lab.sandbox.reach(group / "cpu.max").read_text().split() == ["50000", "100000"]
    server = lab.sandbox.run("pidof", "-s", "busybox").strip()
    assert server in lab.sandbox.run("cat", group / "cgroup.procs").split()


def packets_queued(lab, node: str) -> int:
    """How many packets the netfilter queues that are now open in a NAT instance have taken."""
    with entered(lab.sandbox.reach(Path("/run/netns", lab.namespace_of("NAT", node)))):
        table = Path("/proc/thread-self/net/netfilter/nfnetlink_queue")
        queues = table.read_text().splitlines() if table.exists() else []
    return sum(int(queue.split()[7]) for queue in queues)


def test_a_nat_moves_under_live_connections_and_holds_packets(lab):
    lab.apply(definitions(NAT="s2"))
    push(lab, ["NAT"], match={})
    clients, server = [lab.hosts["h1"], lab.hosts["h2"]], lab.hosts["h3"]
    with (
        lab.talk("h1", "h3", "tcp", 91) as talk,
        Crowd(clients, server, ipv6=False) as crowd,
        server.socket(kind=socket.SOCK_DGRAM) as stranger,
        ThreadPoolExecutor(1) as pool,
    ):
        address = talk.exchange().seen_from

        def holds_packets() -> bool:
            # To a NAT, this is like a reply whose connection has not been copied yet.
            stranger.sendto(b"early", (address, 9))
            return packets_queued(lab, "s2") > 0

        move = pool.submit(lab.client.apply_text, definitions(NAT="s1"))
        wait_for(holds_packets, "the NAT to hold a packet")
        assert move.result().ok
        assert lab.wait_for_chain("tested").nodes == ("s1",)
        wait_for(lambda: lab.namespace_of("NAT", "s2") not in lab.namespaces(), "the old NAT to go")
        assert talk.transfer(TRANSFER_BYTES, download=True)
    assert crowd.faults == []
    assert crowd.remapped >= LASTING // 2  # these work only if their state moved
    assert {source for source, _ in crowd.seen_from} == {address}
    assert not re.search("cannot hold|not copied", lab.controller.log.read_text())


@pytest.mark.parametrize(("declared_mbps", "port"), [(1, 92), (4, 93), (8, 96)])
def test_policing_holds_tcp_to_the_declared_rate(lab, declared_mbps, port):
    """Offloads are on, so the meter is given GSO packets of up to 64 kB."""
    size = declared_mbps * 1_000_000  # for eight seconds

    def measure_mbps(port: int) -> float:
        with lab.talk("h1", "h3", "tcp", port, timeout=30) as talk:
            started = time.monotonic()
            assert talk.transfer(size)
            return size * 8 / (time.monotonic() - started) / 1e6

    push(lab, [], bandwidth_per_user=f"{declared_mbps}Mbps")
    free = measure_mbps(port + 100)
    push(lab, [], bandwidth_per_user=f"{declared_mbps}Mbps", police=True)
    policed = measure_mbps(port)
    assert free > 3 * declared_mbps
    # The meter's burst comes on top of its rate, and is a tenth of this transfer.
    assert 0.85 * declared_mbps < policed < 1.15 * declared_mbps


def test_policing_passes_the_largest_gso_packet_at_any_rate(lab):
    segment, count = 1400, 46
    push(lab, [], match={"protocol": "udp"}, bandwidth_per_user="10kbps", police=True)
    with lab.talk("h1", "h3", "udp", 97, timeout=3) as talk:
        talk.exchange()
        talk.client.setsockopt(socket.SOL_UDP, UDP_SEGMENT, segment)
        talk.client.send(bytes(segment * count))
        assert [len(talk.server.recv(65_536)) for _ in range(count)] == [segment] * count
        talk.client.send(bytes(segment * count))  # the bucket is nearly empty now
        with pytest.raises(TimeoutError):
            for _ in range(count):
                talk.server.recv(65_536)


def test_netem_emulates_the_costs(lab):
    def quickest_round_trip_ms(talk) -> float:
        exchanges = [talk.exchange() for _ in range(10)]
        return 1000 * min(each.forward_seconds + each.reply_seconds for each in exchanges)

    push(lab, ["FW"])
    with lab.talk("h1", "h3", "tcp", 94) as talk:
        without_costs = quickest_round_trip_ms(talk)
        lab.apply("defaults: {context_switch_latency: 5ms, upscaling_latency: 10ms}")
        wait_for(lambda: lab.chain("tested").emulated_ms, "the costs to be emulated")
        lab.wait_until_settled()
        with_costs = quickest_round_trip_ms(talk)
    status = lab.chain("tested")
    assert status.emulated_ms == status.context_switch_ms + status.upscaling_ms == 15
    assert with_costs - without_costs == pytest.approx(2 * status.emulated_ms, abs=3)
    queues = lab.sandbox.run("tc", "qdisc")
    assert len(re.findall(rf"qdisc netem \S+ dev cl.* delay {status.emulated_ms:g}ms", queues)) == 2
    carry_tcp(lab, 95)
