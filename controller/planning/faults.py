"""What failed lately, and is avoided until it is worth another try."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Generic, TypeVar

from controller.backoff import Backoff
from controller.values.chains import Obstacle
from controller.values.instances import InstanceId
from placement.model import Chain, Network, Rejection
from placement.solvers.online import Placer

Key = TypeVar("Key", bound=Hashable)

_FIRST_WAIT_SECONDS = 2.0
_CALM_SECONDS = 120.0
_NODES_TO_TRY = 2


class Faults(Generic[Key]):
    """The causes of recent failures. `causes` is replaced, never changed, so it can be shared."""

    def __init__(self) -> None:
        self.causes: Mapping[Key, str] = {}
        self._backoffs: dict[Key, Backoff] = {}

    def record(self, causes: Mapping[Key, str], now: float) -> None:
        """Avoid these for a while: twice as long as last time, if that was not long ago."""
        for key in causes:
            self._backoffs.setdefault(key, Backoff(_FIRST_WAIT_SECONDS, _CALM_SECONDS)).fail(now)
        if causes:
            self.causes = {**self.causes, **causes}

    def lift(self, keys: Iterable[Key]) -> None:
        """End the wait early. Another failure still counts as a repeated one."""
        if lifted := set(keys):
            self.causes = {key: cause for key, cause in self.causes.items() if key not in lifted}

    def forgive(self, keys: Collection[Key]) -> None:
        """Forget that these ever failed."""
        self.lift(keys)
        for key in keys:
            self._backoffs.pop(key, None)

    def expire(self, now: float) -> None:
        """Lift what may be tried again."""
        self.lift(key for key in self.causes if self._backoffs[key].retry_at <= now)
        self.forgive([key for key, backoff in self._backoffs.items() if backoff.is_calm(now)])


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


class Blame:
    """Tells whether failed instances are why a chain was rejected, or only happen to be there.

    `confined` is the network that the chain was tried on, and `whole` the same with no failure.
    """

    def __init__(self, failed: Mapping[InstanceId, str], confined: Network, whole: Network) -> None:
        self._failed, self._confined, self._whole = failed, confined, whole
        self._idle = Placer(whole)

    def explain(self, chain: Chain, rejection: Rejection) -> Obstacle | Rejection:
        """The failures that keep the chain out, or else the rejection that is the real reason."""
        left = {vnf: _homes(self._confined, vnf) for vnf in chain.vnfs}
        narrowed = [vnf for vnf in left if left[vnf] != _homes(self._whole, vnf)]
        if not narrowed:
            return rejection
        outcome = self._idle.add(chain, search=True)
        if isinstance(outcome, Rejection):
            return outcome  # it would not fit even if every instance ran, and no other chain
        self._idle.remove(chain.name)
        homeless = [vnf for vnf in narrowed if not left[vnf]]
        reason = "; ".join(map(self._failure_of, homeless or narrowed))
        if not homeless:
            # Other chains may have taken the room, so the failure need not be the whole cause.
            reason = f"{rejection.reason}, while {reason}"
        return Obstacle("failed", "instance", reason)

    def _failure_of(self, vnf: str) -> str:
        """One failed instance of a VNF, if possible on a node that the VNF could use."""
        homes = _homes(self._whole, vnf)
        failed = (instance for instance in self._failed if instance.vnf == vnf)
        instance = max(failed, key=lambda each: each.node in homes)
        return f"{vnf} on {instance.node} does not run: {self._failed[instance]}"


def _homes(network: Network, vnf: str) -> set[str]:
    """The nodes that have cores and may run a VNF."""
    allowed = network.vnfs[vnf].allowed_nodes
    nodes = network.nodes.keys() if allowed is None else network.nodes.keys() & allowed
    return {name for name in nodes if network.nodes[name].nanocores}
