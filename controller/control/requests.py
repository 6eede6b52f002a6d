"""Requests that change the state: pushes, deletions, file edits and moves."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal

from controller.control.convergence import Engine
from controller.intent.merging import Intent
from controller.planning.placing import Placed
from controller.planning.planner import Deployment
from controller.rules.steering import nat_slots
from controller.service import NotFoundError, RequestError, UnavailableError
from controller.status import Change, Outcome
from controller.telemetry.reporting import Reporter
from controller.values.instances import Connection, InstanceId
from placement.definitions import Definitions
from placement.definitions.names import unknown
from placement.model import Embedding

Action = Literal["add", "edit", "move", "delete", "unchanged"]


class Changes:
    """Runs on the owner's thread."""

    def __init__(self, engine: Engine, reporter: Reporter) -> None:
        self._engine = engine
        self._reporter = reporter

    def push(self, new: Definitions, *, dry_run: bool, partial: bool) -> Outcome:
        intent = self._engine.current.intent.with_pushed(new)
        if not dry_run:
            self._forgive_redefined(intent)
        return self._change(intent, new.chains, dry_run=dry_run, all_or_nothing=not partial)

    def delete(self, names: Sequence[str], *, dry_run: bool) -> Outcome:
        intent = self._engine.current.intent
        for name in names:
            if name in intent.files.chains:
                raise RequestError(f"chain {name} comes from a followed file; remove it there")
            if name not in intent.pushed.chains:
                raise NotFoundError(unknown("chain", name, intent.definitions.chains))
        return self._change(intent.without_chains(names), (), dry_run=dry_run)

    def reload(self, files: Definitions) -> None:
        """A new chain that does not fit is kept as rejected, but no running one may be lost."""
        before = self._engine.current
        intent = before.intent.with_files(files)
        self._forgive_redefined(intent)
        after, taken = self._engine.converge(
            intent, accept=lambda deployment: not _lost(before, deployment)
        )
        if not taken:
            name = _lost(before, after)[0]
            raise RequestError(f"chain {name} would go down: {after.obstacles[name].reason}")

    def move(
        self, seen: Deployment, embeddings: Mapping[str, Embedding], *, dry_run: bool
    ) -> Outcome:
        """`embeddings` were found for the placement in `seen`."""
        current = self._engine.current
        if (current.placed, current.view.network) != (seen.placed, seen.view.network):
            raise UnavailableError("the chains or the network changed while solving; try again")
        start = {
            name: old if embeddings[name] == old.embedding else Placed(old.chain, embeddings[name])
            for name, old in current.placed.items()
        }
        return self._change(current.intent, (), dry_run=dry_run, all_or_nothing=True, start=start)

    def _forgive_redefined(self, intent: Intent) -> None:
        """A VNF that failed deserves a try at once when its definition changes."""
        faults = self._engine.proposer.instance_faults
        old, new = self._engine.current.intent.definitions.vnfs, intent.definitions.vnfs
        faults.forgive([each for each in faults.causes if old.get(each.vnf) != new.get(each.vnf)])

    def _change(
        self,
        intent: Intent,
        asked: Collection[str],
        *,
        dry_run: bool,
        all_or_nothing: bool = False,
        start: Mapping[str, Placed] | None = None,
    ) -> Outcome:
        engine, before = self._engine, self._engine.current

        def serves_all(deployment: Deployment) -> bool:
            return all(name in deployment.placed for name in asked) and not _lost(
                before, deployment
            )

        steps = ("solve", "instances", "install")
        spent = [engine.tally.timing(step).total_seconds for step in steps]
        if dry_run:
            after, taken = engine.propose(intent, start), False
        else:
            accept: Callable[[Deployment], bool] = serves_all if all_or_nothing else lambda _: True
            after, taken = engine.converge(intent, start=start, accept=accept)
        seconds = [
            engine.tally.timing(s).total_seconds - t for s, t in zip(steps, spent, strict=True)
        ]
        return Outcome(
            serves_all(after) and (engine.converged or not taken),
            taken,
            self._describe(before, after, asked),
            before.active_nodes,
            after.active_nodes,
            after.solve_seconds if dry_run else seconds[0],
            *seconds[1:],
        )

    def _describe(
        self, before: Deployment, after: Deployment, asked: Collection[str]
    ) -> tuple[Change, ...]:
        changes = []
        connections: dict[InstanceId, list[Connection]] = {}
        touched = [
            name
            for name, demand in after.demands.items()
            if before.demands.get(name) is not demand
            or before.placed.get(name) is not after.placed.get(name)
        ]
        for name in dict.fromkeys(
            (*asked, *touched, *sorted(before.demands.keys() - after.demands.keys()))
        ):
            action = _action(name, before, after)
            if action == "unchanged" and name not in asked:
                continue
            old = before.placed.get(name)
            status = self._reporter.chain(name, after) if name in after.demands else None
            broken = self._broken(before, name, after, connections) if old and status else ()
            changes.append(Change(name, action, status, old.embedding.nodes if old else (), broken))
        return tuple(changes)

    def _broken(
        self,
        before: Deployment,
        name: str,
        after: Deployment,
        tracked: dict[InstanceId, list[Connection]],
    ) -> tuple[str, ...]:
        """The chain's open connections, if a NAT that holds them is left behind."""
        old, new = _nats(before, name), _nats(after, name)
        if not old or old == new:
            return ()
        engine, dpids, chain = self._engine, before.view.dpids, before.placed[name].chain
        ends = dpids[chain.source], dpids[chain.target]
        first = old[0]  # it sees the clients' own addresses
        places = [(first.vnf, dpids[first.node])]
        [slot] = nat_slots(name, ends, places, engine.numbering, engine.pool).values()
        if first not in tracked:
            tracked[first] = engine.instances.runtime.connections(first)
        return tuple(
            f"{each.protocol} {each.source} -> {each.destination}"
            for each in tracked[first]
            if each.slot == slot
        )


def _lost(before: Deployment, after: Deployment) -> list[str]:
    return [name for name in after.obstacles if name in before.placed]


def _action(name: str, before: Deployment, after: Deployment) -> Action:
    old, new = before.demands.get(name), after.demands.get(name)
    if old is None or new is None:
        return "add" if old is None else "delete"
    if old is not new and (old.definition != new.definition or old.chain != new.chain):
        return "edit"
    return "unchanged" if before.placed.get(name) == after.placed.get(name) else "move"


def _nats(deployment: Deployment, name: str) -> list[InstanceId]:
    placed, definitions = deployment.placed.get(name), deployment.intent.definitions
    visits = map(InstanceId, placed.chain.vnfs, placed.embedding.nodes) if placed else ()
    return [visit for visit in visits if definitions.vnf(visit.vnf).kind == "nat"]
