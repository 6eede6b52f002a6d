"""Runs one seed, from nothing to a verdict."""

import asyncio
import json
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

from chainloom.lab.errors import LabError
from controller.service import RequestError
from controller.status import PacketDescription, Status, Trace
from mininet_tests.generated import questions
from mininet_tests.generated.building import Network
from mininet_tests.generated.flows import fill, send
from mininet_tests.generated.judging import Evidence, Observed, UnderLoad, Verdict, is_denied, judge
from mininet_tests.generated.observing import Observer
from mininet_tests.generated.scenario import Flow, Load, Scenario
from placement.reader import DefinitionError

_POLL_SECONDS = 0.1
_SETTLING_SECONDS = 20
_TRAFFIC_SECONDS = 12
_REPORTING_SECONDS = 40  # a fault that shows only in counters takes several readings
_EXCUSED_SECONDS = 1.5  # how long a flow is tried even though a reported fault would excuse it
_LOAD_SECONDS = 8


def run(scenario: Scenario, keep: Path) -> Verdict:
    """On failure, `keep` gets the controller's log, its last status and all that was observed."""
    with ExitStack() as stack:
        trial = _Trial(scenario, Network(scenario, stack))
        try:
            verdict = trial.run()
        except (LabError, RequestError, DefinitionError) as error:
            verdict = Verdict(wrong=[" ".join(str(error).split())])
        if verdict.failures:
            trial.save(keep, verdict)
        return verdict


class _Trial:
    def __init__(self, scenario: Scenario, network: Network) -> None:
        self._scenario, self._network = scenario, network
        self._evidence = Evidence({flow: Observed() for flow in scenario.flows})
        self._last: Status | None = None
        faults = tuple(fault for fault in scenario.faults if fault.cause != "load")
        self._unloaded = replace(scenario, faults=faults)  # as it is until its links are filled

    def run(self) -> Verdict:
        scenario, network = self._scenario, self._network
        evidence = self._evidence
        evidence.control = questions.ask_plain_switches(scenario)
        network.start()
        self._client = network.controller.client()
        self._await(self._undiscovered)
        for machine in scenario.machines.values():
            if not machine.silent:
                network.announce(machine)
        if scenario.compared_first:
            evidence.with_no_chain = questions.ask(network, scenario, evidence.control)
            network.forget_paths()
        self._client.apply_text(scenario.pushed(), partial=True)
        self._await_chains()
        if answers := questions.ask_through_chains(network, scenario):
            evidence.with_chains = answers
            self._await_chains()  # one may be following an address
        if scenario.foreign_flow_to:
            network.add_foreign_flows(scenario.foreign_flow_to)
        with Observer(scenario, network) as observer:
            asyncio.run(self._send(observer))
            for flow, seen in evidence.flows.items():
                seen.trace = None if flow.client.behind else self._trace(flow)
            self._judge(observer)
        if scenario.load:
            asyncio.run(self._fill_links(scenario.load))
        if not scenario.compared_first and not judge(scenario, evidence).failures:
            self._compare_without_chains()
        return judge(scenario, evidence)

    def save(self, folder: Path, verdict: Verdict) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        if self._network.controller.log.exists():
            (folder / "controller.log").write_bytes(self._network.controller.log.read_bytes())
        if self._last:
            (folder / "status.json").write_text(json.dumps(asdict(self._last), indent=1))
        lines = [*verdict.failures, "", self._scenario.describe()]
        lines += ["", "on plain switches:"]
        lines += [f"  {text}: {answer}" for text, answer in sorted(self._evidence.control.items())]
        for flow, seen in self._evidence.flows.items():
            lines += ["", f"{flow}: complete={seen.complete}", f"  {seen.trace}"]
            lines += [f"  {journey}, {journey.size} bytes" for journey in seen.journeys]
        (folder / "report.txt").write_text("\n".join(lines) + "\n")

    def _status(self) -> Status:
        self._network.controller.check()
        self._last = self._client.status()
        self._evidence.standing = self._last.problems
        self._evidence.problems.update(self._last.problems)
        return self._last

    def _await(self, lacking: Callable[[Status], list[str]]) -> None:
        deadline = time.monotonic() + _SETTLING_SECONDS
        while lacks := lacking(self._status()):
            if time.monotonic() > deadline:
                raise LabError(f"after {_SETTLING_SECONDS} s, {'; '.join(lacks)}")
            time.sleep(_POLL_SECONDS)

    def _await_chains(self) -> None:
        self._await(self._unserved)
        # The datapath's cache follows the rules some milliseconds late.
        self._network.sandbox.run("ovs-appctl", "revalidator/purge")

    def _compare_without_chains(self) -> None:
        """Take chains and foreign flows away, and ask what plain switches were asked."""
        scenario, network, evidence = self._scenario, self._network, self._evidence
        reported = evidence.standing  # a fault's problem may go with the chains
        if scenario.foreign_flow_to:
            network.remove_foreign_flows(scenario.foreign_flow_to)
        self._client.delete([chain.name for chain in scenario.chains])
        self._await_chains()
        network.forget_paths()
        evidence.with_no_chain = questions.ask(network, scenario, evidence.control)
        self._status()
        evidence.standing = reported

    def _undiscovered(self, status: Status) -> list[str]:
        found = {(link.source, link.target) for link in status.links if link.up}
        in_ring = self._scenario.shape == "ring"  # where a plain switch is blocked, and reported
        return [
            f"no link is found between {link.one} and {link.other}"
            for link in self._scenario.links
            if not {(link.one, link.other), (link.other, link.one)} <= found
            and not (in_ring and link.plain)
        ] + ["the controller is not settled"] * (not status.settled)

    def _unserved(self, status: Status) -> list[str]:
        """A chain that is down is left to the judge, who knows whether a fault explains it."""
        return [
            f"chain {chain.name} is {chain.state}: {chain.reason}"
            for chain in status.chains
            if chain.state in ("waiting", "installing")
        ] + ["the controller is not ready"] * (not status.ready)

    async def _send(self, observer: Observer) -> None:
        """Run all flows at once, until nothing is missing that more time could bring."""
        scenario, started = self._scenario, time.monotonic()
        tasks = {flow: asyncio.create_task(self._complete(flow)) for flow in scenario.flows}
        allowed = [task for flow, task in tasks.items() if not is_denied(scenario, flow)]
        observer.broadcast(scenario.flows[0].client)
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            elapsed = time.monotonic() - started
            if elapsed < _EXCUSED_SECONDS and not all(task.done() for task in allowed):
                continue
            verdict = await asyncio.to_thread(self._judge, observer)
            unreported = {fault.kind for fault in self._unloaded.faults} - verdict.needed
            patience = _REPORTING_SECONDS if unreported and not verdict.wrong else _TRAFFIC_SECONDS
            if not verdict.missing or elapsed > patience:
                break
            await asyncio.sleep(2 * _POLL_SECONDS)
        for task in tasks.values():
            if task.done():
                task.result()  # raises a mistake of the harness

    async def _fill_links(self, load: Load) -> None:
        """Watch the chains under load, for longer if congestion has yet to be reported."""
        seen = self._evidence.under_load = UnderLoad(self._status().links)
        self._network.limit_links(load.mbps)

        def count(size: int) -> None:
            seen.arrived_bytes += size

        started, sending = time.monotonic(), asyncio.create_task(fill(self._network, load, count))
        while seen.seconds < _REPORTING_SECONDS and not sending.done():
            await asyncio.sleep(2 * _POLL_SECONDS)
            status = await asyncio.to_thread(self._status)
            seen.seconds = time.monotonic() - started
            seen.chains += status.chains
            seen.links += status.links
            if seen.seconds > _LOAD_SECONDS:
                verdict = await asyncio.to_thread(judge, self._scenario, self._evidence)
                if verdict.wrong or not verdict.missing:
                    return
        if sending.done():
            seen.error = repr(sending.exception())

    async def _complete(self, flow: Flow) -> None:
        try:
            await send(self._network, flow, self._scenario.mtu)
        except OSError:
            return  # such as an unreachable host; the judge sees a flow that is not complete
        self._evidence.flows[flow].complete = True

    def _trace(self, flow: Flow) -> Trace | str:
        ends = flow.client.address(flow.version), flow.server.address(flow.version)
        try:
            packet = PacketDescription(*ends, flow.protocol, flow.client_port, flow.port)
            return self._client.trace_packet(packet)
        except RequestError as error:
            return str(error)

    def _judge(self, observer: Observer) -> Verdict:
        self._status()
        for flow, journeys in observer.journeys().items():
            seen = self._evidence.flows[flow]
            seen.journeys = journeys
            seen.client_shown = bool(flow.client.behind) and observer.shows_client(flow)
        self._evidence.broadcast_copies = observer.broadcast_copies()
        return judge(self._unloaded, self._evidence)
