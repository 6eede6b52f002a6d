"""Chainloom's keys in etcd, below the prefix, and what they hold.

    format                   the version of all this
    token                    the API token
    moved                    where the state has gone, after `chainloom migrate`
    control/leader           a `Leader`, under its lease
    control/generation       that of the latest leader
    control/members/LEASE    each controller's address, under its lease
    state/...                see `store`
    agents/NAME/orders       `Orders`, by the leader
    agents/NAME/report       a `Report`, by the agent
    agents/NAME/presence     under the agent's lease

Whoever can write to etcd can write these, so each is checked as it is read.
"""

import time
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from controller.cluster.etcd import Etcd, EtcdError, EtcdRefusalError
from controller.rules.tags import NatPool
from controller.service import RequestError
from controller.settings import EtcdSettings
from controller.values.instances import (
    InstanceId,
    InstancePorts,
    InstanceSpec,
    Peer,
    PortFault,
    refuse_scopes,
)
from controller.values.network import BfdLink
from controller.vnf.ovs import LARGEST_MTU
from controller.vnf.runtime import Progress

FORMAT_VERSION = 1
FORMAT, TOKEN, MOVED, STATE, AGENTS = "format", "token", "moved", "state/", "agents/"
CONTROL = "control/"
LEADER, GENERATION, MEMBERS = (CONTROL + key for key in ("leader", "generation", "members/"))
ORDERS, REPORT, PRESENCE = "orders", "report", "presence"

_CONNECT_SECONDS = 10.0

Mtu = Annotated[int, Field(ge=0, le=LARGEST_MTU)]


class Message(BaseModel, frozen=True):
    """The value of a key, as JSON."""

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Leader(Message, frozen=True):
    """Who leads. An `address` on loopback is of use only on the `machine` of that boot id."""

    generation: int
    address: str
    machine: str = ""


class Orders(Message, frozen=True):
    """What an agent is to run. `host_mtu` is the largest of the hosts on all servers.

    `bfd_links` are those with an end on the agent's server that are to run BFD.
    """

    specs: tuple[InstanceSpec, ...] = ()
    nat_pool: NatPool = NatPool()
    emulate_costs: bool = False
    host_mtu: Mtu = 0
    bfd_links: tuple[BfdLink, ...] = ()

    @model_validator(mode="after")
    def _has_plain_addresses(self) -> Self:
        loans = (part for spec in self.specs for _, loan in spec.loans for part in loan)
        refuse_scopes(self.nat_pool.ipv6, *loans)
        return self

    @property
    def by_instance(self) -> Mapping[InstanceId, InstanceSpec]:
        return {spec.id: spec for spec in self.specs}


class Standing(Message, frozen=True):
    """How far an agent has got with the `orders` of a `revision`. The rest is a `Progress`."""

    revision: int = 0
    orders: Orders = Orders()
    answers: tuple[tuple[InstanceId, InstancePorts | str], ...] = ()
    clearing: frozenset[int] = frozenset()
    busy: bool = False
    port_faults: tuple[PortFault, ...] = ()
    copying: frozenset[int] = frozenset()
    waits: tuple[tuple[InstanceId, int | str], ...] = ()
    stopped_taps: tuple[tuple[InstanceId, str], ...] = ()
    uncopied: tuple[tuple[InstanceId, str], ...] = ()

    @classmethod
    def of(cls, revision: int, orders: Orders, progress: Progress) -> Self:
        fields: dict[str, Any] = {
            name: tuple(value.items()) if isinstance(value, Mapping) else value
            for name, value in progress._asdict().items()
            if value is not None
        }
        return cls(revision=revision, orders=orders, **fields)

    @property
    def progress(self) -> Progress:
        return Progress(
            dict(self.answers),
            self.clearing,
            self.busy,
            self.port_faults,
            self.copying,
            dict(self.waits),
            dict(self.stopped_taps),
            uncopied=dict(self.uncopied),
        )


class Report(Message, frozen=True):
    """A server, as its agent last saw it. It stays when the agent is lost, as instances do."""

    dpids: tuple[int, ...]
    nanocores: Annotated[int, Field(ge=0)]
    host_mtu: Mtu
    peer: Peer
    standing: Standing = Standing()


def of_agent(name: str, key: str = "") -> str:
    """One of an agent's keys, or their prefix."""
    return f"{AGENTS}{name}/{key}"


def connect(settings: EtcdSettings) -> Etcd:
    """An etcd that answers, and whose keys are of this release's format. It waits a while."""
    etcd, deadline = Etcd(settings), time.monotonic() + _CONNECT_SECONDS
    while True:
        try:
            found = etcd.create(FORMAT, str(FORMAT_VERSION).encode()).decode(errors="replace")
            break
        except EtcdError as error:
            if isinstance(error, EtcdRefusalError) or time.monotonic() > deadline:
                raise
            time.sleep(0.2)
    if found != str(FORMAT_VERSION):
        raise RequestError(
            f"{etcd.place} is in format {found[:20]!r}, from a newer Chainloom or another program; "
            f"this one reads format {FORMAT_VERSION}"
        )
    return etcd
