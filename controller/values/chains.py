"""What planning decided for one chain, which is all that its rules are compiled from."""

from typing import Literal, NamedTuple

from controller.values.claims import Claim, Standing
from controller.values.instances import InstanceId
from controller.values.network import Address
from placement.definitions import ChainDefinition
from placement.model import Chain, Embedding


class Obstacle(NamedTuple):
    """Why a chain is not served. `kind` is a constraint of the model, or one of the controller."""

    state: Literal["waiting", "rejected", "failed"]
    kind: str
    reason: str


class ChainEnd(NamedTuple):
    """Where a chain starts or ends: a switch, or a host. `dpid` is None until it is discovered."""

    dpid: int | None
    address: Address | None = None
    mac: str | None = None

    @property
    def is_node(self) -> bool:
        """Whether it stands for every host of a switch."""
        return self.address is None and self.mac is None


class Demand(NamedTuple):
    """A chain's definition, resolved against the network.

    With an `obstacle` it is not placed, and with no `claim` it matches no packet. `level` ranks
    its priority among those in use, and `nats` names the VNFs that translate.
    """

    definition: ChainDefinition
    chain: Chain
    source: ChainEnd
    target: ChainEnd
    claim: Claim | None
    obstacle: Obstacle | None
    level: int
    standing: Standing
    nats: frozenset[str]


class Placed(NamedTuple):
    """A chain, and the nodes and paths that serve it."""

    chain: Chain
    embedding: Embedding

    @property
    def instances(self) -> list[InstanceId]:
        """The instance of each visit, in order."""
        return list(map(InstanceId, self.chain.vnfs, self.embedding.nodes))


class ChainPlan(NamedTuple):
    """A chain's demand, with either its placement or the obstacle to one.

    `reply_rivals` are the chains that differ from it in DSCP, and have first call on unmarked
    replies.
    """

    demand: Demand
    placed: Placed | None
    obstacle: Obstacle | None
    reply_rivals: tuple[Claim, ...] = ()
