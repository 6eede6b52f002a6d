"""The state that the control loop publishes. Nothing in it changes afterwards."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from controller.discovery.link_load import Congestion
from controller.discovery.view import SeenLink
from controller.openflow.events import Channel
from controller.planning.deployment import Deployment
from controller.rules.compiler import Served
from controller.rules.routing import Ports
from controller.rules.tags import NatPool
from controller.status import Activity, ProblemStatus
from controller.telemetry.counters import TrafficTotals
from controller.telemetry.probes import Measurement
from controller.values.instances import Agent, Waits
from controller.values.versioned import Versioned


class LinkState(NamedTuple):
    """One direction of a link that has been seen, working or not."""

    seen: SeenLink
    works: bool
    measured_ns: int | None
    congestion: Congestion | None


class Wiring(NamedTuple):
    """The links, and the ports of each switch that are up."""

    links: tuple[LinkState, ...]
    live_ports: Mapping[int, frozenset[int]]


@dataclass(frozen=True, slots=True)
class Snapshot:
    """All that status, metrics and traces are made from, so that none of them needs the loop.

    `unconfirmed` are the chains whose rules the switches do not all hold. `broken` are the links
    of the deployment, by node names, that have failed since it was planned.
    """

    deployment: Deployment
    pool: NatPool
    ready: bool
    settled: bool
    served: Versioned[str, Served]
    unconfirmed: frozenset[str]
    broken: frozenset[tuple[str, str]]
    ports: Ports
    wiring: Wiring
    channels: Mapping[int, Channel]
    flow_counts: Mapping[int, int]
    traffic: TrafficTotals
    measurements: Versioned[str, Measurement]
    activity: Activity
    problems: tuple[ProblemStatus, ...]
    waits: Waits | None
    measured_users: Versioned[str, float]
    agents: tuple[Agent, ...]

    @property
    def lost_agent(self) -> Agent | None:
        """One that is in trouble while its switch is there. Connections cannot move past it."""
        troubled = (agent for agent in self.agents if agent.trouble)
        return next((a for a in troubled if not self.channels.keys().isdisjoint(a.dpids)), None)
