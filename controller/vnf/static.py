"""Instances that somebody else runs, attached at declared switch ports."""

from collections.abc import Collection, Mapping

from controller.values.instances import Connection, InstanceId, InstancePorts, InstanceSpec
from controller.vnf.runtime import Runtime


class StaticRuntime:
    """Serves VNFs that declare their `instances`, and hands the rest to `others`."""

    def __init__(self, others: Runtime | None = None) -> None:
        self._others = others

    def ensure(self, specs: Collection[InstanceSpec]) -> Mapping[InstanceId, InstancePorts | str]:
        answers: dict[InstanceId, InstancePorts | str] = {}
        if self._others:
            answers |= self._others.ensure([s for s in specs if not s.definition.instances])
        return answers | {spec.id: _declared(spec) for spec in specs if spec.id not in answers}

    def broken(self) -> Mapping[InstanceId, str]:
        return self._others.broken() if self._others else {}

    def owns_port(self, name: str) -> bool:
        return self._others is not None and self._others.owns_port(name)

    def connections(self, instance: InstanceId) -> list[Connection]:
        return self._others.connections(instance) if self._others else []


def _declared(spec: InstanceSpec) -> InstancePorts | str:
    for instance in spec.definition.instances:
        if instance.node == spec.id.node:
            return InstancePorts(instance.inside_port, instance.outside_port)
    return f"no instance of {spec.id.vnf} is declared on {spec.id.node}, and none may be started"
