"""What switches tell the controller, as plain values."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from controller.rules.flows import Actions, Flow, Rule
from controller.status import Traffic
from controller.values.network import FrameReceived, Port

Command = Literal["add", "replace", "delete"]


class Modification(NamedTuple):
    """`replace` is an add over a rule with the same key."""

    command: Command
    rule: Rule


class Channel(Protocol):
    """One switch's connection. Any thread may call it, and no call waits for the switch.

    A future fails with ConnectionError if the connection ends first.
    """

    dpid: int

    def modify(self, changes: Sequence[Modification]) -> Future[list[tuple[Rule, str]]]:
        """Apply these in order, and give the rules that the switch refused, with its reason."""

    def read_rules(self) -> Future[frozenset[Rule]]:
        """Every rule on the switch, whoever owns it."""

    def count_flows(self) -> Future[int]:
        """How many flows are ours."""

    def read_counters(self) -> None:
        """They come as an event, so that they keep their order with `FlowRemoved`."""

    def count_arrivals(self, port: int) -> None:
        """Ask how much traffic a link has brought to a port. It comes as `ArrivalsCounted`."""

    def echo(self) -> Future[float]:
        """The round trip of the channel, in seconds."""

    def send_frames(self, frames: Sequence[tuple[Actions, bytes]]) -> None: ...

    def replay(self, port: int, frame: bytes) -> None:
        """Put a frame through the tables, as if it had come in by a port."""

    def ignore(self) -> None:
        """Report nothing more of this switch, but for the end of its connection."""

    def close(self) -> None: ...


class WrongVersion(NamedTuple):
    """A switch offered only these `versions` of OpenFlow, and was turned away."""

    address: str
    versions: tuple[str, ...]
    dpid: int | None = None
    name: str | None = None


@dataclass(frozen=True, slots=True)
class SwitchReturning:
    """A connection has begun. Reading a large table back takes seconds."""

    dpid: int


@dataclass(frozen=True, slots=True)
class SwitchConnected:
    """Sent once the switch has described itself and its rules have been read back."""

    channel: Channel
    name: str
    ports: tuple[Port, ...]
    max_meter: int
    rules: frozenset[Rule]


@dataclass(frozen=True, slots=True)
class SwitchDisconnected:
    channel: Channel


@dataclass(frozen=True, slots=True)
class PortChanged:
    """Two switches may share a datapath id, so the `channel` says whose port it is."""

    channel: Channel
    port: Port
    removed: bool = False


@dataclass(frozen=True, slots=True)
class FlowRemoved:
    """A counted flow is gone. The flow's actions are not known."""

    flow: Flow
    traffic: Traffic


@dataclass(frozen=True, slots=True)
class Counters:
    """The traffic of the counted flows that have seen any, and what each port sent.

    `received` are the packets that came in by each port.
    """

    dpid: int
    flows: Sequence[tuple[Flow, Traffic]]
    ports: dict[int, Traffic]
    received: dict[int, int]


@dataclass(frozen=True, slots=True)
class ArrivalsCounted:
    """The bytes that have entered our tables from the link at a port, LLDP aside."""

    dpid: int
    port: int
    bytes: int
    time: float


Event = (
    SwitchReturning
    | SwitchConnected
    | SwitchDisconnected
    | WrongVersion
    | PortChanged
    | FrameReceived
    | FlowRemoved
    | Counters
    | ArrivalsCounted
)


class Role(NamedTuple):
    """What this controller is to the switches. Their events go to `emit`; a standby has none.

    With a `generation` it asks to be their master, or as a standby a slave. A switch then refuses
    the masters of earlier generations. Nothing is sent unless the role still `holds`.
    """

    emit: Callable[[Event], None] | None
    generation: int | None = None
    holds: Callable[[], bool] = lambda: True
