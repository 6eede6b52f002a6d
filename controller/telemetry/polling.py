"""Polls each switch: that it answers, what it counted, and that its rules are still ours."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass

from controller.discovery.round_trips import LATEST_ECHOES, RoundTrips
from controller.openflow.events import Channel
from controller.openflow.reconciler import Reconciler
from controller.openflow.session import Session
from controller.rules.flows import Rule

log = logging.getLogger(__name__)

_ECHO_SECONDS = 0.5
_LATE_SECONDS = 0.25
_SILENT_SECONDS = 6.0
# Reading costs time in proportion to what is read, so large tables are read less often.
_COUNT_SECONDS, _SECONDS_PER_SWITCH, _TRAFFIC_SECONDS_PER_CHAIN = 1.0, 0.03, 0.015
_WATCHED_SECONDS_PER_END = 0.0005
_AUDIT_SECONDS, _AUDIT_SECONDS_PER_RULE = 5.0, 0.005


@dataclass(slots=True)
class _Polled:
    channel: Channel
    echo_at: float
    traffic_at: float
    count_at: float
    audit_at: float
    echo: tuple[Future[float], float] | None = None
    # With the revision of the rules when it was asked: a later change makes the answer stale.
    counting: tuple[Future[int], int] | None = None
    auditing: tuple[Future[frozenset[Rule]], int] | None = None


class Poller:
    """Asks without waiting, and takes up the answers at a later tick."""

    def __init__(self, reconciler: Reconciler, clock: Callable[[], float]) -> None:
        self.round_trips = RoundTrips()
        self._reconciler = reconciler
        self._clock = clock
        self._polled: dict[int, _Polled] = {}

    def responsive(self, now: float) -> set[int]:
        """The switches that are not behind with their echoes."""
        return {
            dpid
            for dpid, polled in self._polled.items()
            if self.round_trips.count(dpid)
            and (not polled.echo or now - polled.echo[1] < _LATE_SECONDS)
        }

    def silence(self, dpid: int, now: float) -> float:
        """The seconds for which a connected switch has left an echo unanswered."""
        echo = polled.echo if (polled := self._polled.get(dpid)) else None
        return now - echo[1] if echo and not echo[0].done() else 0.0

    def suspect(self, dpid: int) -> None:
        """Compare the number of this switch's rules with what it should be, at the next tick."""
        if polled := self._polled.get(dpid):
            polled.count_at = 0.0

    def tick(self, chains: int, watched: Mapping[int, int], now: float) -> None:
        """Ask what is due. The more `chains` there are, the less often their counters are read.

        The `watched` switches are read far more often. Each has its number of chains' ends.
        """
        known, channels, sessions = (
            self._polled,
            self._reconciler.channels,
            self._reconciler.sessions,
        )
        rules = sum(session.tables.flow_count for session in sessions.values())
        crowd = _SECONDS_PER_SWITCH * len(channels)
        count_every = _COUNT_SECONDS + crowd
        traffic_every = count_every + _TRAFFIC_SECONDS_PER_CHAIN * chains
        watched_every = _COUNT_SECONDS + sum(
            _SECONDS_PER_SWITCH + _WATCHED_SECONDS_PER_END * ends for ends in watched.values()
        )
        audit_every = _AUDIT_SECONDS + _AUDIT_SECONDS_PER_RULE * rules + crowd
        self._polled = {}
        for index, (dpid, channel) in enumerate(channels.items()):
            phase = index / len(channels)  # the switches take turns
            polled = known.get(dpid)
            if polled is None or polled.channel is not channel:
                self.round_trips.forget(dpid)
                polled = _Polled(channel, now, now, now, now + audit_every * (1 + phase))
            self._polled[dpid] = polled
            # No link can be measured until the control channel has been.
            is_new = self.round_trips.count(dpid) < LATEST_ECHOES - 1
            self._echo(polled, now, crowd / 10 if is_new else _ECHO_SECONDS + crowd / 2)
            self._count(polled, sessions[dpid], now, _next_turn(now, count_every, phase))
            self._audit(polled, sessions[dpid], now, _next_turn(now, audit_every, phase))
            turn = _next_turn(now, watched_every if dpid in watched else traffic_every, phase)
            if dpid in watched:  # it may have been given a far later turn before it was
                polled.traffic_at = min(polled.traffic_at, turn)
            if now >= polled.traffic_at:
                polled.traffic_at = turn
                channel.read_counters()

    def _echo(self, polled: _Polled, now: float, interval: float) -> None:
        if polled.echo and polled.echo[0].done():
            (answer, _), polled.echo = polled.echo, None
            if not answer.exception():
                self.round_trips.add(polled.channel.dpid, answer.result())
        if polled.echo is None:
            if now >= polled.echo_at:
                polled.echo = polled.channel.echo(), self._clock()
                polled.echo_at = now + interval
        elif now - polled.echo[1] > _SILENT_SECONDS:
            log.warning("switch %x does not answer", polled.channel.dpid)
            polled.echo = None
            polled.channel.close()

    def _count(self, polled: _Polled, session: Session, now: float, next_turn: float) -> None:
        if polled.counting is None:
            if now >= polled.count_at and not session.busy:
                polled.counting = polled.channel.count_flows(), session.revision
                polled.count_at = next_turn
        elif polled.counting[0].done():
            (answer, asked_at), polled.counting = polled.counting, None
            fresh = asked_at == session.revision and not answer.exception()
            if fresh and answer.result() != session.tables.flow_count:
                polled.audit_at = now

    def _audit(self, polled: _Polled, session: Session, now: float, next_turn: float) -> None:
        if polled.auditing is None:
            if now >= polled.audit_at and not session.busy:
                polled.auditing = polled.channel.read_rules(), session.revision
                polled.audit_at = next_turn
        elif polled.auditing[0].done():
            (answer, asked_at), polled.auditing = polled.auditing, None
            if answer.exception():
                return
            session.note_foreign(answer.result())
            if asked_at == session.revision and session.differs(answer.result()):
                dpid = polled.channel.dpid
                log.warning("someone changed our rules on switch %x; repairing them", dpid)
                self._reconciler.observe(dpid, answer.result(), now)


def _next_turn(now: float, interval: float, phase: float) -> float:
    return now + interval - (now - phase * interval) % interval
