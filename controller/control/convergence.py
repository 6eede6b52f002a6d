"""The deployment in force, and the rounds of planning that keep it true to the network.

A dead link, a new host, a failed instance and a restart are all the same thing here: the
situation differs from the one that the deployment was planned for, so another round is due.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

from controller.backoff import Backoff
from controller.control.solving import Solver, Start
from controller.discovery.topology import Topology
from controller.intent.merging import Intent
from controller.planning.deployment import Deployment, Situation
from controller.planning.faults import Faults
from controller.values.chains import Placed
from controller.values.instances import InstanceId
from controller.vnf.inventory import Inventory

log = logging.getLogger(__name__)

InstanceFailures = Mapping[InstanceId, str]


@dataclass(slots=True)
class Transaction:
    """A request's deployment, `after`, which was planned from `before` and is stored.

    Until it ends, a deployment that the request `vetoes` is not adopted. It becomes
    `refused`, and the request is undone.
    """

    before: Deployment
    after: Deployment
    vetoes: Callable[[Deployment, Deployment, bool], bool]  # in force, proposed, adopted
    adopted: bool = False
    refused: Deployment | None = None
    error: Exception | None = None


class _Handover(NamedTuple):
    """The next round starts from `target`, and keeps what repairs have done since `origin`."""

    target: Deployment
    origin: Deployment


class _Round(NamedTuple):
    result: Future[Deployment]
    handover: _Handover | None


class Convergence:
    """Decides what should be. `adopt` is told of each new deployment, and whether it is a repair.

    `failure` says why the last round gave none, if so.
    """

    def __init__(
        self,
        deployment: Deployment,
        topology: Topology,
        inventory: Inventory,
        solver: Solver,
        adopt: Callable[[Deployment, Deployment, bool], None],
    ) -> None:
        self.deployment = deployment
        self.started = False
        self.failure: str | None = None
        self.round: _Round | None = None
        self.instance_faults, self.chain_faults = Faults[InstanceId](), Faults[str]()
        self._topology, self._inventory, self._solver = topology, inventory, solver
        self._adopt = adopt
        self._transaction: Transaction | None = None
        self._handover: _Handover | None = None
        self._retry = Backoff(first_seconds=0.5, calm_seconds=10.0)

    @property
    def handing_over(self) -> bool:
        """Whether a request's deployment is about to come into force, or to be undone."""
        return self._handover is not None

    @property
    def undecided(self) -> bool:
        """Whether a chain has failed that the deployment still serves, or a request is undone."""
        failed, planned = self.chain_faults.causes, self.deployment.situation.failed_chains
        return self.handing_over or (failed is not planned and not failed.keys() <= planned.keys())

    @property
    def steady(self) -> bool:
        """Whether the deployment is the one for the situation as it is."""
        current = self._situation(self.deployment.intent).is_like(self.deployment.situation)
        return self.started and current and not (self.round or self._handover)

    @property
    def to_be_stored(self) -> Deployment:
        """The deployment that a restart should begin from."""
        return self._handover.target if self._handover else self.deployment

    def advance(self, now: float, *, idle: bool) -> None:
        """Take up a finished round, and start the next.

        Deferred chains that never ran get theirs only when requests are `idle`.
        """
        if self.round and self.round.result.done():
            finished, self.round = self.round, None
            self._finish(finished, now)
        if self.started and not self._handover:
            self._note_instance_failures(now)
        # A restart waits for the switches that it knew, or it would take them all for lost.
        if not self.round and (self.started or not self._topology.awaiting_switches):
            self._start(now, idle=idle)

    def fail_chains(self, causes: Mapping[str, str], now: float) -> bool:
        """Take chains out of service that cannot have their rules. True if that is news."""
        news = {name: why for name, why in causes.items() if name not in self.chain_faults.causes}
        if news and not self._handover:
            self.chain_faults.record(news, now)
        return bool(news) and not self._handover

    def expire_faults(self, now: float) -> None:
        """Let what failed be tried again, when its time has come."""
        self.instance_faults.expire(now)
        self.chain_faults.expire(now)

    def situation_for(self, intent: Intent, failures: InstanceFailures) -> Situation:
        """What a request's intent is planned in. What it redefines gets a fresh chance."""
        instances, chains = self._redefined(intent)
        failed_instances = {
            i: c for i, c in self.instance_faults.causes.items() if i not in instances
        }
        failed_chains = {n: c for n, c in self.chain_faults.causes.items() if n not in chains}
        return self._situation(intent, failed_instances | dict(failures), failed_chains)

    def begin(self, transaction: Transaction, failures: InstanceFailures, now: float) -> None:
        """Put a request's deployment in force. `failures` are those that it was planned round."""
        instances, chains = self._redefined(transaction.after.intent)
        self.instance_faults.forgive(instances)
        self.chain_faults.forgive(chains)
        self.instance_faults.record(failures, now)
        self._transaction = transaction
        self._retry.retry_at = min(self._retry.retry_at, now)
        self._handover = _Handover(transaction.after, transaction.before)
        if not self.round:
            self._start(now, idle=False)

    def end(self, transaction: Transaction) -> None:
        """Let a request's change stand, whatever happens next."""
        if self._transaction is transaction:
            self._transaction = None

    def _situation(
        self,
        intent: Intent,
        failed_instances: InstanceFailures | None = None,
        failed_chains: Mapping[str, str] | None = None,
    ) -> Situation:
        if failed_instances is None or failed_chains is None:
            failed_instances, failed_chains = self.instance_faults.causes, self.chain_faults.causes
        failing = (
            {instance.vnf for instance in failed_instances} & set(intent.shared.vnf_names)
            if failed_instances
            else ()
        )
        running = frozenset(
            instance
            for instance in (self._inventory.ports if failing else ())
            if instance.vnf in failing
            and self._inventory.runs_as(instance, intent.shared.vnf(instance.vnf))
        )
        snapshot = self._topology.snapshot()
        return Situation(intent, snapshot, failed_instances, running, failed_chains)

    def _redefined(self, intent: Intent) -> tuple[set[InstanceId], set[str]]:
        """The failed instances and chains that this intent defines otherwise."""
        old = self.deployment.intent
        vnfs, old_vnfs = intent.shared.vnfs, old.shared.vnfs
        return (
            {i for i in self.instance_faults.causes if vnfs.get(i.vnf) != old_vnfs.get(i.vnf)},
            {n for n in self.chain_faults.causes if intent.chains.get(n) is not old.chains.get(n)},
        )

    def _note_instance_failures(self, now: float) -> None:
        faults, inventory = self.instance_faults, self._inventory
        faults.lift(instance for instance in faults.causes if instance in inventory.ports)
        for instance, cause in inventory.failures.items():
            switch = self._topology.switches.get(inventory.specs[instance].dpid)
            # With its switch away, that is the fault, and it has time to come back.
            connected = switch is not None and switch.presence == "connected"
            if connected and instance in inventory.needed and instance not in faults.causes:
                log.error("%s on %s does not run: %s", *instance, cause)
                faults.record({instance: cause}, now)

    def _start(self, now: float, *, idle: bool) -> None:
        handover = self._handover
        base = handover.target if handover else self.deployment
        start = self._repairs_since(handover) if handover else {}
        situation = self._situation(base.intent)
        resumes = base.deferred and (idle or any(base.deferred.values()))
        if situation.is_like(base.situation) and not start and not resumes:
            if handover:
                self._propose(base, handover)
            else:
                self.started, self.failure = True, None
        elif now >= self._retry.retry_at and (
            result := self._solver.repair(situation, base, start, now)
        ):
            self.round = _Round(result, handover)

    def _repairs_since(self, handover: _Handover) -> Start:
        """Where repairs have moved other chains, and after them where the request's own are."""
        target, origin = handover
        moved = self.deployment.chains.differences(origin.chains)
        theirs = target.chains.differences(origin.chains) if moved else []
        repaired = _placements(self.deployment, set(moved).difference(theirs))
        return repaired and repaired | _placements(target, theirs)

    def _finish(self, finished: _Round, now: float) -> None:
        try:
            deployment = finished.result.result()
        except Exception as error:
            log.exception("planning failed; the rules stay as they are")
            self.failure = str(error) or repr(error)
            self._retry.fail(now)
            if finished.handover and self._transaction and not self._transaction.adopted:
                self._transaction.error = error
                self._undo(self._transaction)
            return
        self._propose(deployment, finished.handover)

    def _propose(self, deployment: Deployment, handover: _Handover | None) -> None:
        transaction, before = self._transaction, self.deployment
        if transaction and (handover or transaction.adopted):
            if transaction.vetoes(before, deployment, transaction.adopted):
                transaction.refused = deployment
                self._undo(transaction)
                return
            transaction.adopted = True
        if handover:
            self._handover = None
        self.deployment, self.failure, self.started = deployment, None, True
        self._adopt(before, deployment, handover is None)

    def _undo(self, transaction: Transaction) -> None:
        """Go back to before the request, and forget the failures that it brought."""
        earlier = transaction.before.situation
        self.instance_faults.forgive(
            self.instance_faults.causes.keys() - earlier.failed_instances.keys()
        )
        self.chain_faults.forgive(self.chain_faults.causes.keys() - earlier.failed_chains.keys())
        undoing = _Handover(transaction.before, transaction.after)
        self._transaction, self._handover = None, undoing if transaction.adopted else None


def _placements(deployment: Deployment, names: Iterable[str]) -> dict[str, Placed]:
    return {name: placed for name in sorted(names) if (placed := deployment.placement_of(name))}
