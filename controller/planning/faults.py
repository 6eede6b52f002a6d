"""What failed lately, and is avoided until it is worth another try."""

from collections.abc import Collection, Hashable
from typing import Generic, NamedTuple, TypeVar

from controller.values.instances import InstanceId

Key = TypeVar("Key", bound=Hashable)

_FIRST_WAIT_SECONDS = 2.0
_LONGEST_WAIT_SECONDS = 30.0
_CALM_SECONDS = 120.0
_NODES_TO_TRY = 2


class _Fault(NamedTuple):
    cause: str
    wait_seconds: float
    retry_at: float


class Faults(Generic[Key]):
    """Each failure soon after the last doubles the wait, so nothing flaps."""

    def __init__(self) -> None:
        self.causes: dict[Key, str] = {}
        self._history: dict[Key, _Fault] = {}

    def record(self, key: Key, cause: str, now: float) -> None:
        last = self._history.get(key)
        wait = min(2 * last.wait_seconds, _LONGEST_WAIT_SECONDS) if last else _FIRST_WAIT_SECONDS
        self._history[key] = _Fault(cause, wait, now + wait)
        self.causes[key] = cause

    def lift(self, keys: Collection[Key]) -> None:
        """End the wait early. Another failure still counts as a repeated one."""
        for key in keys:
            del self.causes[key]

    def forgive(self, keys: Collection[Key]) -> None:
        for key in keys:
            self.causes.pop(key, None)
            self._history.pop(key, None)

    def expire(self, now: float) -> bool:
        """True if something may be tried again."""
        due = [key for key in self.causes if self._history[key].retry_at <= now]
        self.lift(due)
        self.forgive(
            [k for k, fault in self._history.items() if now > fault.retry_at + _CALM_SECONDS]
        )
        return bool(due)


def confinement(
    failed: Collection[InstanceId], running: Collection[InstanceId], nodes: Collection[str]
) -> dict[str, frozenset[str]]:
    """Where each VNF with a failed instance may still go.

    A VNF that failed on two nodes would fail on the rest, so it keeps only those that run.
    """
    confined = {}
    for vnf in {instance.vnf for instance in failed}:
        bad = {instance.node for instance in failed if instance.vnf == vnf}
        good = nodes if len(bad) < _NODES_TO_TRY else [i.node for i in running if i.vnf == vnf]
        confined[vnf] = frozenset(good) - bad
    return confined
