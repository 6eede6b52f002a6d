"""Keeps an eye on each switch: that it answers, what it counted, and that its rules are ours."""

import logging
from concurrent.futures import Future
from dataclasses import dataclass

from controller.control.convergence import Engine
from controller.discovery.round_trips import RoundTrips
from controller.memo import Memo
from controller.openflow.events import Channel, Counters
from controller.planning.demands import Demand
from controller.rules.flows import Rule
from controller.rules.pipeline import chain_mark
from controller.telemetry.counters import TrafficTotals

log = logging.getLogger(__name__)

_ECHO_SECONDS = 0.5
_LATE_SECONDS = 0.25
_SILENT_SECONDS = 6.0
# Reading costs time in proportion to what is read, so large tables are read less often.
_COUNT_SECONDS, _SECONDS_PER_SWITCH, _TRAFFIC_SECONDS_PER_CHAIN = 1.0, 0.03, 0.015
_AUDIT_SECONDS, _AUDIT_SECONDS_PER_RULE = 5.0, 0.005


@dataclass(slots=True)
class _Watched:
    channel: Channel
    echo_at: float
    traffic_at: float
    count_at: float
    audit_at: float
    echo: tuple[Future[float], float] | None = None
    # With the revision of the rules when it was asked: a later change makes the answer stale.
    counting: tuple[Future[int], int] | None = None
    auditing: tuple[Future[frozenset[Rule]], int] | None = None


class Watch:
    """Asks without waiting, and takes up the answers at a later tick."""

    def __init__(self, engine: Engine) -> None:
        self.traffic = TrafficTotals()
        self.round_trips = RoundTrips()
        self._engine = engine
        self._watched: dict[int, _Watched] = {}
        self._marks = Memo[Demand, int]()

    def responsive(self, now: float) -> set[int]:
        """The switches that are not behind with their echoes."""
        return {
            dpid
            for dpid, watched in self._watched.items()
            if dpid in self.round_trips
            and (not watched.echo or now - watched.echo[1] < _LATE_SECONDS)
        }

    def suspect(self, dpid: int) -> None:
        """Compare the number of this switch's rules with what it should be, at the next tick."""
        if watched := self._watched.get(dpid):
            watched.count_at = 0.0

    def tick(self, now: float) -> None:
        engine, known = self._engine, self._watched
        channels = engine.reconciler.channels
        crowd = _SECONDS_PER_SWITCH * len(channels)
        count_every = _COUNT_SECONDS + crowd
        traffic_every = count_every + _TRAFFIC_SECONDS_PER_CHAIN * len(engine.current.demands)
        audit_every = _AUDIT_SECONDS + _AUDIT_SECONDS_PER_RULE * len(engine.tables.rules) + crowd
        self._watched = {}
        for index, (dpid, channel) in enumerate(channels.items()):
            phase = index / len(channels)  # the switches take turns
            watched = known.get(dpid)
            if watched is None or watched.channel is not channel:
                watched = _Watched(channel, now, now, now, now + audit_every * (1 + phase))
            self._watched[dpid] = watched
            self._echo(watched, now, _ECHO_SECONDS + crowd / 3)
            self._count(watched, now, _next_turn(now, count_every, phase))
            self._audit(watched, now, _next_turn(now, audit_every, phase))
            if now >= watched.traffic_at:
                watched.traffic_at = _next_turn(now, traffic_every, phase)
                channel.read_counters()

    def _echo(self, watched: _Watched, now: float, interval: float) -> None:
        if watched.echo is None:
            if now >= watched.echo_at:
                watched.echo = watched.channel.echo(), self._engine.clock()
                watched.echo_at = now + interval
        elif watched.echo[0].done():
            (answer, _), watched.echo = watched.echo, None
            if not answer.exception():
                self.round_trips.add(watched.channel.dpid, answer.result())
        elif now - watched.echo[1] > _SILENT_SECONDS:
            log.warning("switch %x does not answer", watched.channel.dpid)
            watched.echo = None
            watched.channel.close()

    def _count(self, watched: _Watched, now: float, next_turn: float) -> None:
        dpid, engine = watched.channel.dpid, self._engine
        revision = engine.reconciler.revision(dpid)
        if watched.counting is None:
            if now >= watched.count_at:
                watched.counting = watched.channel.count_flows(), revision
                watched.count_at = next_turn
        elif watched.counting[0].done():
            (answer, asked_at), watched.counting = watched.counting, None
            fresh = asked_at == revision and not answer.exception()
            if fresh and answer.result() != engine.reconciler.flow_count(dpid):
                watched.audit_at = now

    def _audit(self, watched: _Watched, now: float, next_turn: float) -> None:
        dpid, reconciler = watched.channel.dpid, self._engine.reconciler
        if watched.auditing is None:
            if now >= watched.audit_at:
                watched.auditing = watched.channel.read_rules(), reconciler.revision(dpid)
                watched.audit_at = next_turn
        elif watched.auditing[0].done():
            (answer, asked_at), watched.auditing = watched.auditing, None
            if answer.exception() or asked_at != reconciler.revision(dpid):
                return
            if reconciler.observe(dpid, answer.result()):
                log.warning("someone changed our rules on switch %x; repairing them", dpid)
                self._engine.invalidate()

    def record(self, counters: Counters) -> None:
        current, ports = self._engine.current, self._engine.instances.ports
        node = current.view.names.get(counters.dpid)
        here = {
            port: instance
            for instance in ports
            if instance.node == node
            for port in ports[instance]
        }
        self.traffic.record(counters, here)
        marks = self._marks.map(lambda demand: chain_mark(demand.chain.name), current.demands)
        self.traffic.retain(set(marks.values()), ports)


def _next_turn(now: float, interval: float, phase: float) -> float:
    return now + interval - (now - phase * interval) % interval
