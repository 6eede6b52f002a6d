"""What planning decided for one chain, which is all that its rules are compiled from."""

from typing import Literal, NamedTuple

from controller.values.claims import Claim, Standing
from controller.values.instances import InstanceId
from controller.values.network import Address
from placement.definitions import ChainDefinition, Definitions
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


class Roles(NamedTuple):
    """The VNFs, by name, that do more than hand a frame back. Each visit to one has a slot.

    `nats` translate source addresses, and `trackers` only follow connections. Those with `cells`
    have a namespace for each visit, and may translate. `addresses` are those that they declare.
    The `static` ones have no slot, but run on ports that were once ordinary.
    """

    nats: frozenset[str] = frozenset()
    trackers: frozenset[str] = frozenset()
    cells: frozenset[str] = frozenset()
    addresses: tuple[tuple[str, Address], ...] = ()
    static: frozenset[str] = frozenset()

    @classmethod
    def of(cls, definitions: Definitions) -> "Roles":
        """From all VNFs, the built-in ones too."""
        vnfs = [(name, definitions.vnf(name)) for name in definitions.vnf_names]
        return cls(
            frozenset(name for name, v in vnfs if v.kind == "nat" or v.attachment == "proxy"),
            frozenset(name for name, v in vnfs if v.track_connections),
            frozenset(name for name, v in vnfs if v.has_cells),
            tuple((name, address) for name, v in vnfs for address in v.address),
            frozenset(name for name, v in vnfs if v.instances),
        )

    def has_slot(self, vnf: str) -> bool:
        """Whether each visit to this VNF has one."""
        return vnf in self.nats or vnf in self.trackers or vnf in self.cells

    def may_translate(self, vnf: str) -> bool:
        """Whether replies may be addressed to a visit's slot, and so must return through it."""
        return vnf in self.nats or vnf in self.cells


class Demand(NamedTuple):
    """A chain's definition, resolved against the network.

    With an `obstacle` it is not placed, and with no `claim` it matches no packet. `level` ranks
    its priority among those in use. It also takes the `fronts`: packets like those of its claim,
    but for an address that one of its VNFs declares.
    """

    definition: ChainDefinition
    chain: Chain
    source: ChainEnd
    target: ChainEnd
    claim: Claim | None
    obstacle: Obstacle | None
    level: int
    standing: Standing
    roles: Roles
    fronts: tuple[Claim, ...] = ()

    @property
    def nats(self) -> frozenset[str]:
        """The VNFs that translate."""
        return self.roles.nats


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
