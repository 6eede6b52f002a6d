"""Says whether what was observed is what a scenario calls for. It reads no rule and no plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from controller.status import ChainStatus, LinkStatus, ProblemStatus, Trace
from mininet_tests.generated.scenario import TRACKER, Chain, Fault, Flow, Machine, Scenario

Answers = dict[str, str]  # what hosts found out, by the question that they asked
NO_ANSWER = "no answer"

# A chain's path may cross one link several times, and its flow then gets a part of the rate.
_LEAST_SHARE_OF_RATE = 0.15
_LATENCY_NOISE_MS = 5  # the shortest queue that a load builds holds 36 ms


class Stop(NamedTuple):
    """A switch handed a packet to a VNF, by one of its sides, or to a machine."""

    name: str
    side: Literal["inside", "outside"] | None = None


class Journey(NamedTuple):
    """Where one IP packet of `size` bytes went, in order."""

    reply: bool
    size: int
    stops: tuple[Stop, ...]

    @property
    def visits(self) -> list[Stop]:
        return [stop for stop in self.stops if stop.side]

    @property
    def machines(self) -> list[str]:
        return [stop.name for stop in self.stops if not stop.side]

    def __str__(self) -> str:
        stops = " > ".join(":".join(filter(None, stop)) for stop in self.stops)
        return f"a {'reply' if self.reply else 'request'} went [{stops}]"


@dataclass
class Observed:
    """One flow. It is `complete` once its sockets have had all their data, both ways.

    `client_shown` is whether ICMP told the server the address of a client behind a gateway.
    """

    complete: bool = False
    journeys: list[Journey] = field(default_factory=list)
    trace: Trace | str | None = None  # or why it was refused; None until it is asked for
    client_shown: bool = False


@dataclass
class UnderLoad:
    """The bytes that arrived in so many seconds of load, and what the status showed meanwhile.

    `idle_links` are the links as they were just before. `error` is why the load ended early.
    """

    idle_links: tuple[LinkStatus, ...]
    seconds: float = 0.0
    arrived_bytes: int = 0
    chains: list[ChainStatus] = field(default_factory=list)
    links: list[LinkStatus] = field(default_factory=list)
    error: str | None = None


@dataclass
class Evidence:
    """`problems` are all that the status ever showed, and `standing` those it showed last.

    `control` has the answers that hosts got from plain switches. Ours gave those `with_no_chain`
    to the same questions, and those `with_chains` to some of them.
    """

    flows: dict[Flow, Observed]
    problems: set[ProblemStatus] = field(default_factory=set)
    standing: tuple[ProblemStatus, ...] = ()
    broadcast_copies: int = 0  # the most of one broadcast that any machine got
    control: Answers = field(default_factory=dict)
    with_no_chain: Answers | None = None
    with_chains: Answers = field(default_factory=dict)
    under_load: UnderLoad | None = None


@dataclass
class Verdict:
    """More time may mend what is `missing`, but not what is `wrong`."""

    wrong: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    mistraced: list[str] = field(default_factory=list)
    needed: set[str] = field(default_factory=set)  # the kinds of problem that named a fault
    flows: int = 0
    excused_flows: int = 0
    answers: int = 0  # that were compared with those of plain switches
    traces_with_unknowns: int = 0
    traces_excused: int = 0  # those of them that differ from the packets

    @property
    def failures(self) -> list[str]:
        return self.wrong + self.missing + self.mistraced


def takes(scenario: Scenario, chain: Chain, flow: Flow) -> bool:
    """Whether a flow's requests fit a chain's ends and match."""

    def names(host: Machine) -> tuple[str, str]:
        if host.behind:
            gateway = scenario.machines[host.behind]
            return gateway.switch, f"via {gateway.address()}"
        return host.switch, host.address(flow.version)

    matches = chain.protocol in (None, flow.protocol) and flow.port in chain.ports
    return matches and chain.source in names(flow.client) and chain.target in names(flow.server)


def chain_of(scenario: Scenario, flow: Flow) -> Chain | None:
    """The chain that a flow belongs to. One with a match outranks one without."""
    fitting = [chain for chain in scenario.chains if takes(scenario, chain, flow)]
    return max(fitting, key=lambda chain: chain.protocol is not None, default=None)


def is_denied(scenario: Scenario, flow: Flow) -> bool:
    """Whether a firewall must stop it."""
    return "FW" in _vnfs(scenario, flow) and flow.port in scenario.denied_ports


def judge(scenario: Scenario, evidence: Evidence) -> Verdict:
    """A fault excuses only the loss of flows that it can touch, and only if it is reported.

    No fault but a foreign flow excuses a packet that went where it must not.
    """
    verdict = Verdict(flows=len(scenario.flows))
    # A chain that a fault breaks may be reported too, though that names no cause.
    symptoms = {
        ("chain", chain.name)
        for flow, seen in evidence.flows.items()
        if (chain := chain_of(scenario, flow)) and _loss(scenario, flow, seen)
        if any(_can_lose(scenario, fault, flow, seen) for fault in scenario.faults)
    }
    for problem in sorted(evidence.problems, key=str):
        is_planted = any(_names(problem, fault) for fault in scenario.faults)
        if not is_planted and (problem.kind, problem.subject) not in symptoms:
            verdict.wrong.append(f"a {problem.kind} problem fits no fault: {problem.message}")
    reported = [f for f in scenario.faults if any(_names(each, f) for each in evidence.standing)]
    verdict.needed = {fault.kind for fault in reported}
    for fault in scenario.faults:
        if fault.certain and fault not in reported:
            verdict.missing.append(f"no {fault.kind} problem for {fault.cause} {fault.subject}")
    if evidence.broadcast_copies > 1:
        verdict.wrong.append(f"one broadcast came {evidence.broadcast_copies} times to a machine")
    _compare_with_control(evidence, verdict)
    verdict.wrong += dict.fromkeys(_harm_by_load(scenario, evidence.under_load))

    for flow in scenario.flows:
        seen, chain = evidence.flows[flow], chain_of(scenario, flow)
        title = f"{flow} ({chain or 'no chain'})"
        stray = next(_strays(scenario, flow, seen), None)
        if stray and not _meets_foreign_flow(scenario, flow):
            verdict.wrong.append(f"{title}: {stray}")
        elif stray:
            if any(fault.cause == "foreign-flow" for fault in reported):
                verdict.excused_flows += 1
            else:
                verdict.missing.append(f"{title}: {stray}")
        elif loss := _loss(scenario, flow, seen):
            if any(_can_lose(scenario, fault, flow, seen) for fault in reported):
                verdict.excused_flows += 1
            else:
                verdict.missing.append(f"{title}: {loss}")
        difference = _trace_difference(flow, seen)
        if isinstance(seen.trace, Trace) and seen.trace.unknowns:
            verdict.traces_with_unknowns += 1
            verdict.traces_excused += bool(difference)
        elif difference:
            verdict.mistraced.append(f"{title}: {difference}")
    return verdict


def _names(problem: ProblemStatus, fault: Fault) -> bool:
    """Whether a problem is about a fault. A full link must not be taken for a broken one."""
    if problem.kind != fault.kind:
        return False
    if fault.cause == "foreign-flow":
        return fault.subject in problem.message
    return ("is congested" in problem.message) == (fault.cause == "load")


def _compare_with_control(evidence: Evidence, verdict: Verdict) -> None:
    """An answer that plain switches did not give is as wrong as one that is lacking."""
    control, compared = evidence.control, {"with the chains": evidence.with_chains}
    if evidence.with_no_chain is not None:
        compared["with no chain"] = dict.fromkeys(control, NO_ANSWER) | evidence.with_no_chain
    for when, answers in compared.items():
        verdict.answers += len(answers)
        for question, ours in sorted(answers.items()):
            if ours != (theirs := control.get(question, NO_ANSWER)):
                verdict.wrong.append(f"{when}, {question}: {ours}; on plain switches: {theirs}")


def _harm_by_load(scenario: Scenario, seen: UnderLoad | None) -> Iterator[str]:
    if scenario.load is None or seen is None:
        return
    if seen.error:
        yield f"the flow that fills the links broke: {seen.error}"
    for chain in seen.chains:
        if chain.state != "active":
            yield f"under load, chain {chain.name} was {chain.state}: {chain.reason}"
    idle = {(link.source, link.target): link.latency_ms for link in seen.idle_links if link.up}
    for link in seen.links:
        name, before = f"{link.source} > {link.target}", idle.get((link.source, link.target))
        if before is not None and not link.up:
            yield f"under load, link {name} was down"
        elif before is not None and link.latency_ms > before + _LATENCY_NOISE_MS:
            yield f"under load, link {name} was planned at {link.latency_ms} ms, and not {before}"
    mbps = 8 * seen.arrived_bytes / seen.seconds / 1e6
    if not _LEAST_SHARE_OF_RATE < mbps / scenario.load.mbps < 1.1:
        yield f"links of {scenario.load.mbps} Mbit/s carried {mbps:.2f} Mbit/s of the load"


def _meets_foreign_flow(scenario: Scenario, flow: Flow) -> bool:
    """Whether its requests or its replies are for the address that the foreign flow matches."""
    return flow.version == 4 and scenario.foreign_flow_to in (flow.client, flow.server)


def _vnfs(scenario: Scenario, flow: Flow) -> tuple[str, ...]:
    chain = chain_of(scenario, flow)
    return chain.vnfs if chain else ()


def _receiver(flow: Flow, reply: bool) -> str:
    """The last machine that a switch hands its packets to."""
    end = flow.client if reply else flow.server
    return end.behind or end.name


def _arrived(flow: Flow, journey: Journey) -> bool:
    return _receiver(flow, journey.reply) in journey.machines


def _strays(scenario: Scenario, flow: Flow, seen: Observed) -> Iterator[str]:
    """Packets that went where they must not. One that was lost must have begun rightly."""
    vnfs, denied = _vnfs(scenario, flow), is_denied(scenario, flow)
    loses_mac = "NAT" in vnfs or TRACKER in vnfs
    may_skip_router = loses_mac or (vnfs and any(link.plain for link in scenario.links))
    if seen.client_shown and "NAT" in vnfs:
        yield "an ICMP error showed the server the address behind the NAT"
    if denied and seen.complete:
        yield "denied traffic was answered"
    for journey in seen.journeys:
        side, order = ("outside", vnfs[::-1]) if journey.reply else ("inside", vnfs)
        visits = [Stop(vnf, side) for vnf in order]
        receiver = _receiver(flow, journey.reply)
        ways = [["r", receiver]] if flow.routed else [[receiver]]
        if may_skip_router:
            ways.append([receiver])
        # Only the router finds a silent server, so an early request may meet it first, and again.
        silent = flow.server.silent or flow.version == 6  # announcing is for IPv4
        if flow.routed and silent and journey.stops[:1] == (Stop("r"),):
            ways += [] if journey.reply else [["r", "r", receiver]]
        if not _arrived(flow, journey):
            allowed = visits[: vnfs.index("FW") + 1] if denied else visits
            if journey.visits != allowed[: len(journey.visits)]:
                yield f"not its chain: {journey}"
            if not any(journey.machines == way[: len(journey.machines)] for way in ways):
                yield f"not its way: {journey}"
        elif denied:
            yield f"denied traffic arrived: {journey}"
        elif journey.visits != visits:
            yield f"not its chain: {journey}"
        elif journey.machines not in ways:
            yield f"not by way of {' > '.join(ways[0])}: {journey}"


def _loss(scenario: Scenario, flow: Flow, seen: Observed) -> str | None:
    if not seen.journeys:
        return "lost: the client sent nothing, so it found no next hop"
    if is_denied(scenario, flow):
        if any(Stop("FW", "inside") in journey.stops for journey in seen.journeys):
            return None
        return f"lost before the firewall: {seen.journeys[-1]}"
    if not seen.complete:
        lost = [journey for journey in seen.journeys if not _arrived(flow, journey)]
        last = (lost or seen.journeys)[-1]
        return f"incomplete, {len(lost)} of {len(seen.journeys)} lost: {last}, {last.size} bytes"
    full = {j.reply for j in seen.journeys if j.size == scenario.mtu and _arrived(flow, j)}
    return None if len(full) == 2 else "no full-size packet was seen to arrive each way"


def _can_lose(scenario: Scenario, fault: Fault, flow: Flow, seen: Observed) -> bool:
    vnfs = _vnfs(scenario, flow)
    match fault.cause:
        case "offload":
            return fault.subject in (flow.client.name, flow.server.name)
        case "mtu":  # small packets still pass
            return any(journey.reply and _arrived(flow, journey) for journey in seen.journeys)
        case "black-hole":
            return fault.subject in vnfs
        case "full-subnet":
            last = scenario.machines[_receiver(flow, reply=False)]
            return "NAT" in vnfs and str(last.legs[0].address.network) == fault.subject
        case "foreign-flow":
            return _meets_foreign_flow(scenario, flow)
    return False


def _trace_difference(flow: Flow, seen: Observed) -> str | None:
    if not isinstance(seen.trace, Trace):
        return seen.trace and f"trace was refused: {seen.trace}"
    requests = [journey for journey in seen.journeys if not journey.reply]
    furthest = max(
        requests, key=lambda j: (_arrived(flow, j), len(j.visits)), default=Journey(False, 0, ())
    )
    traced = [step.detail for step in seen.trace.steps if step.kind == "vnf"]
    crossed = [stop.name for stop in furthest.visits]
    if (seen.trace.delivered, traced) == (_arrived(flow, furthest), crossed):
        return None
    end = "delivered" if seen.trace.delivered else f"dropped ({seen.trace.reason})"
    return f"trace says {end} by [{' > '.join(traced)}], but {furthest}"
