"""VNF instances: which one, what it should be, and where it is plugged in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from placement.definitions import VnfDefinition


class InstanceId(NamedTuple):
    """Chains share one instance for each VNF and node."""

    vnf: str
    node: str


class InstancePorts(NamedTuple):
    """OpenFlow port numbers. Forward traffic enters by `inside` and leaves by `outside`."""

    inside: int
    outside: int


@dataclass(frozen=True, slots=True)
class InstanceSpec:
    """An instance as it should be. `nat_slots` is empty unless the VNF translates."""

    id: InstanceId
    dpid: int
    definition: VnfDefinition
    nanocores: int
    nat_slots: frozenset[int] = frozenset()


@dataclass(frozen=True, slots=True)
class Connection:
    """A translated connection; its ends are `address:port`, as before translation."""

    slot: int
    protocol: str
    source: str
    destination: str


@dataclass(frozen=True, slots=True)
class InstancesReported:
    """All that runs, as a runtime sees it after it was told of `revision` of what is wanted.

    An answer is the instance's ports, or the cause of its failure. An instance that is still
    starting, restarting or taking a new definition has none. `clearing` are the NAT slots that
    are no longer wanted, but whose connections are not forgotten yet. While it is `busy`,
    something is still being started or stopped.
    """

    revision: int
    answers: Mapping[InstanceId, InstancePorts | str]
    clearing: frozenset[int] = frozenset()
    busy: bool = False
