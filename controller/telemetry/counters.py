"""Running totals from switch counters, which start again whenever a rule or a port is replaced."""

from collections import defaultdict
from collections.abc import Container, Hashable, Mapping

from controller.openflow.events import Counters
from controller.rules.flows import Flow
from controller.rules.pipeline import Counted, chain_mark, read_cookie
from controller.status import Traffic
from controller.values.instances import InstanceId

_NOTHING = Traffic()


class TrafficTotals:
    def __init__(self) -> None:
        self._last: dict[int, dict[Hashable, Traffic]] = defaultdict(dict)
        self._chains: dict[tuple[int, Counted], Traffic] = {}
        self._instances: dict[InstanceId, Traffic] = {}
        self._sent: dict[tuple[int, int], Traffic] = {}

    def chain(self, name: str) -> list[Traffic]:
        """Forward, reply and dropped."""
        mark = chain_mark(name)
        return [self._chains.get((mark, counted), _NOTHING) for counted in Counted]

    def instance(self, instance: InstanceId) -> Traffic:
        """What the switch sent into the instance, in both directions."""
        return self._instances.get(instance, _NOTHING)

    def sent(self, dpid: int, port: int) -> Traffic:
        return self._sent.get((dpid, port), _NOTHING)

    def record(self, counters: Counters, instances: Mapping[int, InstanceId]) -> None:
        """`instances` are this switch's, by port."""
        dpid = counters.dpid
        last, readings = self._last[dpid], dict[Hashable, Traffic]()
        for flow, traffic in counters.flows:
            readings[flow.key] = traffic
            self._add_flow(flow, traffic, last.get(flow.key))
        for port, traffic in counters.ports.items():
            readings[port] = traffic
            self._sent[dpid, port] = _grown(self.sent(dpid, port), traffic, last.get(port))
            if instance := instances.get(port):
                self._instances[instance] = _grown(self.instance(instance), traffic, last.get(port))
        self._last[dpid] = readings

    def record_removed(self, flow: Flow, traffic: Traffic) -> None:
        self._add_flow(flow, traffic, self._last[flow.dpid].pop(flow.key, None))

    def retain(self, chain_marks: Container[int], instances: Container[InstanceId]) -> None:
        self._chains = {key: total for key, total in self._chains.items() if key[0] in chain_marks}
        self._instances = {key: total for key, total in self._instances.items() if key in instances}

    def _add_flow(self, flow: Flow, reading: Traffic, last: Traffic | None) -> None:
        if reading != last and (subject := read_cookie(flow.cookie)):
            self._chains[subject] = _grown(self._chains.get(subject, _NOTHING), reading, last)


def _grown(total: Traffic, reading: Traffic, last: Traffic | None) -> Traffic:
    if last is None or reading.packets < last.packets or reading.bytes < last.bytes:
        last = _NOTHING
    return Traffic(
        total.packets + reading.packets - last.packets, total.bytes + reading.bytes - last.bytes
    )
