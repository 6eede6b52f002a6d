"""What is wrong now, each with its remedy. A problem is logged when it comes and when it goes."""

import logging
from collections.abc import Iterable

from controller.openflow.events import WrongVersion
from controller.status import ProblemStatus

log = logging.getLogger(__name__)


def cannot_store(cause: str) -> ProblemStatus:
    """The state is not being saved."""
    return ProblemStatus(
        "store",
        "state",
        f"{cause}; pushes are refused, and repairs go on unsaved",
        "make room on the state directory's disk, or mend it; the state is then saved by itself",
    )


def set_aside(switch: str, complaint: str) -> ProblemStatus:
    """A switch does not keep up."""
    return ProblemStatus(
        "switch",
        switch,
        f"switch {switch} is set aside, and no chain crosses it: {complaint}",
        "look at the switch's log, its load and its connection to the controller; "
        "it is taken back once it stays connected",
    )


def shares_dpid(switch: str, holder: str, dpid: int) -> ProblemStatus:
    """A switch has the datapath id of one that is in use."""
    return ProblemStatus(
        "switch",
        switch,
        f"switch {switch} is not used: it has the datapath id {dpid:016x}, as switch {holder} does",
        "give each switch its own: dpid= in Mininet, which otherwise takes the first number in "
        "the name, or other-config:datapath-id in Open vSwitch",
    )


def wrong_version(switch: WrongVersion) -> ProblemStatus:
    """A switch does not speak OpenFlow 1.3."""
    name = switch.name or (switch.address if switch.dpid is None else f"{switch.dpid:016x}")
    versions = ", ".join(switch.versions) or "of no known version"
    return ProblemStatus(
        "switch",
        name,
        f"switch {name} is not used: it offers OpenFlow {versions}, and not 1.3",
        f"run `ovs-vsctl set bridge {switch.name or 'BRIDGE'} protocols=OpenFlow13`, "
        "or give protocols=OpenFlow13 to the switch in Mininet",
    )


def refuses_rules(switch: str, reason: str) -> ProblemStatus:
    """A switch does not take rules that no chain can do without, or give up."""
    return ProblemStatus(
        "rules",
        switch,
        f"switch {switch} refuses rules: {reason}",
        "raise the switch's limits, or delete chains that cross it; the rules are sent again",
    )


def short_of_numbers(space: str, cause: str) -> ProblemStatus:
    """Some paths between hosts, or ways round links, cannot be had."""
    return ProblemStatus(
        "rules",
        space,
        f"{cause}, so some paths or detours are missing",
        "use fewer switches with hosts, or add links so that fewer paths cross that switch",
    )


def internal(step: str, cause: str) -> ProblemStatus:
    """A fault of the controller's own."""
    return ProblemStatus(
        "internal",
        step,
        f"{step} failed: {cause}",
        "the switches keep their rules, and it is tried again; please report it with the log",
    )


class ProblemLog:
    """Logs each problem once, however long it lasts."""

    def __init__(self) -> None:
        self._known: set[tuple[str, str]] = set()

    def note(self, problems: Iterable[ProblemStatus]) -> tuple[ProblemStatus, ...]:
        """Take all that is wrong now, and give it back with one problem for a kind and subject."""
        present = {(problem.kind, problem.subject): problem for problem in problems}
        for key in present.keys() - self._known:
            log.error("%s. Remedy: %s", present[key].message, present[key].remedy)
        for kind, subject in self._known - present.keys():
            log.info("the %s problem with %s has cleared", kind, subject)
        self._known = set(present)
        return tuple(present[key] for key in sorted(present))
