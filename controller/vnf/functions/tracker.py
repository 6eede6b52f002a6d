"""What the NAT and the tracking firewall are built on: the kernel's connection tracking.

The instance is a router without addresses: what enters by one interface leaves by the other.
Routing replaces the Ethernet header, so the service tag crosses in the packet's mark. The zone
is computed from the slot in the destination MAC, so a new slot needs no change here.
"""

import logging
from collections.abc import Mapping, Sequence

from controller.rules import tags
from controller.vnf import interfaces
from controller.vnf.functions.base import COUNTERS, PROBE, TABLE, Function
from controller.vnf.names import INSIDE, OUTSIDE
from controller.vnf.namespaces import Namespace
from controller.vnf.netfilter import rules
from controller.vnf.netfilter.rules import Chain, Family
from controller.vnf.tools import InstanceError

logger = logging.getLogger(__name__)

_SLOT, _TAG = (4, 2), (8, 4)  # offset and length in the Ethernet header
_TAG_PREFIX = "0x" + tags.TAG_PREFIX.replace(":", "")
NEXT_HOPS = {4: "169.254.0.1", 6: "fe80::1"}

_SYSCTLS = {
    "ipv4/ip_forward": 1,
    "ipv6/conf/all/forwarding": 1,
    # A new namespace inherits the machine's reverse path filter.
    **{f"ipv4/conf/{name}/rp_filter": 0 for name in ("all", INSIDE, OUTSIDE)},
    # Pick up connections that began elsewhere, whose window scale is unknown.
    "netfilter/nf_conntrack_tcp_loose": 1,
    "netfilter/nf_conntrack_tcp_be_liberal": 1,
}

_TRACKING = f"""
table inet {TABLE} {{
    {COUNTERS}
    chain refuse {{ counter name dropped drop; }}
    chain set_zone {{}}
    chain track {{ {PROBE} notrack accept; jump set_zone; }}
    # Reassembly, at -400, keeps zones apart, but may return a packet without its zone.
    chain fragments {{ type filter hook prerouting priority -450; jump track; }}
    # Not named `packets`, which older releases of nft refuse.
    chain datagrams {{ type filter hook prerouting priority raw; jump track; }}
    chain judge {{}}
    chain admit {{
        type filter hook forward priority filter; policy drop;
        {PROBE} accept
        iifname "{INSIDE}" counter name from_inside
        iifname "{OUTSIDE}" counter name from_outside
        jump judge
        goto refuse
    }}
    chain silence {{ type filter hook output priority filter; policy drop; }}
}}
"""

_RESTORE = f"@ll,48,16 set {_TAG_PREFIX} jump restore_tag"
_RESTORE_AT_EGRESS = "".join(
    f"""
table netdev {TABLE} {{
    chain to_{side} {{
        type filter hook egress device "{side}" priority 0; policy accept;
        {_RESTORE}
    }}
}}
"""
    for side in (INSIDE, OUTSIDE)
)
# Linux before 5.16 has no egress hook. There tc hands each routed frame, with its mark, to the
# ingress hook of the interface that it was about to leave. Such a frame is known by its source
# MAC, the interface's own, which is never a tag.
_OWN_MAC = tags.GATEWAY_MAC
_RESTORE_AT_INGRESS = "".join(
    f"""
table netdev {TABLE} {{
    chain to_{side} {{
        {_RESTORE}
        fwd to "{side}"
    }}
}}
insert rule netdev {TABLE} from_{side} ether saddr {_OWN_MAC} goto to_{side}
"""
    for side in (INSIDE, OUTSIDE)
)


class Tracker(Function):
    """Follows each visit's connections in the zone of its slot.

    It forwards probes, and what the chain `judge` accepts. A subclass fills that in `install`.
    """

    def __init__(self, name: str, pool: tags.NatPool, policy: Sequence[str]) -> None:
        super().__init__([name, str(pool.ipv4), str(pool.ipv6)], policy)
        self._pool = pool

    def build(self, namespace: Namespace) -> None:
        self.install(namespace)
        with namespace.entered():
            for side in (INSIDE, OUTSIDE):
                interfaces.set_sysctl(f"ipv6/conf/{side}/addr_gen_mode", 1)  # no address
                interfaces.set_sysctl(f"ipv6/conf/{side}/disable_ipv6", 0)
                interfaces.bring_up(side)
            for path, value in _SYSCTLS.items():
                interfaces.set_sysctl(path, value)
        for version in NEXT_HOPS:
            namespace.ip(*_routes(version), version=version)

    def _load(self, namespace: Namespace, script: str, computed: Mapping[str, rules.Rule]) -> None:
        """Set up tracking with a subclass's script, and the one rule of each `computed` chain."""
        tables = _tag_table(self._pool) + _TRACKING + script
        try:
            namespace.nft(tables + _RESTORE_AT_EGRESS)
        except InstanceError as error:
            # Any other cause than a missing egress hook is raised again below.
            namespace.nft(tables + _RESTORE_AT_INGRESS)
            _redirect_to_ingress(namespace)
            logger.info("%s uses tc in place of the egress hook: %s", namespace.name, error)
        only_rules = {
            (Family.NETDEV, "save_tag"): [rules.load_ethernet(*_TAG), rules.store_mark()],
            (Family.NETDEV, "restore_tag"): [rules.load_mark(), rules.store_ethernet(*_TAG)],
            (Family.INET, "set_zone"): [rules.load_ethernet(*_SLOT), *rules.store_zone()],
            **{(Family.INET, name): rule for name, rule in computed.items()},
        }
        chains = {Chain(kind, TABLE, name): [rule] for (kind, name), rule in only_rules.items()}
        rules.replace(namespace, chains)


def _redirect_to_ingress(namespace: Namespace) -> None:
    """Send the frames that the instance has routed to the rules of `_RESTORE_AT_INGRESS`."""
    namespace.ip(*(f"link set {side} address {_OWN_MAC}" for side in (INSIDE, OUTSIDE)))
    commands = []
    for side in (INSIDE, OUTSIDE):
        routed = f"protocol all u32 match ether src {_OWN_MAC}"
        # A copy goes on, and `trap` ends the frame as if it was sent. Linux 5.10 would report a
        # `redirect` as a drop, and then send none of a datagram's later fragments.
        action = f"action mirred ingress mirror dev {side} trap"
        commands += [
            f"qdisc add dev {side} clsact",
            f"filter add dev {side} egress {routed} {action}",
        ]
    try:
        namespace.tc(*commands)
    except InstanceError as error:
        needs = "without nftables' egress hook, it needs sch_ingress, cls_u32 and act_mirred"
        raise InstanceError(f"{needs}: {error}") from None


def _routes(version: int) -> list[str]:
    hop = NEXT_HOPS[version]
    commands = ["link set lo up"]  # until then the kernel refuses any next hop
    for table, (entrance, way_out) in enumerate([(INSIDE, OUTSIDE), (OUTSIDE, INSIDE)], start=1):
        commands += [
            f"neighbour add {hop} lladdr {tags.GATEWAY_MAC} dev {way_out} nud permanent",
            f"route add default via {hop} dev {way_out} onlink table {table}",
            f"rule add iif {entrance} lookup {table}",
        ]
    return commands


def _tag_table(pool: tags.NatPool) -> str:
    slots = f"{tags.slot_mac(pool.slots[0])}-{tags.slot_mac(pool.slots[-1])}"
    hooks = "".join(
        f"""
        chain from_{side} {{
            type filter hook ingress device "{side}" priority 0; policy drop;
            jump save_tag
            ether daddr {slots} meta pkttype set host accept
            {PROBE} meta pkttype set host accept
        }}"""
        for side in (INSIDE, OUTSIDE)
    )
    return f"table netdev {TABLE} {{ chain save_tag {{}}; chain restore_tag {{}}; {hooks}\n}}\n"
