"""What the HTTP API may ask of the controller. Every method blocks, and is thread-safe."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from controller.status import Outcome, PacketDescription, ProbeResult, Status, Trace

if TYPE_CHECKING:  # the command line imports the errors below, and must start fast
    from placement.model import Plan, Problem
    from placement.reader import Source


class RequestError(Exception):
    """The request cannot be carried out as it stands; the message says why."""


class NotFoundError(RequestError):
    """The request names a chain that does not exist."""


class UnavailableError(RequestError):
    """The controller cannot take the request now; it may later."""


class Service(Protocol):
    """The controller, as its callers see it."""

    def status(self) -> Status:
        """Nodes, links, hosts, instances, chains and problems, as last published."""

    def healthy(self) -> bool:
        """Whether the controller's threads run, and its loop has not stalled. Never waits."""

    def ready(self) -> bool:
        """`status().ready`, at no cost."""

    def placement(self) -> tuple[Problem, Plan]:
        """The running placement, for `validate`."""

    def apply(
        self, sources: Sequence[Source], *, dry_run: bool = False, partial: bool = False
    ) -> Outcome:
        """Add or replace definitions; returns once they are stored and the switches confirmed.

        Unless `partial`, one rejected chain leaves everything as it was. With it, rejected
        chains are kept, fail closed, and are placed as soon as they fit.
        Raises `placement.reader.DefinitionError` for bad YAML, and for `command:`.
        """

    def delete(self, names: Sequence[str], *, dry_run: bool = False) -> Outcome:
        """Remove pushed chains, with their rules and the instances left idle."""

    def consolidate(
        self,
        *,
        algorithm: str = "refine",
        time_limit: float = 2.0,
        move_stateful: bool = False,
        dry_run: bool = False,
    ) -> Outcome:
        """Place the running chains on fewer nodes, moving as few as possible."""

    def trace_chain(self, name: str, *, reply: bool = False) -> Trace:
        """Follow a chain's traffic through the rules that the switches hold."""

    def trace_packet(self, packet: PacketDescription) -> Trace:
        """Follow one packet through the rules that the switches hold."""

    def probe(self, names: Sequence[str] = ()) -> list[ProbeResult]:
        """Measure these chains, or all of them, with real packets."""
