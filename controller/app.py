"""The controller: its parts put together, behind the `Service` that the API uses."""

import contextlib
import functools
import gc
import sqlite3
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from ipaddress import ip_address
from typing import TypeVar

from controller.control.convergence import Engine
from controller.control.loop import Loop
from controller.control.requests import Changes
from controller.control.thread import Owner
from controller.discovery.topology import READ_BACK_SECONDS
from controller.intent.files import FileWatcher
from controller.openflow.server import OpenFlowServer
from controller.planning.consolidation import consolidate
from controller.planning.planner import CheckError, as_plan
from controller.rules.flows import Rule
from controller.rules.numbering import ExhaustedError
from controller.service import NotFoundError, RequestError, UnavailableError
from controller.settings import Settings
from controller.status import Outcome, PacketDescription, ProbeResult, Status, Trace
from controller.store.sqlite import Store
from controller.telemetry.tracing import Scene, Tracer
from controller.values.network import Address
from controller.vnf import open_runtime
from placement.definitions import Definitions
from placement.model import Plan, Problem
from placement.reader import Source, describes_network, read_sources

T = TypeVar("T")

_POLL_SECONDS = 0.02
_FIND_HOSTS_SECONDS = 1.5
_READ_RULES_SECONDS = 30.0
_PROBES = 5
_PROBES_PER_POLL = 5  # under the rate at which a switch passes them on to us
_PROBE_WAIT_SECONDS = 1.5


class Controller:
    """Implements `controller.service.Service`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._files = FileWatcher(settings.files)
        self._store = Store(settings.state_dir)
        self._engine = engine = Engine(self._store, open_runtime(settings), settings.nat_pool)
        engine.adopt(engine.propose(engine.current.intent.with_files(self._files.initial)))
        self._loop = Loop(engine)
        self._changes = Changes(engine, self._loop.reporter)
        self._owner = Owner(self._loop)
        self._server = OpenFlowServer(settings, self._owner.post)
        self._following = threading.Thread(
            target=self._files.follow, args=(self._reload, self._owner.stopping), daemon=True
        )

    def start(self) -> None:
        # Rules are many small tuples with no cycles, which the collector would keep rescanning.
        gc.set_threshold(50_000)
        # A frame is timed, and a barrier seen, only once its thread has the interpreter.
        sys.setswitchinterval(0.001)
        try:
            self._server.start()
        except Exception:
            self._store.close()
            raise
        self._owner.start()
        self._following.start()

    def stop(self) -> None:
        """The rules stay, and unless the settings say otherwise so do the instances."""
        self._owner.stop()
        self._server.stop()
        if self._settings.stop_instances_on_exit:
            self._engine.instances.runtime.ensure(())
        self._store.close()

    def healthy(self) -> bool:
        return self._owner.alive() and self._server.alive() and self._following.is_alive()

    def status(self) -> Status:
        framework = self._settings.framework
        return self._owner.call(lambda: self._loop.status(framework, self._files.last))

    def placement(self) -> tuple[Problem, Plan]:
        current = self._engine.current
        return as_plan(current.view, current.placed)

    def apply(
        self, sources: Sequence[Source], *, dry_run: bool = False, partial: bool = False
    ) -> Outcome:
        base, switches = (
            self._engine.current.intent.definitions,
            self._engine.current.view.dpids,
        )
        # Before any network is known, no name can be told from a mistyped one.
        known = switches.keys() if switches or base.nodes or describes_network(sources) else None
        new = read_sources(sources, base=base, live=True, known_nodes=known, trusted=False)
        self._find_hosts(new)
        return self._change(lambda: self._changes.push(new, dry_run=dry_run, partial=partial))

    def delete(self, names: Sequence[str], *, dry_run: bool = False) -> Outcome:
        return self._change(lambda: self._changes.delete(names, dry_run=dry_run))

    def consolidate(
        self,
        *,
        algorithm: str = "refine",
        time_limit: float = 2.0,
        move_stateful: bool = False,
        dry_run: bool = False,
    ) -> Outcome:
        seen, began = self._change(lambda: self._engine.current), time.perf_counter()
        embeddings = consolidate(seen, algorithm, time_limit, move_stateful=move_stateful)
        seconds = time.perf_counter() - began
        outcome = self._change(lambda: self._changes.move(seen, embeddings, dry_run=dry_run))
        return replace(outcome, solve_seconds=seconds)

    def trace_chain(self, name: str, *, reply: bool = False) -> Trace:
        return self._tracer().chain(name, reply=reply)

    def trace_packet(self, packet: PacketDescription) -> Trace:
        return self._tracer().packet(packet)

    def probe(self, names: Sequence[str] = ()) -> list[ProbeResult]:
        prober, current = self._loop.prober, self._engine.current
        chosen = list(dict.fromkeys(names or current.demands))
        for name in chosen:
            if name not in current.demands:
                raise NotFoundError(f"there is no chain named {name}")

        def results() -> list[ProbeResult]:
            return [self._loop.reporter.probe(name, current) for name in chosen]

        self._owner.call(lambda: prober.reset(chosen))
        turns = [name for _ in range(_PROBES) for name in chosen]
        size = min(_PROBES_PER_POLL, len(chosen)) or 1
        for start in range(0, len(turns), size):
            self._owner.call(functools.partial(prober.send, turns[start : start + size]))
            time.sleep(_POLL_SECONDS)
        self._wait(
            lambda: all(r.received >= min(r.sent, _PROBES) for r in results()), _PROBE_WAIT_SECONDS
        )
        return self._owner.call(results)

    def _reload(self, files: Definitions) -> None:
        self._change(lambda: self._changes.reload(files))

    def _change(self, function: Callable[[], T]) -> T:
        """Run a change once no switch is between connections."""

        def attempt() -> list[T]:
            return [] if self._engine.topology.awaiting_switches else [function()]

        deadline = time.monotonic() + READ_BACK_SECONDS
        try:
            while not (done := self._owner.call(attempt)):
                if time.monotonic() > deadline:
                    raise UnavailableError("switches keep disconnecting; try again")
                time.sleep(_POLL_SECONDS)
        except (CheckError, ExhaustedError, sqlite3.Error) as error:
            raise RequestError(f"nothing changed: {error}") from error
        return done[0]

    def _find_hosts(self, new: Definitions) -> None:
        """Give hosts that have not spoken yet a moment to answer for their addresses."""
        known = self._engine.current.view.host_switches
        missing: set[Address] = set()
        for end in {end for chain in new.chains.values() for end in (chain.source, chain.target)}:
            with contextlib.suppress(ValueError):
                if end not in known:
                    missing.add(ip_address(end))

        def found() -> bool:
            self._loop.explorer.seek(missing, self._engine.clock())
            return missing <= self._engine.topology.hosts.by_address.keys()

        if missing:
            self._wait(found, _FIND_HOSTS_SECONDS)

    def _wait(self, condition: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self._owner.call(condition) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _tracer(self) -> Tracer:
        scene, channels = self._owner.call(
            lambda: (Scene.of(self._engine), dict(self._engine.reconciler.channels))
        )

        def read_rules(dpid: int) -> Iterable[Rule] | None:
            with contextlib.suppress(KeyError, ConnectionError, TimeoutError):
                return channels[dpid].read_rules().result(_READ_RULES_SECONDS)
            return None

        return Tracer(scene, read_rules)
