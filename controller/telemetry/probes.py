"""Measures chains with real packets: in at the first switch, through the VNFs, out at the last."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from controller.control.convergence import Engine
from controller.discovery.frames import Signer, Stamp
from controller.discovery.round_trips import RoundTrips
from controller.rules.flows import CONTROLLER, output
from controller.rules.pipeline import chain_mark
from controller.values.network import FrameReceived

_ROUND_SECONDS = 1.0
# Each leaves an entry in every switch's cache on its way, to be checked again at each flow mod.
_SECONDS_BETWEEN_PROBES = 0.2
_SAMPLES = 5
_OLDEST_SECONDS = 5.0


@dataclass(slots=True)
class Measurement:
    """The least of the latest samples counts: a busy controller only ever adds to one."""

    embedding: object
    source: int
    serial: int
    sent: int = 0
    received: int = 0
    samples: deque[float] = field(default_factory=lambda: deque(maxlen=_SAMPLES))

    @property
    def latency_ms(self) -> float | None:
        return round(min(self.samples) * 1e3, 3) if self.samples else None


class Prober:
    def __init__(self, engine: Engine, round_trips: RoundTrips) -> None:
        self._engine = engine
        self._round_trips = round_trips
        self._signer = Signer()
        self._by_mark: dict[int, Measurement] = {}
        self._by_name: dict[str, Measurement] = {}
        self._serial = 0
        self._turns: deque[str] = deque()
        self._round_at = self._probe_at = 0.0

    def measurement(self, name: str) -> Measurement | None:
        """What is known of the chain's present route."""
        measurement, placed = self._by_name.get(name), self._engine.confirmed.get(name)
        current = measurement and placed and measurement.embedding == placed.embedding
        return measurement if current else None

    def reset(self, names: Iterable[str]) -> None:
        for name in names:
            self._by_name.pop(name, None)

    def tick(self, now: float) -> None:
        """Probe the chains in turn."""
        confirmed = self._engine.confirmed
        if not self._turns and now >= self._round_at:
            self._turns, self._round_at = deque(confirmed), now + _ROUND_SECONDS
            self._by_name = {name: m for name, m in self._by_name.items() if name in confirmed}
            self._by_mark = {chain_mark(name): m for name, m in self._by_name.items()}
        if self._turns and now >= self._probe_at:
            self._probe_at = now + _SECONDS_BETWEEN_PROBES
            self._send(self._turns.popleft())

    def send(self, names: Iterable[str]) -> None:
        """The routine probes hold back meanwhile, so that the counts are the caller's own."""
        self._turns.clear()
        self._round_at = self._engine.clock() + 2 * _ROUND_SECONDS
        for name in names:
            self._send(name)

    def _send(self, name: str) -> None:
        engine = self._engine
        placed, rules = engine.confirmed.get(name), engine.tables.chains.get(name)
        dpid = engine.current.view.dpids.get(placed.chain.source, 0) if placed else 0
        channel = engine.reconciler.channels.get(dpid)
        if placed is None or rules is None or rules.entry is None or channel is None:
            return
        mark, measurement = chain_mark(name), self.measurement(name)
        if measurement is None:
            self._serial += 1
            measurement = Measurement(placed.embedding, dpid, self._serial)
            self._by_name[name] = self._by_mark[mark] = measurement
        measurement.sent += 1
        # A chain with no VNF and no link ends where it starts.
        actions = (output(CONTROLLER),) if rules.entry.goto else rules.entry.actions
        frame = self._signer.probe(Stamp(mark, measurement.serial, engine.clock()))
        channel.send_frames([(actions, frame)])

    def receive(self, event: FrameReceived) -> bool:
        """False if the frame is no probe."""
        stamp = self._signer.read_probe(event.data)
        if stamp is None:
            return False
        measurement, elapsed = self._by_mark.get(stamp.subject), event.time - stamp.sent
        if measurement and measurement.serial == stamp.detail and elapsed < _OLDEST_SECONDS:
            channels = self._round_trips.overhead(measurement.source, event.dpid)
            measurement.received += 1
            measurement.samples.append(max(0.0, elapsed - channels))
        return True
