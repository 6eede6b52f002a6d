"""Carries out requests one after another: plan, start instances, store, install, answer.

A request is a generator that yields wherever it has to wait, so the loop goes on meanwhile.
Until it is stored it has touched no rule and no running instance, so a refusal leaves no trace.
"""

import logging
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import TypeVar

from controller.control.convergence import Convergence, InstanceFailures, Transaction
from controller.control.edits import Edit, lost_chains
from controller.control.installation import Installation
from controller.control.saving import Saver
from controller.control.solving import Solver
from controller.discovery.topology import Topology
from controller.planning.deployment import Deployment
from controller.planning.planner import CheckError
from controller.service import RequestError, UnavailableError
from controller.store.state import StoreError
from controller.telemetry.outcomes import Result
from controller.telemetry.reporting import is_in_force
from controller.telemetry.snapshot import Snapshot
from controller.telemetry.tally import Tally, Work
from controller.values.instances import InstanceId, InstanceSpec
from controller.vnf.inventory import declared_port_fault, specs_of

log = logging.getLogger(__name__)

T = TypeVar("T")
Steps = Generator[None, None, T]

# After this, a request that waits for a late switch no longer keeps others waiting.
_TURN_SECONDS = 1.0


@dataclass(frozen=True, slots=True)
class Means:
    """The parts of the loop that a request works with."""

    convergence: Convergence
    installation: Installation
    solver: Solver
    saver: Saver
    topology: Topology
    tally: Tally
    snapshot: Callable[[], Snapshot]
    clock: Callable[[], float]


class Requests:
    """The queue of requests."""

    def __init__(self, means: Means, wake: Callable[[], None]) -> None:
        self._means, self._wake = means, wake
        self._queue: deque[tuple[Edit, Future[Result]]] = deque()
        self._running: dict[_Request, Future[Result]] = {}

    @property
    def idle(self) -> bool:
        """Whether no request is waiting or under way."""
        return not (self._queue or self._running)

    def submit(self, edit: Edit, answer: Future[Result]) -> None:
        """Have an edit carried out when its turn comes."""
        self._queue.append((edit, answer))

    def advance(self) -> None:
        """Take each request as far as it can go without waiting."""
        while self._queue and self._means.saver.stalled:
            cause = f"nothing changed: {self._means.saver.failure}"
            self._queue.popleft()[1].set_exception(UnavailableError(cause))
        if self._queue and all(request.give_way() for request in self._running):
            edit, answer = self._queue.popleft()
            self._running[_Request(edit, self._means)] = answer
        for request in list(self._running):
            try:
                next(request.steps)
                continue
            except StopIteration as end:
                self._running.pop(request).set_result(end.value)
            except Exception as error:
                self._running.pop(request).set_exception(error)
            self._wake()


class _Request:
    def __init__(self, edit: Edit, means: Means) -> None:
        self.steps = self._carry_out()
        self._edit, self._means = edit, means
        self._convergence, self._inventory = means.convergence, means.installation.inventory
        self._transaction: Transaction | None = None
        self._installing_since: float | None = None
        self._gave_way = False
        self._seconds = {"solve": 0.0, "instances": 0.0, "install": 0.0}

    def give_way(self) -> bool:
        """Let the next request start, if this one only waits for a switch that is late."""
        now, since = self._means.clock(), self._installing_since
        if since is not None and now > since + _TURN_SECONDS and self._transaction:
            late = self._means.installation.reconciler.has_late_switch(now)
            if late and not self._convergence.undecided and not self._transaction.refused:
                self._convergence.end(self._transaction)
                self._gave_way = True
        return self._gave_way

    def _carry_out(self) -> Steps[Result]:
        means, edit, convergence = self._means, self._edit, self._convergence
        failures: dict[InstanceId, str] = {}
        try:
            while True:
                earlier, candidate = yield from self._plan(failures)
                if edit.dry_run or self._objects(earlier.deployment, earlier.deployment, candidate):
                    return self._result(earlier, candidate, applied=False)
                if not (failed := (yield from self._start_instances(candidate))):
                    break
                failures |= failed
            yield from means.saver.save_ahead(candidate, means.clock)
            transaction = yield from self._install(earlier.deployment, candidate, failures)
        except StoreError as error:
            raise UnavailableError(f"nothing changed: {error}") from error
        except CheckError as error:
            raise RequestError(f"nothing changed: {error}") from error
        finally:
            if not self._gave_way:
                self._inventory.stage({}, means.clock())
            if self._transaction:
                convergence.end(self._transaction)
        yield from means.saver.catch_up(convergence.to_be_stored, means.clock())
        after = transaction.refused or means.snapshot().deployment
        return self._result(earlier, after, applied=transaction.refused is None)

    def _plan(self, failures: InstanceFailures) -> Steps[tuple[Snapshot, Deployment]]:
        """Gives the state that was planned from, and the deployment that the edit leads to."""
        means, convergence = self._means, self._convergence
        repair = convergence.round
        while (
            not convergence.started
            or convergence.changing_hands
            or (repair and convergence.round is repair)
        ):
            yield
        earlier = means.snapshot()
        intent, start = self._edit.make(earlier.deployment)
        situation = convergence.situation_for(intent, failures)
        planning = means.solver.plan(situation, earlier.deployment, start, means.clock())
        while not planning.done():
            yield
        self._spend("solve", planning.result().solve_seconds)
        return earlier, planning.result()

    def _start_instances(self, candidate: Deployment) -> Steps[dict[InstanceId, str]]:
        """Start what the candidate needs beside what runs, and give the cause of each failure."""
        means, inventory, began = self._means, self._inventory, self._means.clock()
        failures, staged = {}, dict[InstanceId, InstanceSpec]()
        for instance, spec in specs_of(candidate).items():
            if fault := declared_port_fault(spec, means.topology):
                failures[instance] = fault
            elif instance not in inventory.needed:
                staged[instance] = spec
            elif _must_be_rebuilt(inventory.specs[instance], spec):
                trial = InstanceId(instance.vnf, f"{instance.node} (trial)")
                staged[instance] = replace(spec, id=trial)
        if failures or not staged:
            return failures
        inventory.stage({spec.id: spec for spec in staged.values()}, began)
        yield
        while not all(
            s.id in inventory.ports or s.id in inventory.failures for s in staged.values()
        ):
            yield
        self._spend("instances", means.clock() - began)
        failures = {
            i: inventory.failures[s.id] for i, s in staged.items() if s.id in inventory.failures
        }
        for instance, cause in failures.items():
            log.error("%s on %s does not run: %s", *instance, cause)
        return failures

    def _install(
        self, before: Deployment, candidate: Deployment, failures: InstanceFailures
    ) -> Steps[Transaction]:
        """Put the candidate in force, and wait until it is confirmed, or undone and confirmed."""
        means, convergence, began = self._means, self._convergence, self._means.clock()

        def objects(current: Deployment, proposed: Deployment, adopted: bool) -> bool:
            return self._objects(before, current, proposed, adopted=adopted)

        self._transaction = transaction = Transaction(before, candidate, objects)
        convergence.begin(transaction, failures, began)
        touched = [*self._edit.asked, *candidate.chains.differences(before.chains)]
        plans = filter(None, map(before.chains.get, touched))
        ends = {end.dpid for plan in plans for end in (plan.demand.source, plan.demand.target)}
        self._installing_since, seen, waiting = began, None, touched
        while True:
            yield
            snapshot, installation = means.snapshot(), means.installation
            if convergence.undecided or snapshot.deployment is not convergence.deployment:
                continue
            if snapshot.deployment is not seen:
                seen, waiting = snapshot.deployment, list(touched)
            while waiting and is_in_force(snapshot, waiting[-1]):
                waiting.pop()
            redefining = (
                candidate.intent.shared is not before.intent.shared and self._inventory.starting
            )
            if not (waiting or redefining) and installation.has_delivered(ends, means.clock()):
                break
            if installation.stuck and convergence.steady:
                break
        self._installing_since = None
        self._spend("install", means.clock() - began)
        if transaction.error:
            raise transaction.error
        return transaction

    def _objects(
        self,
        before: Deployment,
        current: Deployment,
        proposed: Deployment,
        *,
        adopted: bool = False,
    ) -> bool:
        """Once in force, a request answers only for the failures that it may have caused."""
        if self._edit.needs_asked and self._edit.lacks_asked(proposed):
            return True
        lost = lost_chains(before, proposed) if self._edit.spares_running else {}
        return any(
            current.placement_of(name) and (not adopted or why.kind in ("instance", "openflow"))
            for name, why in lost.items()
        )

    def _result(self, earlier: Snapshot, after: Deployment, *, applied: bool) -> Result:
        edit, before, snapshot = self._edit, earlier.deployment, self._means.snapshot()
        ok = not (edit.lacks_asked(after) or lost_chains(before, after))
        if applied:
            touched = (*edit.asked, *after.chains.differences(before.chains))
            ok = ok and all(is_in_force(snapshot, name) for name in touched)
        elif not edit.dry_run:
            self._means.tally.count_refused(before, after)
        solve, instances, install = self._seconds.values()
        return Result(
            ok, applied, edit.asked, earlier, after, snapshot, (solve, instances, install)
        )

    def _spend(self, work: Work, seconds: float) -> None:
        self._seconds[work] += seconds
        self._means.tally.spend(work, seconds)


def _must_be_rebuilt(running: InstanceSpec, wanted: InstanceSpec) -> bool:
    """Whether an instance must stop to become another, which is then first tried beside it."""
    old, new = (
        (each.kind, each.command, each.directory, bool(each.instances))
        for each in (running.definition, wanted.definition)
    )
    return old != new and not wanted.definition.instances
