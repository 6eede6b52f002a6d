"""The controller: its parts put together, behind the `Service` that the API uses."""

import contextlib
import functools
import gc
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from ipaddress import ip_address
from typing import NamedTuple, Protocol

from controller.control import edits
from controller.control.consolidating import Consolidator
from controller.control.loop import Environment, Loop
from controller.control.threads import LoopThread, Worker
from controller.courtesy import right_of_way
from controller.intent.files import FileWatcher
from controller.openflow.events import Event
from controller.openflow.server import OpenFlowServer
from controller.planning.consolidation import appraise, consolidate, repack
from controller.rules.interpreter import Pipeline
from controller.service import NotFoundError, RequestError, UnavailableError
from controller.settings import Settings
from controller.status import AgentStatus, Outcome, PacketDescription, ProbeResult, Status, Trace
from controller.store.sqlite import SqliteStore
from controller.store.tables import TableStore
from controller.telemetry.outcomes import Result, describe
from controller.telemetry.reporting import Reporter, probe_result
from controller.telemetry.tracing import Tracer
from controller.telemetry.vetting import vet
from controller.values.network import Address
from controller.vnf import open_runtime
from controller.vnf.port_watch import PortWatch
from controller.vnf.runtime import Runtime
from controller.vnf.supervisor import Supervisor
from placement.definitions import Definitions, gateway_address
from placement.model import NANOCORES_PER_CORE, Plan, Problem
from placement.reader import Source, describes_network, read_sources

# Rules are many small tuples with no cycles, which the collector would keep rescanning.
GC_THRESHOLD = 50_000

_POLL_SECONDS = 0.02
_FIND_HOSTS_SECONDS = 1.5
_READ_RULES_SECONDS = 30.0
_STOP_SOLVER_SECONDS = 1.0
_PROBES = 5
_PROBES_PER_POLL = 5  # under the rate at which a switch passes them on to us
_PROBE_WAIT_SECONDS = 1.5


class Switches(Protocol):
    """The controller's way to the switches. `OpenFlowServer` says what each method does."""

    def start(self) -> None: ...
    def stop(self) -> None: ...
    def alive(self) -> bool: ...
    def addresses(self) -> tuple[str, ...]: ...


class Backing(NamedTuple):
    """What a controller runs on. `switches` takes the function that their events go to.

    In a takeover the stored files stay in force, and the controller's own are read as an edit is:
    nobody is there to mean it if they would take a chain down.
    """

    store: TableStore
    runtime: Runtime
    switches: Callable[[Callable[[Event], None]], Switches]
    ports: PortWatch | None = None
    is_takeover: bool = False
    listened_seconds: float = 0.0

    @classmethod
    def local(cls, settings: Settings) -> "Backing":
        """One machine: SQLite, its own instances, and switches with no other controller."""
        store = SqliteStore(settings.state_dir)
        switches = functools.partial(OpenFlowServer, settings)
        return cls(store, open_runtime(settings), switches, PortWatch(settings.state_dir))


class Controller:
    """Implements `controller.service.Service`, whose methods say what each does.

    They run in the callers' threads. Reading takes the loop's latest snapshot, and only a
    change or a probe queues for the loop.
    """

    def __init__(self, settings: Settings, backing: Backing | None = None) -> None:
        self._settings = settings
        is_takeover = backing is not None and backing.is_takeover
        self._files = FileWatcher(settings.files, unread=is_takeover)
        files = None if is_takeover else self._files.read()
        backing = backing or Backing.local(settings)
        self._store, self._ports = backing.store, backing.ports
        self._thread = thread = LoopThread()
        self._supervisor = Supervisor(backing.runtime, thread.post, self._ports)
        self._workers = planning, spare, saving = (
            Worker("planner"),
            Worker("spare"),
            Worker("store"),
        )
        environment = Environment(
            self._store, self._supervisor, planning, spare, saving, thread.wake, time.monotonic
        )
        try:
            self._loop = Loop(
                environment,
                files,
                settings.nat_pool,
                may_borrow=settings.may_borrow,
                algorithm=settings.algorithm,
                bfd=settings.bfd,
                listened_seconds=backing.listened_seconds,
            )
        except BaseException:
            self._close_store()
            raise
        self._reporter = Reporter(settings.framework)
        self._server = backing.switches(thread.post)
        self._following = threading.Thread(
            target=self._files.follow, args=(self._reload, thread.stopping), daemon=True
        )
        self._consolidator = Consolidator(
            lambda: self._loop.snapshot,
            functools.partial(appraise, stopping=thread.stopping),
            self._request,
            time.monotonic,
            repack=functools.partial(repack, stopping=thread.stopping),
            moves_any=settings.algorithm == "refine",
        )
        self._consolidating = threading.Thread(
            target=self._consolidator.run, args=(thread.stopping,), daemon=True
        )

    def start(self) -> None:
        """Listen for switches, and start every thread."""
        gc.set_threshold(GC_THRESHOLD)
        # A frame is timed, and a barrier seen, only once its thread has the interpreter.
        sys.setswitchinterval(0.001)
        try:
            self._server.start()
        except Exception:
            self._close_store()
            raise
        self._supervisor.start()
        if self._ports:
            self._ports.start()
        self._thread.start(self._loop)
        self._following.start()
        self._consolidating.start()

    def stop(self) -> None:
        """Stop every thread. The rules stay, and so do the instances unless set otherwise."""
        self._thread.stop()
        self._server.stop()
        if self._consolidating.is_alive():
            self._consolidating.join(_STOP_SOLVER_SECONDS)
        if self._ports:
            self._ports.stop(undo_bfd=self._settings.stop_instances_on_exit)
        self._supervisor.stop(remove_instances=self._settings.stop_instances_on_exit)
        self._close_store()

    def running(self) -> bool:
        """Whether every thread is still there. A loop that has stalled may yet go on."""
        parts = self._thread, self._server, self._supervisor
        return all(part.alive() for part in parts) and self._following.is_alive()

    def healthy(self) -> bool:
        return self.running() and not self._thread.stalled()

    def ready(self) -> bool:
        return self._loop.snapshot.ready

    def status(self) -> Status:
        snapshot, settings = self._loop.snapshot, self._settings
        status = self._reporter.status(snapshot, self._files.last, self._server.addresses())
        needed = self._consolidator.nodes_needed(snapshot.deployment)
        return replace(
            status,
            algorithm=settings.algorithm,
            nodes_needed=needed,
            emulates_costs=settings.emulate_costs,
        )

    def agents(self) -> tuple[AgentStatus, ...]:
        """The servers' agents, but for those that were lost with every switch of theirs."""
        snapshot = self._loop.snapshot
        names = snapshot.deployment.view.names
        return tuple(
            AgentStatus(agent.name, not agent.trouble, agent.nanocores / NANOCORES_PER_CORE, nodes)
            for agent in snapshot.agents
            if (nodes := tuple(names[d] for d in agent.dpids if d in names)) or not agent.trouble
        )

    def placement(self) -> tuple[Problem, Plan]:
        return self._loop.snapshot.deployment.as_plan()

    @right_of_way()
    def apply(
        self, sources: Sequence[Source], *, dry_run: bool = False, partial: bool = False
    ) -> Outcome:
        current = self._loop.snapshot.deployment
        base, switches = current.intent.definitions, current.view.dpids
        # Before any network is known, no name can be told from a mistyped one.
        known = switches.keys() if switches or base.nodes or describes_network(sources) else None
        new = read_sources(sources, base=base, live=True, known_nodes=known, trusted=False)
        self._find_hosts(new)
        return self._change(edits.push(new, dry_run=dry_run, partial=partial))

    @right_of_way()
    def delete(self, names: Sequence[str], *, dry_run: bool = False) -> Outcome:
        return self._change(edits.delete(names, dry_run=dry_run))

    def consolidate(
        self,
        *,
        algorithm: str = "refine",
        time_limit: float = 2.0,
        move_stateful: bool = False,
        dry_run: bool = False,
    ) -> Outcome:
        if (agent := self._loop.snapshot.lost_agent) and not dry_run:
            raise UnavailableError(f"nothing changed: {agent.trouble}, so moves would lose state")
        seen, began = self._loop.snapshot.deployment, time.perf_counter()
        embeddings = consolidate(seen, algorithm, time_limit, move_stateful=move_stateful)
        seconds = time.perf_counter() - began
        outcome = self._change(edits.move(seen, embeddings, dry_run=dry_run))
        return replace(outcome, solve_seconds=seconds)

    def trace_chain(self, name: str, *, reply: bool = False) -> Trace:
        return self._tracer().chain(name, reply=reply)

    def trace_packet(self, packet: PacketDescription) -> Trace:
        return self._tracer().packet(packet)

    def probe(self, names: Sequence[str] = ()) -> list[ProbeResult]:
        prober, defined = self._loop.prober, self._loop.snapshot.deployment.intent.chains
        chosen = list(dict.fromkeys(names or defined))
        for name in chosen:
            if name not in defined:
                raise NotFoundError(f"there is no chain named {name}")

        def results() -> list[ProbeResult]:
            snapshot = replace(self._loop.snapshot, measurements=prober.measurements)
            return [probe_result(snapshot, n) for n in chosen if n in snapshot.deployment.chains]

        turns = [name for _ in range(_PROBES) for name in chosen]
        size = min(_PROBES_PER_POLL, len(chosen)) or 1
        self._thread.call(lambda: prober.begin_run(chosen))
        try:
            for start in range(0, len(turns), size):
                self._thread.call(functools.partial(prober.send, turns[start : start + size]))
                time.sleep(_POLL_SECONDS)
            waits = max((r.emulated_ms or 0 for r in results()), default=0) / 1000
            patience = _PROBE_WAIT_SECONDS + min(waits, _PROBE_WAIT_SECONDS)
            _wait(lambda: all(r.received >= min(r.sent, _PROBES) for r in results()), patience)
            return results()
        finally:
            self._thread.call(prober.end_run)

    def _reload(self, files: Definitions) -> None:
        result = self._request(edits.reload(files))
        if not result.applied:
            name, obstacle = next(
                iter(edits.lost_chains(result.earlier.deployment, result.after).items())
            )
            raise RequestError(f"chain {name} would go down: {obstacle.reason}")

    def _change(self, edit: edits.Edit) -> Outcome:
        def probe(names: Sequence[str]) -> None:
            self._thread.call(lambda: self._loop.prober.send(names))

        result = vet(self._request(edit), lambda: self._loop.snapshot, probe)
        return describe(result, self._supervisor.connections)

    def _request(self, edit: edits.Edit) -> Result:
        return self._thread.wait_for(self._thread.call(lambda: self._loop.requests.submit(edit)))

    def _find_hosts(self, new: Definitions) -> None:
        """Give hosts that have not spoken yet a moment to answer for their addresses."""
        known = self._loop.snapshot.deployment.view.hosts
        missing: set[Address] = set()
        for end in {end for chain in new.chains.values() for end in (chain.source, chain.target)}:
            with contextlib.suppress(ValueError):
                if (address := gateway_address(end) or end) not in known:
                    missing.add(ip_address(address))
        if missing:
            _wait(lambda: self._thread.call(lambda: self._loop.seek(missing)), _FIND_HOSTS_SECONDS)

    def _tracer(self) -> Tracer:
        snapshot = self._loop.snapshot

        @functools.cache
        def read_pipeline(dpid: int) -> Pipeline | None:
            with contextlib.suppress(KeyError, ConnectionError, TimeoutError):
                return Pipeline(snapshot.channels[dpid].read_rules().result(_READ_RULES_SECONDS))
            return None

        return Tracer(snapshot, read_pipeline)

    def _close_store(self) -> None:
        planning, spare, saving = self._workers
        planning.shutdown(wait=False)
        spare.shutdown(wait=False)
        saving.submit(self._store.close)  # after the save that may be under way
        saving.shutdown()


def _wait(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
