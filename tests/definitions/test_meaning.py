"""What definitions mean: defaults, built-in entries, services, merging and live reading."""

from ipaddress import ip_network
from pathlib import Path

import pytest

from placement.definitions import ChainDefinition, Definitions, Match
from placement.model import Chain, Link, Node
from placement.reader import read_files
from tests.definitions.support import NETWORK, chain, faults, read

MS = 1_000_000
CORE = 1_000_000_000
WEB = "service: web, users: 10"


def test_undeclared_node_is_the_papers() -> None:
    assert read("").node("s1") == Node("s1", 16 * CORE, 400_000, 1_750_000, 4_000_000, 17_500_000)


def test_overhead_follows_the_nearest_setting() -> None:
    definitions = read("""
        defaults: {context_switch_latency: 1ms, upscaling_latency: 2ms, upscaling_cores: 0.5}
        nodes:
          plain:
          ratio: {overhead_ratio: 0.1}
          direct: {context_switch_cores: 0, cores: 0}
    """)
    assert definitions.node("plain") == Node("plain", 16 * CORE, MS, 2 * MS, CORE // 100, CORE // 2)
    assert definitions.node("ratio") == Node("ratio", 16 * CORE, MS, 2 * MS, CORE // 10, CORE // 5)
    assert definitions.node("direct") == Node("direct", 0, MS, 2 * MS, 0, CORE // 2)


def test_service_supplies_what_the_chain_leaves_out() -> None:
    definitions = read(NETWORK, chain("service: VoIP, users: 150, max_latency: 80ms"))
    assert definitions.chain("c", target="elsewhere") == Chain(
        "c", "a", "elsewhere", ("NAT", "FW", "TM", "FW", "NAT"), 150, 80 * MS, (9_600_000,) * 6
    )


def test_changed_builtin_service_keeps_its_other_fields() -> None:
    services = "services: {Web: {vnfs: FW, users: 2}}"
    resolved = read(NETWORK, services, chain("service: web")).chain("c")
    assert resolved == Chain("c", "a", "b", ("FW",), 2, 500 * MS, (200_000, 200_000))


def test_bandwidth_for_each_virtual_link() -> None:
    fields = "vnfs: [WOC], users: 3, max_latency: 9, bandwidth_per_user: [4Mbps, 1Mbps]"
    assert read(NETWORK, chain(fields)).chain("c").bandwidths_bps == (12_000_000, 3_000_000)


def test_changed_builtin_vnf_keeps_its_other_fields_through_storage() -> None:
    written = read(
        "vnfs: {fw: {cores_per_user: 0.5}, NAT: {kind: forward}}",
        "vnfs: {Mine: {kind: NAT, cores_per_user: 1}}",
    )
    stored = Definitions.model_validate_json(written.model_dump_json())
    firewall, nat, mine = map(stored.vnf, ("FW", "NAT", "Mine"))
    assert (firewall.kind, firewall.nanocores_per_user) == ("firewall", CORE // 2)
    assert firewall.deny == (Match(protocol=6, dst_port=(23, 23)),)
    assert (nat.kind, nat.stateful, nat.nanocores_per_user) == ("forward", False, 920_000)
    assert mine.stateful


def test_vnf_name_may_have_a_hyphen() -> None:
    vnfs = "vnfs: {my-dpi: {cores_per_user: 1}}"
    assert read(NETWORK, vnfs, chain(f"{WEB}, vnfs: FW-My-Dpi-TM")).chain("c").vnfs == (
        "FW",
        "my-dpi",
        "TM",
    )


def test_static_instances_and_nodes_limit_placement() -> None:
    vnfs = "vnfs: {FW: {instances: [{node: a, inside_port: 5, outside_port: 6}]}, TM: {nodes: b}}"
    allowed = {name: vnf.allowed_nodes for name, vnf in read(NETWORK, vnfs).model_vnfs().items()}
    assert (allowed["FW"], allowed["TM"], allowed["NAT"]) == ({"a"}, {"b"}, None)


def test_match_reads_prefixes_and_classes() -> None:
    match = read(NETWORK, chain(WEB + ", match: {dst: FD00::/64, dscp: af41}")).chains["c"].match
    assert (match.dst, match.ip_version, match.dscp) == (ip_network("fd00::/64"), 6, 34)


def test_links_alone_declare_nodes_and_hold_both_ways() -> None:
    network = read("links: [{between: [a, b], latency: 2, bandwidth: 1G}]").problem().network
    assert list(network.nodes) == ["a", "b"]
    assert network.links["b", "a"] == Link("b", "a", 2 * MS, 10**9)


def test_latency_comes_from_coordinates() -> None:
    nodes = "nodes: {a: {latitude: 0, longitude: 0}, b: {latitude: 0, longitude: 90}}"
    quarter_of_the_equator_ms = 10_007.5 / 200
    [link] = read(nodes, "links: [{between: [a, b]}]").links
    assert link.latency_ns == pytest.approx(quarter_of_the_equator_ms * MS, abs=1_000)


def test_files_add_to_each_other_in_any_order() -> None:
    more = "nodes: {a: {cores: 4}}\nlinks: [{between: [b, a], bandwidth: 1M}]"
    for files in ((chain(WEB), more, NETWORK), (NETWORK, chain(WEB), more)):
        network = read(*files).problem().network
        assert network.nodes["a"].nanocores == 4 * CORE
        assert network.links["a", "b"] == Link("a", "b", 5 * MS, 10**6)


def test_offline_address_stands_for_its_hosts_node() -> None:
    hosts = "hosts: {h: {node: b, address6: 'fd00::1'}}"
    definitions = read(NETWORK, hosts, chain(WEB, "from: a, to: 'FD00:0::1'"))
    assert definitions.problem().chains[0].target == "b"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (chain("vnfs: []"), "chains[0]: needs users and max_latency"),
        (chain(WEB, "from: a"), "chains[0].to: is missing"),
        (chain(WEB, "from: a, to: 10.0.0.1"), "only a running controller knows"),
        (chain("service: wbe, users: 1"), "did you mean 'web'?"),
        (chain(WEB + ", bandwidth_per_user: [1M, 2M]"), "lists 2 values and needs 6"),
        (chain(WEB + ", vnfs: FW, bandwidth_per_user: [1,5M]"), "comma"),
        (chain(WEB + ", bandwidth_per_user: 0, police: yes"), "police needs"),
        (chain(WEB + ", vnfs: " + "-".join(["FW"] * 101)), "at most 100"),
        (chain(WEB + ", symmetric: maybe"), "neither true nor false"),
        (chain(WEB + ", priority:5"), "space after the colon"),
        (chain(WEB + ", match: {proto: tcp}"), "did you mean 'protocol'?"),
        ("chains: {c: {users: 1}}", "expected a list"),
        ("chain: []", "did you mean 'chains'?"),
        ("just words", "expected sections"),
        ("defaults: {dpid: 1}", "belongs to one node"),
        ("node_model: shared", "choose from sharing, utilisation"),
        ("links: [{between: [a, a], latency: 1}]", "two different nodes"),
        ("links: [{between: [a, b], delay: 1}]", "did you mean 'latency'?"),
        (
            "links: [{between: [b, a], latency: 6ms}]",
            "disagrees with the value on line 2 of 1.yaml",
        ),
        ("links: [{between: [a, b]}, {between: [b, a]}]", "this link appears twice"),
        ("nodes: [z]\nlinks: [{between: [a, z]}]", "needs a latency"),
        ("vnfs: {DPI: {}}", "needs cores_per_user"),
        ("vnfs: {TM: {deny: {protocol: tcp}}}", "kind: firewall"),
        ("vnfs: {FW: {deny: {dst_prot: 1}}}", "did you mean 'dst_port'?"),
        ("vnfs: {IDPS: {signatures: ['']}}", "empty signature"),
        ("vnfs: {IDPS: {signatures: " + "é" * 65 + "}}", "128 bytes"),
        ("vnfs: {FW: {}, fw: {}}", "'FW' appears twice"),
        ('vnfs: {TM: {command: "run \'x"}}', "no closing quotation"),
        ("hosts: {g: {node: a, address: 10.0.0.1}, h: {node: b, address: 10.0.0.1}}", "twice"),
    ],
)
def test_fault(text: str, words: str) -> None:
    [fault] = faults(NETWORK, text)
    assert fault.startswith("2.yaml:")
    assert words in fault


def test_a_broken_entry_causes_no_faults_in_its_users() -> None:
    broken = "vnfs: {DPI: {cores_per_user: x}}\nservices: {s: {users: x}}\nnodes: {a: {cores: x}}\n"
    assert len(faults(NETWORK, broken + chain("service: s, vnfs: DPI"))) == 3


def test_endless_faults_are_cut_short() -> None:
    found = faults("chains:\n" + "- {}\n" * 5_000)
    assert (len(found), found[-1]) == (1_001, "1.yaml: stopped after 1,000 faults")


def test_live_reading_takes_addresses_and_checks_only_known_nodes() -> None:
    text = "links: [{between: [s1, s2]}]\n" + chain(WEB, "from: 52-54-00-AB-CD-EF, to: s2")
    definitions = read(text, live=True)
    assert (definitions.chains["c"].source, definitions.nodes) == ("52:54:00:ab:cd:ef", {})
    assert definitions.links[0].latency_ns is None
    assert read(text, live=True, known_nodes={"s1", "s2"}) == definitions
    assert list(read(text, live=True, known_nodes=()).nodes) == ["s1", "s2"]
    assert "unknown node 's2'" in faults(text, live=True, known_nodes={"s1"})[0]


def test_pushed_text_refers_to_the_base_and_overlays_it() -> None:
    base = read(
        "nodes: {a: {dpid: 1}, b: }\nvnfs: {DPI: {cores_per_user: 1}}\nnode_model: utilisation",
        chain(WEB),
    )
    pushed = read("nodes: {a: {cores: 2}}", chain("vnfs: dpi, users: 1, max_latency: 5"), base=base)
    assert not pushed.vnfs
    merged = base.overlay(pushed)
    assert merged.chain("c") == Chain("c", "a", "b", ("DPI",), 1, 5 * MS)
    assert (merged.nodes["a"].dpid, merged.node("a").nanocores) == (1, 2 * CORE)
    assert merged.node_model == "utilisation"


def test_pushed_text_cannot_break_the_base() -> None:
    base = read("nodes: {a: {dpid: 1}, b: }\nservices: {web: {users: 5}}", chain("service: web"))
    assert "belongs to the node 'a'" in faults("nodes: {b: {dpid: 1}}", base=base)[0]
    assert "for the chain 'c': needs users" in faults("services: {web: {}}", base=base)[0]
    assert read("nodes: {a: {dpid: 2}, b: {dpid: 1}}", base=base).nodes["b"].dpid == 1


def test_command_is_for_the_operators_files_and_runs_beside_them(tmp_path: Path) -> None:
    text = "x-it: &it {command: python3 'my vnf.py'}\nvnfs: {TM: {<<: *it}}"
    assert "only the files given to 'serve'" in faults(text, trusted=False)[0]
    (tmp_path / "vnfs.yaml").write_text(text)
    vnf = read_files([tmp_path / "vnfs.yaml"]).vnf("TM")
    assert (vnf.command, vnf.directory) == (("python3", "my vnf.py"), str(tmp_path))


def test_entries_are_values() -> None:
    fields = WEB + ", match: {src: 10.0.0.0/8, protocol: udp, src_port: 5-9}"
    entry = read(NETWORK, chain(fields)).chains["c"]
    assert {entry} == {ChainDefinition.model_validate_json(entry.model_dump_json())}
