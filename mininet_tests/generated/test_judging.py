"""The judge fails what it should, shown with made-up observations. These need no network."""

from dataclasses import replace
from ipaddress import IPv4Interface
from types import SimpleNamespace

import pytest

from controller.status import ProblemStatus, Trace, TraceStep
from mininet_tests.generated.drawing import draw
from mininet_tests.generated.judging import (
    NO_ANSWER,
    Evidence,
    Journey,
    Observed,
    Stop,
    UnderLoad,
    chain_of,
    judge,
)
from mininet_tests.generated.scenario import (
    Chain,
    Fault,
    Flow,
    Leg,
    Load,
    Machine,
    Scenario,
)

CLIENT = Machine("h1", (Leg("s1", IPv4Interface("10.0.1.1/24")),))
SERVER = Machine("h2", (Leg("s2", IPv4Interface("10.0.2.1/24")),))
CHAIN = Chain("c", "s1", "10.0.2.1", ("FW", "TM"), "tcp", range(5000, 5010))
CHAINED, DENIED, UNMATCHED = (Flow(CLIENT, SERVER, "tcp", port) for port in (5000, 5009, 5100))
SCENARIO = Scenario(
    seed=0,
    shape="line",
    mtu=1500,
    delays={"s1": 0, "s2": 0},
    controller_first=True,
    links=(),
    machines={"h1": CLIENT, "h2": SERVER},
    chains=(CHAIN,),
    pinned={},
    denied_ports=(5009,),
    flows=(CHAINED, DENIED, UNMATCHED),
    faults=(),
)


def went(stops: str, *, reply: bool = False, size: int = 1500) -> Journey:
    side = "outside" if reply else "inside"
    return Journey(
        reply, size, tuple(Stop(s, side if s.isupper() else None) for s in stops.split())
    )


def traced(delivered: bool, *vnfs: str, unknowns: tuple[str, ...] = ()) -> Trace:
    return Trace(delivered, None, tuple(TraceStep("vnf", "s1", v) for v in vnfs), None, unknowns)


def reporting(evidence: Evidence, kind: str, message: str = "message") -> Evidence:
    problem = ProblemStatus(kind, CHAIN.name, message, "remedy")
    return replace(evidence, problems={problem}, standing=(problem,))


@pytest.fixture
def evidence() -> Evidence:
    chained = [went("FW TM r h2"), went("TM FW r h1", reply=True), went("FW")]
    flows = {
        CHAINED: Observed(True, chained, traced(True, "FW", "TM")),
        DENIED: Observed(False, [went("FW")], traced(False, "FW")),
        UNMATCHED: Observed(True, [went("r h2"), went("r h1", reply=True)], traced(True)),
    }
    return Evidence(flows, broadcast_copies=1)


def test_right_traffic_passes(evidence):
    verdict = judge(SCENARIO, evidence)
    assert (verdict.failures, verdict.needed) == ([], set())


@pytest.mark.parametrize(
    ("flow", "journey", "complaint"),
    [
        (CHAINED, went("r h2"), "not its chain"),
        (CHAINED, went("FW r h2"), "not its chain"),
        (CHAINED, went("TM FW r h2"), "not its chain"),
        (CHAINED, went("FW TM r FW TM h2"), "not its chain"),
        (CHAINED, went("FW TM r h1", reply=True), "not its chain"),
        (CHAINED, went("TM"), "not its chain"),
        (CHAINED, went("FW TM h2"), "not by way of r"),
        (CHAINED, went("FW TM r h2 h2"), "not by way of r"),
        (CHAINED, went("FW TM r r h2"), "not by way of r"),
        (CHAINED, went("FW TM h3"), "not its way"),
        (DENIED, went("FW TM r h2"), "denied traffic arrived"),
        (DENIED, went("FW TM"), "not its chain"),
        (UNMATCHED, went("FW TM r h2"), "not its chain"),
    ],
)
def test_one_stray_packet_fails_whatever_is_reported(evidence, flow, journey, complaint):
    evidence.flows[flow].journeys.append(journey)
    faulty = replace(SCENARIO, faults=(Fault("offload", "h1"),))
    assert complaint in judge(SCENARIO, evidence).wrong[0]
    assert complaint in judge(faulty, reporting(evidence, "port")).wrong[0]


def test_silence_and_small_packets_prove_nothing(evidence):
    evidence.flows[CHAINED].journeys[1] = went("TM FW r h1", reply=True, size=60)
    evidence.flows[DENIED] = Observed(False, [went("")])
    evidence.flows[UNMATCHED] = Observed()
    small, early, silent = judge(SCENARIO, evidence).failures
    assert "no full-size" in small and "before the firewall" in early and "sent nothing" in silent


def test_a_loss_is_excused_only_by_a_reported_fault_that_touches_it(evidence):
    evidence.flows[CHAINED] = Observed(False, [went("FW TM")])
    faulty = replace(SCENARIO, faults=(Fault("black-hole", "TM"),))
    assert judge(faulty, evidence).failures
    assert judge(faulty, reporting(evidence, "port")).failures
    assert "no vnf problem" in judge(faulty, reporting(evidence, "chain")).failures[0]
    assert judge(faulty, replace(reporting(evidence, "vnf"), standing=())).failures
    verdict = judge(faulty, reporting(evidence, "vnf"))
    assert (verdict.failures, verdict.needed, verdict.excused_flows) == ([], {"vnf"}, 1)
    evidence.flows[UNMATCHED].complete = False
    assert "5100" in judge(faulty, reporting(evidence, "vnf")).failures[0]


def test_a_false_alarm_a_hidden_fault_and_a_loop_all_fail(evidence):
    assert "fits no fault" in judge(SCENARIO, reporting(evidence, "vnf")).failures[0]
    faulty = replace(SCENARIO, faults=(Fault("offload", "h1"),))
    assert "fits no fault" in judge(faulty, reporting(evidence, "chain")).failures[0]
    looped = replace(SCENARIO, faults=(Fault("loop", "s1-s2"),))
    assert "no link problem" in judge(looped, evidence).failures[0]
    assert "2 times" in judge(SCENARIO, replace(evidence, broadcast_copies=2)).failures[0]


@pytest.mark.parametrize("trace", [traced(False, "FW", "TM"), traced(True, "FW")])
def test_a_trace_must_agree_or_say_what_it_cannot_know(evidence, trace):
    evidence.flows[CHAINED].trace = trace
    assert "trace says" in judge(SCENARIO, evidence).failures[0]
    evidence.flows[CHAINED].trace = replace(trace, unknowns=("what the router does",))
    verdict = judge(SCENARIO, evidence)
    assert (verdict.failures, verdict.traces_with_unknowns, verdict.traces_excused) == ([], 1, 1)


@pytest.mark.parametrize(
    ("ours", "complaint"),
    [
        ({"ping": "h3"}, "ping: h3; on plain switches: h2"),
        ({}, "ping: no answer; on plain switches: h2"),
        ({"ping": "h2", "ARP": "heard"}, "ARP: heard; on plain switches: no answer"),
    ],
)
def test_with_no_chain_every_answer_must_be_that_of_plain_switches(evidence, ours, complaint):
    evidence.control = evidence.with_no_chain = {"ping": "h2"}
    verdict = judge(SCENARIO, evidence)
    assert (verdict.failures, verdict.answers) == ([], 1)
    evidence.with_no_chain = ours
    faulty = replace(SCENARIO, faults=(Fault("offload", "h1"),))
    assert judge(faulty, reporting(evidence, "port")).wrong == [f"with no chain, {complaint}"]


def test_chains_must_not_change_a_lease_or_a_move(evidence):
    evidence.control, evidence.with_chains = (
        {"lease": "10.0.1.7", "ping": "h2"},
        {"lease": "10.0.1.7"},
    )
    assert judge(SCENARIO, evidence).failures == []
    evidence.with_chains = {"lease": NO_ANSWER}
    assert "with the chains, lease: no answer" in judge(SCENARIO, evidence).wrong[0]


def test_a_nat_must_hide_its_client_in_icmp_too(evidence):
    evidence.flows[CHAINED].client_shown = True
    assert judge(SCENARIO, evidence).failures == []
    translating = replace(SCENARIO, chains=(CHAIN._replace(vnfs=("FW", "NAT")),))
    assert "the address behind the NAT" in judge(translating, evidence).wrong[0]


def link(latency_ms: float = 0.5, *, up: bool = True) -> SimpleNamespace:
    return SimpleNamespace(source="s1", target="s2", up=up, latency_ms=latency_ms)


def chain(state: str) -> SimpleNamespace:
    return SimpleNamespace(name="c", state=state, reason=None)


LOADED = replace(SCENARIO, load=Load(CHAINED, 8, False), faults=(Fault("load", "8 Mbit/s"),))
CONGESTED = "link s1 > s2 is congested"
WELL_UNDER_LOAD = UnderLoad((link(),), 10, 9_000_000, [chain("active")], [link(1.5)])


@pytest.mark.parametrize(
    ("seen", "complaint"),
    [
        ({"chains": [chain("failed"), chain("active")]}, "chain c was failed"),
        ({"links": [link(up=False), link()]}, "link s1 > s2 was down"),
        ({"links": [link(36), link()]}, "planned at 36 ms"),
        ({"arrived_bytes": 100_000}, "carried 0.08 Mbit/s"),
        ({"arrived_bytes": 20_000_000}, "carried 16.00 Mbit/s"),
        ({"error": "ConnectionResetError()"}, "broke"),
    ],
)
def test_load_must_fill_the_links_and_harm_no_chain(evidence, seen, complaint):
    evidence = replace(reporting(evidence, "link", CONGESTED), under_load=WELL_UNDER_LOAD)
    verdict = judge(LOADED, evidence)
    assert (verdict.failures, verdict.needed) == ([], {"link"})
    evidence.under_load = replace(WELL_UNDER_LOAD, **seen)
    [failure] = judge(LOADED, evidence).failures
    assert complaint in failure


def test_congestion_and_other_problems_of_links_do_not_stand_for_each_other(evidence):
    evidence.under_load = WELL_UNDER_LOAD
    assert judge(LOADED, evidence).failures == ["no link problem for load 8 Mbit/s"]
    assert "fits no fault" in judge(LOADED, reporting(evidence, "link", "it is dead")).wrong[0]
    looped = replace(SCENARIO, faults=(Fault("loop", "s1-s2"),))
    assert "fits no fault" in judge(looped, reporting(evidence, "link", CONGESTED)).wrong[0]
    evidence.flows[CHAINED].complete = False  # its packets were sent before the load began
    assert "incomplete" in judge(LOADED, reporting(evidence, "link", CONGESTED)).failures[0]


@pytest.mark.parametrize("journey", [went("h2"), went("")])
def test_a_foreign_flow_excuses_its_own_packets_once_a_problem_names_it(evidence, journey):
    def planted(host: Machine) -> Scenario:
        fault = Fault("foreign-flow", host.address())
        return replace(SCENARIO, foreign_flow_to=host, faults=(fault,))

    evidence.flows[CHAINED] = Observed(False, [journey])
    assert len(judge(planted(SERVER), evidence).missing) == 2
    assert judge(planted(SERVER), reporting(evidence, "rules", "some flow")).failures
    verdict = judge(planted(SERVER), reporting(evidence, "rules", "ip,nw_dst=10.0.2.1"))
    assert (verdict.failures, verdict.needed, verdict.excused_flows) == ([], {"rules"}, 1)
    bystander = Machine("h3", (Leg("s2", IPv4Interface("10.0.2.3/24")),))
    [failure] = judge(planted(bystander), reporting(evidence, "rules", "nw_dst=10.0.2.3")).failures
    assert "tcp 5000" in failure


def test_seeds_repeat_and_between_them_draw_every_feature():
    scenarios = [draw(seed) for seed in range(1, 201)]
    assert scenarios == [draw(seed) for seed in range(1, 201)]
    words = {word for scenario in scenarios for word in scenario.features().split()}
    assert words >= {
        *("line2", "tree4", "ring3", "ipv6", "mtu9000", "controller-last", "late-switch"),
        *("router", "gateway", "masquerade", "via", "nat", "plain-ovs", "plain-linux"),
        *("fault:offload", "fault:mtu", "fault:black-hole", "fault:loop", "fault:full-subnet?"),
        *("dhcp", "moving-address", "narrow-hop", "unlinked-lans", "tracker", "compared-first"),
        *("fault:load", "fault:load?", "fault:foreign-flow"),
    }
    for scenario in scenarios:
        flows = (*scenario.flows, *([scenario.load.flow] if scenario.load else []))
        assert len({flow.port for flow in flows}) == len(flows)
        assert any(chain_of(scenario, flow) for flow in scenario.flows)
