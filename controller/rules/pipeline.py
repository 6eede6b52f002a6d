"""The tables that every switch runs, and the marks that make a rule ours."""

import hashlib
from enum import IntEnum

from controller.rules.flows import ARP, IPV4, IPV6, LLDP, Actions, Fields, Flow, Meter, Rule
from controller.values.network import MAX_METER


class Table(IntEnum):
    """The flow tables, in the order in which a packet can meet them."""

    PORTS = 0  # sorts frames by where they came from: a link, an instance or a host
    SOURCES = 1  # admits untagged frames of known hosts at their own ports
    ADDRESSES = 2  # holds back ARP and neighbour discovery that tells something new
    NAT_REPLIES = 3  # a NAT address names the chain that a reply belongs to
    DESTINATIONS = 4  # writes the destination's switch into the metadata, or floods
    CLASSIFIER = 5  # puts a packet into its chain, or drops it if the chain is down
    FORWARDING = 6  # all other traffic takes the shortest path
    EXITS = 7  # out of an instance, on to the next
    TRANSIT = 8  # switches on the path label
    ARRIVALS = 9  # at the end of a path, into an instance
    DELIVERY = 10  # out of a chain, to the host with the destination address
    HOSTS = 11  # to the host with the destination MAC
    LEARNING = 12  # to the controller, at a limited rate; drops frames with a stale tag or label


# These decide where new traffic goes, so they change last and their old rules go at once.
# The others only carry traffic on, so they come first and stay until it has drained.
_DECIDING_TABLES = frozenset(
    {Table.SOURCES, Table.ADDRESSES, Table.DESTINATIONS, Table.CLASSIFIER, Table.FORWARDING}
)


class Counted(IntEnum):
    """What a flow's counters add to."""

    FORWARD = 1
    REPLY = 2
    DROPPED = 3


# A cookie is 16 bits of owner, a bit for "counted", 3 bits of `Counted`, 44 of the chain's name.
OWNER_COOKIE = 0xC1A1 << 48
OWNER_MASK = 0xFFFF << 48
COUNTED_COOKIE = OWNER_COOKIE | 1 << 47
COUNTED_MASK = OWNER_MASK | 1 << 47
_NAME_BITS = 44
_NAME_MASK = (1 << _NAME_BITS) - 1

GROUP_IDS = range(0xC1A10000, 0xC1A20000)
_FIRST_METER = 20_000

ARRIVED_LABEL = 1
TREE_LABELS = range(2, 256)
PATH_LABELS = range(256, 4095)


def decides(rule: Rule) -> bool:
    """Whether the rule says where new traffic goes, rather than carrying it on."""
    return isinstance(rule, Flow) and rule.table in _DECIDING_TABLES


def safe_order(rule: Rule) -> tuple[int, int, int]:
    """Sorts rules for adding: what a rule refers to first, then later tables, higher priorities.

    So no packet falls through a half-made table. Deleting goes the other way.
    """
    if isinstance(rule, Flow):
        return 2, -rule.table, -rule.priority
    return isinstance(rule, Meter), 0, 0


def meter_ids(max_meter: int) -> range:
    """Our meters on a switch whose ids end at `max_meter`. The lower half is left to others."""
    return range(min(_FIRST_METER, max_meter // 2 + 1), min(max_meter, MAX_METER) + 1)


def learning_meters(max_meter: int) -> range:
    """Those of our meters that limit what ports send to the controller."""
    ids = meter_ids(max_meter)
    return ids[: len(ids) // 8]


def policing_meters(max_meter: int) -> range:
    """Those of our meters that police chains."""
    return meter_ids(max_meter)[len(learning_meters(max_meter)) :]


def is_ours(rule: Rule, max_meter: int = MAX_METER) -> bool:
    """Whether Chainloom owns the rule. Those of other owners are left alone."""
    if isinstance(rule, Flow):
        return rule.cookie & OWNER_MASK == OWNER_COOKIE
    return rule.id in (meter_ids(max_meter) if isinstance(rule, Meter) else GROUP_IDS)


def shadows_ours(flow: Flow) -> bool:
    """Whether a flow is another owner's, and can lead packets past their chains, or hide a link.

    Each of our tables has a rule for every packet, so any other flow there takes some from ours.
    Dropping hosts' traffic is allowed, since no packet gets past a chain by it.
    """
    if is_ours(flow) or flow.table > max(Table):
        return False
    eth_type = dict(flow.match).get("eth_type")
    only_drops = not flow.actions and flow.goto is None
    return eth_type == LLDP or (eth_type in (None, IPV4, IPV6, ARP) and not only_drops)


def stable_hash(text: str) -> int:
    """64 bits that are the same in every process."""
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest)


def chain_mark(name: str) -> int:
    """What stands for a chain in cookies and probes."""
    return stable_hash(name) & _NAME_MASK


def counting_cookie(name: str, counted: Counted) -> int:
    """The cookie of a flow whose counters are the chain's."""
    return COUNTED_COOKIE | counted << _NAME_BITS | chain_mark(name)


def read_cookie(cookie: int) -> tuple[int, Counted] | None:
    """The chain's mark and the kind of count, if this is a counted flow."""
    kind = cookie >> _NAME_BITS & 0b111
    if cookie & COUNTED_MASK != COUNTED_COOKIE or not 0 < kind <= max(Counted):
        return None
    return cookie & _NAME_MASK, Counted(kind)


def flow(
    dpid: int,
    table: Table,
    priority: int,
    match: Fields = (),
    actions: Actions = (),
    *,
    goto: Table | None = None,
    metadata: int | None = None,
    meter: int | None = None,
    cookie: int = OWNER_COOKIE,
) -> Flow:
    """A flow of ours."""
    return Flow(dpid, table, priority, match, actions, goto, metadata, meter, cookie)
