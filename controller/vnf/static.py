"""Instances that somebody else runs, attached at declared switch ports."""

from collections.abc import Callable, Collection, Mapping

from controller.values.instances import Agent, Connection, InstanceId, InstancePorts, InstanceSpec
from controller.values.network import BfdLink
from controller.vnf.runtime import Progress, Runtime, Specs


class StaticRuntime(Runtime):
    """Serves VNFs that declare their `instances`, and hands the rest to `others`."""

    def __init__(self, others: Runtime | None = None) -> None:
        self._others = others

    def reconcile(self, specs: Specs, wake: Callable[[], None], *, poll: bool) -> Progress:
        progress, rest = Progress({}), {}
        if self._others:
            rest = {key: spec for key, spec in specs.items() if not spec.definition.instances}
            progress = self._others.reconcile(rest, wake, poll=poll)
        declared = {key: _declared(spec) for key, spec in specs.items() if key not in rest}
        return progress._replace(answers={**progress.answers, **declared})

    def agents(self) -> tuple[Agent, ...] | None:
        return self._others.agents() if self._others else None

    def want_bfd(self, links: Collection[BfdLink]) -> None:
        if self._others:
            self._others.want_bfd(links)

    def broken(self) -> Mapping[InstanceId, str]:
        return self._others.broken() if self._others else {}

    def owns_port(self, name: str) -> bool:
        return self._others is not None and self._others.owns_port(name)

    def connections(self, instance: InstanceId) -> list[Connection]:
        return self._others.connections(instance) if self._others else []

    def close(self) -> None:
        if self._others:
            self._others.close()


def _declared(spec: InstanceSpec) -> InstancePorts | str:
    for instance in spec.definition.instances:
        if instance.node == spec.id.node:
            return InstancePorts(instance.inside_port, instance.outside_port)
    return f"no instance of {spec.id.vnf} is declared on {spec.id.node}, and none may be started"
