"""What should be: a checked placement of the intent's chains on the network as it is now."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from controller.discovery.topology import Topology
from controller.discovery.view import NetworkView, survey
from controller.intent.merging import Intent
from controller.planning.demands import Demand, Obstacle, Resolver
from controller.planning.faults import Faults, confinement
from controller.planning.placing import Placed, Planner
from controller.values.instances import InstanceId
from placement.checker import audit
from placement.costs import Costs
from placement.definitions import Definitions
from placement.model import Plan, Problem

_DISCOVERING = Obstacle("waiting", "discovery", "the network is still being discovered")


class CheckError(Exception):
    """The checker refused a placement, which therefore reaches no switch."""


@dataclass(frozen=True, slots=True)
class Deployment:
    """Each chain is in `placed` or in `obstacles`."""

    intent: Intent
    view: NetworkView
    demands: Mapping[str, Demand]
    placed: Mapping[str, Placed]
    obstacles: Mapping[str, Obstacle]
    costs: Costs
    solve_seconds: float

    @property
    def active_nodes(self) -> tuple[str, ...]:
        return tuple(sorted(name for name, node in self.costs.nodes.items() if node.processes))


def as_plan(view: NetworkView, placed: Mapping[str, Placed]) -> tuple[Problem, Plan]:
    problem = Problem(view.network, tuple(each.chain for each in placed.values()))
    return problem, Plan({name: each.embedding for name, each in placed.items()}, algorithm="hca")


class Proposer:
    """Proposing changes nothing that the switches or the store can see."""

    def __init__(self, topology: Topology) -> None:
        self.instance_faults = Faults[InstanceId]()
        self.rule_faults = Faults[str]()
        self._topology = topology
        self._resolver = Resolver()
        self._planner = Planner()
        self._surveyed: tuple[object, NetworkView] | None = None

    def propose(
        self,
        intent: Intent,
        previous: Mapping[str, Placed],
        current: Deployment | None,
        running: Collection[InstanceId],
    ) -> Deployment:
        """Chains stay where `previous` has them as far as they can."""
        began = time.perf_counter()
        definitions = intent.definitions
        view = self._survey(definitions, running)
        down = current.obstacles.items() if current else ()
        incumbents = previous.keys() | {name for name, why in down if why.state == "failed"}
        demands = self._resolver.resolve(definitions, view, incumbents)
        obstacles = {name: demand.obstacle for name, demand in demands.items() if demand.obstacle}
        if self._topology.growing and current is not None:
            # Placed on the first part to be found, they would stay where they do not belong.
            for name, obstacle in current.obstacles.items():
                if obstacle.state == "waiting" and name in demands:
                    obstacles.setdefault(name, _DISCOVERING)
        for name, cause in self.rule_faults.causes.items():
            if name in demands:
                obstacles.setdefault(name, Obstacle("failed", "openflow", cause))
        chains = {name: demand.chain for name, demand in demands.items() if name not in obstacles}
        stateful = {name for name in definitions.vnf_names if definitions.vnf(name).stateful}
        relinked = current is not None and current.view.network.links != view.network.links
        placed, rejections = self._planner.place(
            view.network, chains, previous, stateful, relinked=relinked
        )
        for name, rejection in rejections.items():
            obstacle = Obstacle("rejected", rejection.constraint, rejection.reason)
            if _has_run(demands[name], previous, current):
                obstacle = obstacle._replace(state="failed")
            obstacles[name] = self._instance_fault(demands[name]) or obstacle

        costs, violations = audit(*as_plan(view, placed))
        if costs is None or violations:
            self._planner = Planner()
            raise CheckError("; ".join(violation.message for violation in violations[:3]))
        seconds = time.perf_counter() - began
        return Deployment(intent, view, demands, placed, obstacles, costs, seconds)

    def _survey(self, definitions: Definitions, running: Collection[InstanceId]) -> NetworkView:
        surroundings = definitions.model_copy(update={"chains": {}})
        inputs = self._topology.version, surroundings, set(self.instance_faults.causes)
        if self._surveyed is None or self._surveyed[0] != inputs:
            view = survey(self._topology, definitions, {})
            if confined := confinement(self.instance_faults.causes, running, view.dpids):
                view = survey(self._topology, definitions, confined)
            self._surveyed = inputs, view
        return self._surveyed[1]

    def _instance_fault(self, demand: Demand) -> Obstacle | None:
        for (vnf, node), cause in self.instance_faults.causes.items():
            if vnf in demand.chain.vnfs:
                return Obstacle("failed", "instance", f"{vnf} on {node} does not run: {cause}")
        return None


def _has_run(demand: Demand, previous: Mapping[str, Placed], current: Deployment | None) -> bool:
    """Whether the chain, as it is defined now, was served before a fault."""
    name = demand.definition.name
    if name in previous:
        return previous[name].chain == demand.chain
    if current is None or name not in current.obstacles:
        return False
    unchanged = current.demands[name].definition == demand.definition
    return unchanged and current.obstacles[name].state == "failed"
