"""What a VNF runtime does: it is told which instances are wanted, and says what runs."""

import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple, Protocol

from controller.values.instances import (
    Agent,
    Connection,
    InstanceId,
    InstancePorts,
    InstanceSpec,
    PortFault,
    Waits,
)
from controller.values.network import BfdLink

Specs = Mapping[InstanceId, InstanceSpec]
Answers = Mapping[InstanceId, InstancePorts | str]


class Progress(NamedTuple):
    """How far a runtime has got. Its fields are those of `InstancesReported`.

    While it is `busy`, work goes on in the background, whose end calls for another step.
    """

    answers: Answers
    clearing: frozenset[int] = frozenset()
    busy: bool = False
    port_faults: tuple[PortFault, ...] = ()
    copying: frozenset[int] = frozenset()
    waits: Waits | None = None
    stopped_taps: Mapping[InstanceId, str] = MappingProxyType({})
    agents: tuple[Agent, ...] | None = None
    uncopied: Mapping[InstanceId, str] = MappingProxyType({})

    def carried(self, before: Specs, specs: Specs) -> "Progress":
        """What still holds of this progress with `before`, while `specs` are not yet taken up."""
        answers, clearing, unbegun, slots = {}, set(self.clearing), set[int](), set[int]()
        for key, old in before.items():
            clearing |= old.nat_slots - specs[key].nat_slots if key in specs else old.nat_slots
        for key, spec in specs.items():
            old = before.get(key) or replace(spec, nat_slots=frozenset(), mirrors=frozenset())
            if key in self.answers and (old.definition, old.dpid) == (spec.definition, spec.dpid):
                answers[key] = self.answers[key]
            unbegun.update(slot for slot, _ in spec.mirrors - old.mirrors)
            if spec.definition.has_cells:
                unbegun |= spec.nat_slots - old.nat_slots
            slots |= self.copying & spec.nat_slots
        return self._replace(
            answers=answers,
            clearing=frozenset(clearing),
            copying=frozenset(slots | unbegun),
            waits=self.waits and {key: wait for key, wait in self.waits.items() if key in answers},
        )

    def halted(self, specs: Specs, cause: str) -> "Progress":
        """The same, if it will get no further. Instances forward without us, so they stay."""
        answers = {key: self.answers.get(key, cause) for key in specs}
        # Waits go on too. Only those that were to change are not as they should be.
        waits = self.waits and {
            key: wait if wait == specs[key].wait_ns else cause for key, wait in self.waits.items()
        }
        return self._replace(answers=answers, busy=False, waits=waits)


class Runtime(Protocol):
    """Runs VNF instances. One thread drives it; any may call `owns_port` and `connections`."""

    def reconcile(self, specs: Specs, wake: Callable[[], None], *, poll: bool) -> Progress:
        """Take a step towards running exactly these instances, without waiting for any.

        Starts what is missing, adopts what an earlier controller left running, resizes and
        reconfigures in place without losing a packet, and stops the rest. `wake` is called,
        from any thread, when background work has ended. A step looks only at the instances
        whose spec is another object or whose work has ended; with `poll` it looks at all, to
        restart what died and retry what failed.
        """

    def agents(self) -> tuple[Agent, ...] | None:
        """Those that a step would report. It changes nothing, so it may come before the first."""
        return None

    def want_bfd(self, links: Collection[BfdLink]) -> None:
        """Have other servers run BFD on these links, from the next step on. For any thread."""
        return

    def broken(self) -> Mapping[InstanceId, str]:
        """The instances that a poll would act on, with the cause. It changes nothing."""

    def owns_port(self, name: str) -> bool:
        """Whether a switch port of this name belongs to an instance, now or once it starts."""

    def connections(self, instance: InstanceId) -> list[Connection]:
        """The connections that a NAT instance tracks. It takes long if they are many."""

    def close(self) -> None:
        """Wait for the work that has begun, and let go of the instances. They keep running."""

    def ensure(self, specs: Collection[InstanceSpec]) -> Answers:
        """Reconcile and wait, until each instance has its ports or a cause of failure."""
        wanted, woken = {spec.id: spec for spec in specs}, threading.Event()
        progress = self.reconcile(wanted, woken.set, poll=True)
        while progress.busy:
            woken.wait()
            woken.clear()
            progress = self.reconcile(wanted, woken.set, poll=False)
        return progress.answers
