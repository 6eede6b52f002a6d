"""One switch's standing with the controller: connected, away, lost or set aside."""

from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from controller.backoff import Backoff
from controller.values.network import Port

# A switch forwards without its controller, so it gets time to come back before chains move.
RECONNECT_SECONDS = 3.0
READ_BACK_SECONDS = 10.0
FORGET_SECONDS = 600.0
STEADY_SECONDS = 5.0
_BRIEF_CONNECTIONS = 3
_REMOVED_PORTS = 16
_CALM_SECONDS = 120.0


@dataclass(slots=True)
class KnownSwitch:
    """A switch that has been seen. `deadline` is when its present `presence` runs out.

    One that is set aside has a `complaint`. It is dead until it connects, and then on probation.
    A port that is neither in `edge_ports` nor on a link is still being probed. `removed_ports`
    are the ports removed last. They identify a switch that has no port left, as when Mininet stops.
    """

    name: str
    max_meter: int
    ports: dict[int, Port] = field(default_factory=dict)
    edge_ports: set[int] = field(default_factory=set)
    removed_ports: deque[Port] = field(default_factory=lambda: deque(maxlen=_REMOVED_PORTS))
    presence: Literal["connected", "away", "dead", "probation"] = "connected"
    deadline: float = 0.0
    complaint: str | None = None
    _connected_at: float | None = None
    _brief_connections: int = 0
    _probation: Backoff = field(default_factory=lambda: Backoff(STEADY_SECONDS, _CALM_SECONDS))

    @property
    def usable(self) -> bool:
        """Whether chains may cross it."""
        return self.presence in ("connected", "away")

    def connect(self, now: float) -> None:
        """Note that it has connected, and has been read back."""
        self._connected_at = now
        self.presence = "probation" if self.complaint else "connected"
        self.deadline = now + self._probation.wait_seconds

    def disconnect(self, now: float) -> str | None:
        """Note the end of a connection. Gives a complaint if it is flapping."""
        brief = self._connected_at is None or now - self._connected_at < STEADY_SECONDS
        self._brief_connections = self._brief_connections + 1 if brief else 0
        self._connected_at = None
        if self.usable:
            self.presence, self.deadline = "away", now + RECONNECT_SECONDS
        else:
            self.presence, self.deadline = "dead", now + FORGET_SECONDS
        if self._brief_connections >= _BRIEF_CONNECTIONS and not self.complaint:
            return f"{_BRIEF_CONNECTIONS} connections in a row lasted under {STEADY_SECONDS:g} s"
        return None

    def distrust(self, complaint: str, now: float) -> None:
        """Make it earn its way back. Each complaint soon after the last doubles its probation."""
        if not self.complaint:
            self._probation.fail(now)
        self.complaint = complaint

    def trust(self) -> None:
        """End its probation."""
        self.presence, self.complaint, self._brief_connections = "connected", None, 0
