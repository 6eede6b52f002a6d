"""The one road from any event to the switches: propose, start, store, install, drain."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from controller.control.draining import Draining
from controller.discovery.topology import Topology
from controller.intent.merging import Intent
from controller.memo import same
from controller.openflow.reconciler import Reconciler, StaleError, UnconfirmedError
from controller.planning.placing import Placed
from controller.planning.planner import Deployment, Proposer
from controller.rules.compiler import Compiler, Tables
from controller.rules.flows import Rule
from controller.rules.numbering import ExhaustedError, Name, Numbering
from controller.rules.routing import Router
from controller.rules.tags import NatPool
from controller.status import Timing
from controller.store.sqlite import Store
from controller.vnf.inventory import Instances
from controller.vnf.runtime import Runtime

log = logging.getLogger(__name__)

# Long enough for a request and its reply on the slowest chain that makes sense, and for queues.
DRAIN_SECONDS = 2.0


@dataclass(slots=True)
class Tally:
    admissions: int = 0
    rejections: Counter[str] = field(default_factory=Counter)
    timings: dict[str, Timing] = field(default_factory=dict)

    def timing(self, step: str) -> Timing:
        return self.timings.get(step, Timing())

    def add(self, step: str, seconds: float) -> None:
        before = self.timing(step)
        self.timings[step] = Timing(before.count + 1, before.total_seconds + seconds)


class Engine:
    """Owns the controller's state. One thread may use it."""

    def __init__(
        self,
        store: Store,
        runtime: Runtime,
        pool: NatPool,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        stored = store.load()
        self.pool = pool
        self.clock = clock
        self.topology = Topology()
        if "topology" in stored.notes:
            self.topology.restore(stored.notes["topology"], clock())
        self.numbering = Numbering(stored.numbers)
        self.proposer = Proposer(self.topology)
        self.instances = Instances(runtime, self.numbering, pool)
        if "leaving" in stored.notes:
            self.instances.restore_leaving(stored.notes["leaving"])
        self.reconciler = Reconciler()
        self.tally = Tally()
        self.tables = Tables()
        self.current = self.proposer.propose(stored.intent, stored.placed, None, ())
        with suppress(ExhaustedError):  # the NAT pool has shrunk; converging says for whom
            self.instances.hold(self.current)  # they serve until other rules are in
        self._confirmed: Deployment | None = None
        self._store = store
        self._router = Router()
        self._compiler = Compiler(self.numbering, pool)
        self._draining_names = Draining[Name]()
        self._dumped: tuple[int, dict[str, Any]] = -1, {}
        self._converged_version: int | None = None

    @property
    def converged(self) -> bool:
        return self._converged_version == self.topology.version

    @property
    def draining(self) -> bool:
        return self.reconciler.draining or self.instances.draining or bool(self._draining_names)

    @property
    def confirmed(self) -> Mapping[str, Placed]:
        """The placements whose rules every switch has confirmed."""
        return self._confirmed.placed if self._confirmed else {}

    def serves(self, name: str, deployment: Deployment) -> bool:
        """Whether the switches run this chain just as the deployment has it."""
        confirmed = self._confirmed
        if confirmed is None or name not in confirmed.placed:
            return False
        alike = same(confirmed.demands[name].definition, deployment.demands[name].definition)
        return alike and confirmed.placed[name] == deployment.placed.get(name)

    def invalidate(self) -> None:
        self._converged_version = None

    def propose(self, intent: Intent, start: Mapping[str, Placed] | None = None) -> Deployment:
        previous = self.current.placed if start is None else start
        return self.proposer.propose(intent, previous, self.current, self.instances.ports)

    def converge(
        self,
        intent: Intent | None = None,
        *,
        start: Mapping[str, Placed] | None = None,
        accept: Callable[[Deployment], bool] = lambda _: True,
    ) -> tuple[Deployment, bool]:
        """Make the network serve `intent`. Gives the last deployment, and whether it was taken.

        An instance that does not start or a rule that a switch refuses leads to another
        deployment without it. If `accept` turns one down, everything is put back as it was.
        """
        before, touched = self.current, False
        while True:
            deployment = self.propose(intent or before.intent, start or before.placed)
            self.tally.add("solve", deployment.solve_seconds)
            if not accept(deployment):
                self._count(before, deployment, admitted=False)
                self.proposer.rule_faults.forgive(
                    deployment.demands.keys() - before.obstacles.keys()
                )
                if touched:
                    self.converge(before.intent, start=before.placed)
                return deployment, False
            touched = True
            try:
                if not self._carry_out(deployment):
                    continue
            except StaleError:
                continue
            except ExhaustedError as error:
                if error.chain is None:
                    raise
                self.proposer.rule_faults.record(error.chain, str(error), self.clock())
                continue
            except UnconfirmedError as error:
                log.warning("%s; the change is stored, and goes on when the switch is back", error)
            self._count(before, deployment, admitted=True)
            return deployment, True

    def adopt(self, deployment: Deployment) -> None:
        """Store a deployment, and make it the one that later ones start from."""
        self._save(deployment)
        self.current = deployment
        self.invalidate()

    def maintain(self) -> None:
        """Notice what died or deserves another try, and remove what has drained."""
        now, proposer = self.clock(), self.proposer
        retry = proposer.instance_faults.expire(now) | proposer.rule_faults.expire(now)
        if retry or self.reconciler.retry_due(now) or self.instances.runtime.broken():
            self.invalidate()
        if self.converged:
            self.reconciler.sweep(now)
            names = self._draining_names.take_drained(now)
            if self.instances.sweep(now) or names:
                self.numbering.release(names)
                self._save(self.current)

    def _save(self, deployment: Deployment) -> None:
        if self._dumped[0] != self.topology.version:
            self._dumped = self.topology.version, self.topology.dump()
        changes = self.numbering.take_changes()
        notes = {"topology": self._dumped[1], "leaving": self.instances.dump_leaving()}
        self._store.save(deployment.intent, deployment.placed, changes, notes)

    def _carry_out(self, deployment: Deployment) -> bool:
        """False if it met a fault that a new deployment has to avoid."""
        self.invalidate()
        began = time.perf_counter()
        running = self._provide_instances(deployment)
        started = time.perf_counter()
        self.tally.add("instances", started - began)
        if not running:
            return False

        fabric = deployment.view.fabric
        chains = self._router.steer(
            deployment, self.instances.ports, self._compiler.transport(fabric)
        )
        tables = self._compiler.compile(fabric, chains)
        self.adopt(deployment)
        if self._blame(self.reconciler.prepare(tables.rules, self.clock()), deployment, tables):
            return False
        if self._blame(self.reconciler.switch_over(self.clock()), deployment, tables):
            return False
        self.tally.add("install", time.perf_counter() - started)

        deadline = self.clock() + DRAIN_SECONDS
        self.reconciler.drain(deadline)
        self.instances.drain(deadline, self.proposer.instance_faults.causes.keys())
        names = self.numbering.names  # those in use are among them, so equal counts leave none
        self._draining_names.update(
            names - tables.names if len(names) > len(tables.names) else (), deadline
        )
        self.tables, self._confirmed = tables, deployment
        self._converged_version = self.topology.version
        return True

    def _provide_instances(self, deployment: Deployment) -> bool:
        """False if one that it needs failed, or one that it avoids has recovered."""
        faults = self.proposer.instance_faults
        failures = self.instances.provide(deployment, self.topology)
        recovered = faults.causes.keys() & self.instances.ports.keys() - failures.keys()
        faults.lift(recovered)
        needed = [instance for instance in failures if instance in deployment.costs.instances]
        for instance in needed:
            log.error("%s on %s does not run: %s", *instance, failures[instance])
            faults.record(instance, failures[instance], self.clock())
        return not needed and not recovered

    def _blame(self, refusals: Mapping[Rule, str], deployment: Deployment, tables: Tables) -> bool:
        """Fail the chains that may need a refused rule; True if there are any.

        A rule that belongs to no chain stops the new chains that cross its switch.
        """
        if not refusals:
            return False
        names = deployment.view.names
        shared = frozenset(refusals).difference(*(chain.rules for chain in tables.chains.values()))
        blamed = False
        for name, placed in deployment.placed.items():
            needed = tables.chains[name].rules & refusals.keys()
            if not needed and not self.serves(name, deployment):
                needed = frozenset(r for r in shared if names[r.dpid] in placed.embedding.path)
            if rule := next(iter(needed), None):
                cause = f"switch {names[rule.dpid]} refused a rule: {refusals[rule]}"
                self.proposer.rule_faults.record(name, cause, self.clock())
                blamed = True
        return blamed

    def _count(self, before: Deployment, after: Deployment, *, admitted: bool) -> None:
        if admitted:
            self.tally.admissions += len(after.placed.keys() - before.placed.keys())
        for name, obstacle in after.obstacles.items():
            old = before.obstacles.get(name)
            if obstacle.state != "waiting" and (old is None or old.kind != obstacle.kind):
                self.tally.rejections[obstacle.kind] += 1
                if admitted:
                    log.warning("chain %s is %s: %s", name, obstacle.state, obstacle.reason)
