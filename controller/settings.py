"""How one controller process is set up."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from controller.rules.tags import NatPool

OLDEST_ETCD = 3, 3  # the first version that the controller works with


@dataclass(frozen=True, slots=True)
class Tls:
    """Files for OpenFlow over TLS. Switches must show a certificate signed by `authority`."""

    key: Path
    certificate: Path
    authority: Path


@dataclass(frozen=True, slots=True)
class EtcdSettings:
    """How to reach etcd: the `urls` of its members, and where Chainloom's keys are.

    A controller or an agent that is silent for `lease_seconds` counts as lost.
    """

    urls: tuple[str, ...]
    prefix: str = "/chainloom/"
    authority: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    lease_seconds: int = 2


@dataclass(frozen=True, slots=True)
class Settings:
    """What `chainloom serve` was told.

    `state_dir` holds the database, the API token and the VNF runtime's records. `apps` are users'
    own os-ken or Ryu apps, by module name or path, and their REST routes go on `apps_http`.
    Switches may also connect to those of `openflow_spare_ports` that are free. NATs `may_borrow`
    addresses where servers cannot answer the pool. With `emulate_costs`, packets wait at each
    instance for its modelled costs. With `bfd`, the links between local switches run BFD.
    """

    state_dir: Path
    files: tuple[Path, ...] = ()
    openflow_host: str = "127.0.0.1"
    openflow_port: int = 6653
    openflow_spare_ports: tuple[int, ...] = ()
    tls: Tls | None = None
    framework: Literal["os-ken", "ryu"] = "os-ken"
    apps: tuple[str, ...] = ()
    apps_http: tuple[str, int] = ("127.0.0.1", 8080)
    runtime: Literal["netns", "static"] = "netns"
    nat_pool: NatPool = NatPool()  # noqa: RUF009
    stop_instances_on_exit: bool = False
    may_borrow: bool = True
    algorithm: Literal["hca", "refine"] = "hca"
    emulate_costs: bool = False
    bfd: bool = False
