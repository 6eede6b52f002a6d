"""Finds out which hosts have gone, by asking those that have been quiet.

A known host's traffic never reaches the controller, so silence alone shows nothing.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from itertools import islice

from controller.values.network import Address, Host

QUIET_SECONDS = 120.0
# A host's link may be full, and then delays questions by seconds and loses most of them.
_PATIENT_TRIES, _PATIENT_ANSWER_SECONDS = 60, 1.0
# Where a host is in doubt, something else is waiting for its port or its place.
_HURRIED_TRIES, _HURRIED_ANSWER_SECONDS = 3, 0.4
_TURNS_AT_ONCE = 16


@dataclass(slots=True)
class _Turn:
    due: float
    unanswered: int = 0


class RollCall:
    """Counts unanswered questions, not time: a busy or absent controller forgets nobody.

    A host with no address cannot be asked, so it goes only when it is doubted.
    """

    def __init__(self) -> None:
        self._turns: dict[str, _Turn] = {}
        self._doubted: set[str] = set()

    def excuse(self, mac: str) -> None:
        """Start afresh with a host that has been heard, or has gone."""
        self._turns.pop(mac, None)
        self._doubted.discard(mac)

    def doubt(self, mac: str) -> None:
        """Ask a host now, however lately it was heard."""
        if mac not in self._doubted:
            self._doubted.add(mac)
            self._turns[mac] = _Turn(0.0)

    def tick(
        self, hosts: Mapping[str, Host], reachable: Container[int], now: float
    ) -> tuple[list[tuple[Host, Address]], list[str]]:
        """Whom to ask for which address, and the MACs of those who never answered."""
        for mac in hosts.keys() - self._turns.keys():
            self._turns[mac] = _Turn(now + QUIET_SECONDS)
        due = (
            (hosts[mac], turn)
            for mac, turn in self._turns.items()
            if turn.due <= now and hosts[mac].dpid in reachable
        )
        questions: list[tuple[Host, Address]] = []
        gone = []
        for host, turn in islice(due, _TURNS_AT_ONCE):
            is_doubted = host.mac in self._doubted
            tries = _HURRIED_TRIES if is_doubted else _PATIENT_TRIES
            seconds = _HURRIED_ANSWER_SECONDS if is_doubted else _PATIENT_ANSWER_SECONDS
            if not host.addresses and not is_doubted:
                turn.due = now + QUIET_SECONDS
            elif not host.addresses or turn.unanswered >= tries:
                gone.append(host.mac)
            else:  # all at once: a late switch's port is held back only so long
                questions += ((host, address) for address in host.addresses)
                turn.due, turn.unanswered = now + seconds, turn.unanswered + 1
        return questions, gone
