"""Finds the VNFs and chains that lose traffic, from probes and the switches' counters.

A first sign, such as a missing probe, opens a *case* on a chain. A case is a generator that yields
while it waits for more evidence. Only chains with a case, a new probe or new traffic cost anything.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from controller.planning.deployment import Deployment
from controller.rules.flows import TCP
from controller.status import ProblemStatus
from controller.telemetry import problems
from controller.telemetry.congestion import crosses_congestion
from controller.telemetry.counters import NO_CHAIN_TRAFFIC, NO_READING
from controller.telemetry.reporting import is_in_force
from controller.telemetry.snapshot import Snapshot
from controller.values.chains import Demand, Placed
from controller.values.instances import InstanceId

_ENOUGH = 3  # packets or readings: fewer may be chance
_PATIENCE_SECONDS = 2.0
_STALE_SECONDS = 60.0

_Sign = Literal["probes", "replies", "requests"]
_Steps = Iterator[None]


class _Passage(NamedTuple):
    """The packets that went into an instance by one port, and came out by the other."""

    entered: int
    left: int

    @property
    def kept(self) -> int:
        return self.entered - self.left

    def since(self, earlier: "_Passage") -> "_Passage":
        return _Passage(self.entered - earlier.entered, self.left - earlier.left)


@dataclass(slots=True)
class _Record:
    """What is known of an instance since it started."""

    probe_passed_at: float | None = None
    had_traffic: bool = False


@dataclass(slots=True)
class _Case:
    """A suspicion about a chain, for as long as it has this route. `culprit` is a VNF to blame."""

    demand: Demand
    placed: Placed
    steps: _Steps = field(default_factory=lambda: iter(()))
    verdict: ProblemStatus | None = None
    culprit: InstanceId | None = None

    @property
    def name(self) -> str:
        return self.demand.chain.name


def is_users_own(deployment: Deployment, vnf: str) -> bool:
    """Whether a VNF is a program or an appliance, which may drop anything, probes included.

    Only a `wire` meets them: Chainloom's own rules take probes past any other program.
    """
    definition = deployment.intent.shared.vnfs.get(vnf)
    return definition is not None and not definition.is_built_in and definition.attachment == "wire"


class Examiner:
    """Is shown each snapshot, and says what the evidence so far proves."""

    _snapshot: Snapshot

    def __init__(self) -> None:
        self._now = 0.0
        self._started = False
        self._cases: dict[tuple[str, _Sign], _Case] = {}
        self._records: dict[InstanceId, _Record] = {}
        self._busy_at: dict[str, float] = {}  # the oldest first
        self._verdicts: tuple[ProblemStatus, ...] = ()

    def examine(self, snapshot: Snapshot, now: float) -> tuple[ProblemStatus, ...]:
        """The problems of kinds `vnf` and `chain`."""
        old = self._snapshot if self._started else snapshot
        self._snapshot, self._now, self._started = snapshot, now, True
        if all(one is other for one, other in zip(_news(old), _news(snapshot), strict=True)):
            return self._verdicts
        if snapshot.ports is not old.ports:
            self._records = {k: v for k, v in self._records.items() if k in snapshot.ports}
        for name in snapshot.measurements.differences(old.measurements):
            self._note_probe(name, old)
        for name in snapshot.traffic.chains.differences(old.traffic.chains):
            self._note_traffic(name, old)
        while self._busy_at and not self._is_busy(oldest := next(iter(self._busy_at))):
            del self._busy_at[oldest]
        self._cases = {key: case for key, case in self._cases.items() if self._advance(case)}
        self._verdicts = tuple(
            case.verdict
            for (name, sign), case in self._cases.items()
            if case.verdict and not (sign == "requests" and self._fails_probes(name))
        )
        return self._verdicts

    def _note_probe(self, name: str, old: Snapshot) -> None:
        measurement, before = self._snapshot.measurements.get(name), old.measurements.get(name)
        placed = self._serving(name)
        if measurement is None or placed is None or measurement.embedding != placed.embedding:
            return
        same = before is not None and before.serial == measurement.serial
        if measurement.received > (before.received if before and same else 0):
            self._cases.pop((name, "probes"), None)
            for instance in placed.instances:
                self._record(instance).probe_passed_at = self._now
        elif measurement.unanswered > 1:  # the last may be on its way
            self._open(name, "probes", self._follow_probes)

    def _note_traffic(self, name: str, old: Snapshot) -> None:
        self._busy_at.pop(name, None)
        self._busy_at[name] = self._now
        if (placed := self._serving(name)) is None:
            return
        demand, (requests, replies) = self._snapshot.served[name].plan.demand, self._packets(name)
        self._note_use(placed)
        if replies > old.traffic.chains.get(name, NO_CHAIN_TRAFFIC)[1].packets:
            self._cases.pop((name, "requests"), None)
            if requests and demand.definition.symmetric and self._never_replied(placed):
                self._open(name, "replies", self._follow_replies)
        elif requests and _expects_replies(demand):
            self._open(name, "requests", self._follow_requests)

    def _note_use(self, placed: Placed) -> None:
        for instance in placed.instances if self._packets(placed.chain.name)[0] else ():
            self._record(instance).had_traffic = True

    def _open(self, name: str, sign: _Sign, follow: Callable[[_Case], _Steps]) -> None:
        if (name, sign) not in self._cases and (placed := self._serving(name)):
            case = self._cases[name, sign] = _Case(self._snapshot.served[name].plan.demand, placed)
            case.steps = follow(case)

    def _advance(self, case: _Case) -> bool:
        """False once the case is closed, by its evidence or by a change of its chain."""
        placed = self._serving(case.name)
        if placed is None or _way(placed) != _way(case.placed):
            return False
        same_packets = self._snapshot.served[case.name].plan.demand.claim == case.demand.claim
        return same_packets and next(case.steps, "closed") is None

    def _follow_probes(self, case: _Case) -> _Steps:
        """Probes are missing: find where they end, again and again until one returns."""
        began = self._now
        self._note_use(case.placed)  # a restarted controller reads counters before it serves
        yield from self._readings(case, 1)
        while True:
            before, since = self._passages(case), self._now
            lost = self._unanswered(case.name)
            while (unanswered := self._unanswered(case.name)) < lost + _ENOUGH:
                lost = min(lost, unanswered)  # `probe` counts afresh
                if case.culprit and self._has_recovered(case.culprit, before[case.culprit], since):
                    return
                yield
            yield from self._readings(case, 2)
            while self._now < began + _PATIENCE_SECONDS:
                yield from self._readings(case, 1)
            case.culprit, case.verdict = self._locate_loss(case, before)

    def _locate_loss(
        self, case: _Case, before: dict[InstanceId, _Passage]
    ) -> tuple[InstanceId | None, ProblemStatus | None]:
        own, dropping = [], None
        for instance, total in self._passages(case).items():
            passage, record = total.since(before[instance]), self._record(instance)
            users_own = is_users_own(self._snapshot.deployment, instance.vnf)
            own += [instance.vnf] if users_own else []
            if passage.kept < _ENOUGH:
                continue
            # With probes alone going in, whatever else comes out is the VNF's own chatter.
            silent = passage.left == 0 or not record.had_traffic
            if users_own and record.probe_passed_at is None:
                filters = record.had_traffic and total.left > 0
                if filters and not (silent and instance == case.culprit):
                    return None, None  # it passes traffic and drops probes, which so prove nothing
            if silent:
                return instance, problems.forwards_nothing(instance, users_own=users_own)
            if users_own:
                dropping = dropping or instance
        if dropping:
            return None, problems.may_drop_probes(case.name, dropping)
        if crosses_congestion(self._snapshot, case.placed):
            return None, None  # the link's own problem names the cause
        links = max(map(len, case.placed.embedding.segments)) - 1
        return None, problems.loses_probes(case.name, case.placed.embedding.path, links, own)

    def _has_recovered(self, instance: InstanceId, before: _Passage, since: float) -> bool:
        record = self._record(instance)
        passed_probe = record.probe_passed_at is not None and record.probe_passed_at > since
        return passed_probe or (record.had_traffic and self._passage(instance).left > before.left)

    def _follow_replies(self, case: _Case) -> _Steps:
        """Replies flow, and a user's VNF has never passed one: see whether they reach it."""
        before = {each: self._passage(each, reply=True) for each in case.placed.instances}
        while self._is_busy(case.name) and self._never_replied(case.placed):
            reached = [
                each
                for each in self._never_replied(case.placed)
                if self._passage(each, reply=True).since(before[each]).entered >= _ENOUGH
            ]
            yield from self._readings(case, 2)
            stuck = [each for each in self._never_replied(case.placed) if each in reached]
            case.verdict = problems.forwards_no_replies(stuck[-1]) if stuck else None

    def _follow_requests(self, case: _Case) -> _Steps:
        """TCP went in and nothing came back: see whether that lasts. A reply closes the case.

        Instances count all their chains together, so a chain's packets are known to have left the
        last one only if none has dropped anything meanwhile.
        """
        began, before = self._now, self._passages(case)
        for _ in range(_ENOUGH - 1):
            requests = self._packets(case.name)[0]
            while self._packets(case.name)[0] == requests:
                if not self._is_busy(case.name):
                    return
                yield
        yield from self._readings(case, 2)
        while self._is_busy(case.name):
            kept = (total.since(before[each]).kept for each, total in self._passages(case).items())
            # A packet or two that are inside a VNF at a reading do not overturn a verdict.
            if max(kept, default=0) >= (_ENOUGH if case.verdict else 1):
                return
            busy = (name for name, at in self._busy_at.items() if at >= began)
            if any(self._may_take_replies(name, case.demand) for name in busy):
                return
            addresses = self._snapshot.served[case.name].compiled.addresses
            case.verdict = problems.gets_no_replies(case.demand, addresses)
            yield from self._readings(case, 1)

    def _may_take_replies(self, name: str, demand: Demand) -> bool:
        """Whether the replies of `demand` may have been counted as something else of this chain."""
        plan = self._snapshot.deployment.chains.get(name)
        if plan is None or plan.demand.claim is None or demand.claim is None:
            return False
        other, replies = plan.demand, demand.claim.replies().unmarked()
        ends, theirs = (demand.source.dpid, demand.target.dpid), (other.source, other.target)
        if (theirs[1].dpid, theirs[0].dpid) == ends and plan.demand.claim.overlaps(replies):
            return True
        alongside = name != demand.chain.name and (theirs[0].dpid, theirs[1].dpid) == ends
        return alongside and plan.demand.claim.replies().overlaps(replies)

    def _readings(self, case: _Case, count: int) -> _Steps:
        """Wait for new counters from all its switches. A switch that lags thus accuses nobody."""
        dpids = self._snapshot.deployment.view.dpids

        def serial(dpid: int) -> int:
            return self._snapshot.traffic.readings.get(dpid, NO_READING).serial

        due = {dpids[node]: serial(dpids[node]) + count for node in case.placed.embedding.path}
        for dpid, wanted in due.items():
            while serial(dpid) < wanted:
                yield

    def _passages(self, case: _Case) -> dict[InstanceId, _Passage]:
        return {instance: self._passage(instance) for instance in case.placed.instances}

    def _passage(self, instance: InstanceId, *, reply: bool = False) -> _Passage:
        snapshot = self._snapshot
        dpid = snapshot.deployment.view.dpids[instance.node]
        reading, ports = snapshot.traffic.readings.get(dpid, NO_READING), snapshot.ports[instance]
        way_in, way_out = reversed(ports) if reply else ports
        sent = reading.sent.get(way_in)
        return _Passage(sent.packets if sent else 0, reading.received.get(way_out, 0))

    def _never_replied(self, placed: Placed) -> list[InstanceId]:
        return [
            instance
            for instance in placed.instances
            if is_users_own(self._snapshot.deployment, instance.vnf)
            and self._passage(instance, reply=True).left == 0
        ]

    def _serving(self, name: str) -> Placed | None:
        placed = self._snapshot.deployment.placement_of(name)
        return placed if placed and is_in_force(self._snapshot, name) else None

    def _packets(self, name: str) -> tuple[int, int]:
        forward, reply, _ = self._snapshot.traffic.chains.get(name, NO_CHAIN_TRAFFIC)
        return forward.packets, reply.packets

    def _unanswered(self, name: str) -> int:
        measurement = self._snapshot.measurements.get(name)
        return measurement.unanswered if measurement else 0

    def _fails_probes(self, name: str) -> bool:
        case = self._cases.get((name, "probes"))
        return case is not None and case.verdict is not None

    def _is_busy(self, name: str) -> bool:
        return name in self._busy_at and self._now < self._busy_at[name] + _STALE_SECONDS

    def _record(self, instance: InstanceId) -> _Record:
        return self._records.setdefault(instance, _Record())


def _news(snapshot: Snapshot) -> Sequence[object]:
    return snapshot.traffic, snapshot.measurements, snapshot.deployment, snapshot.ports


def _way(placed: Placed) -> object:
    return placed.chain.vnfs, placed.embedding


def _expects_replies(demand: Demand) -> bool:
    """Only TCP must be answered, if only by a reset. Replies are counted where they are steered."""
    steered = demand.definition.symmetric or not demand.nats.isdisjoint(demand.chain.vnfs)
    return steered and demand.claim is not None and demand.claim.protocol == TCP
