"""Firewall, monitor and plain forwarding: stateless filters that change no byte of a frame."""

from collections.abc import Iterable, Sequence

from controller.vnf.functions.base import COUNTERS, PROBE, TABLE, Function
from controller.vnf.names import INSIDE, OUTSIDE
from controller.vnf.namespaces import Namespace
from placement.definitions import Match

_ICMP, _ICMPV6 = 1, 58
# Only a first fragment has ports; in a later one the kernel would take payload for them.
_HAS_PORTS = {4: ["ip frag-off & 0x1fff == 0"], 6: ["exthdr frag missing", "frag frag-off 0"]}
_PAIRS = "flags dynamic, timeout; timeout 10m; size 65535;"

_DESIGN = f"""
table netdev {TABLE} {{
    {COUNTERS}
    set pairs_ipv4 {{ type ipv4_addr . ipv4_addr; {_PAIRS} }}
    set pairs_ipv6 {{ type ipv6_addr . ipv6_addr; {_PAIRS} }}
    chain inspect {{}}
    chain {INSIDE} {{
        type filter hook ingress device "{INSIDE}" priority 0; policy drop;
        {PROBE} fwd to "{OUTSIDE}"
        counter name from_inside jump inspect
        fwd to "{OUTSIDE}"
    }}
    chain {OUTSIDE} {{
        type filter hook ingress device "{OUTSIDE}" priority 0; policy drop;
        {PROBE} fwd to "{INSIDE}"
        counter name from_outside jump inspect
        fwd to "{INSIDE}"
    }}
}}
"""


class Wire(Function):
    """Hands each frame to the other interface, unless a rule of the policy drops it."""

    def __init__(self, policy: Sequence[str]) -> None:
        super().__init__(["wire"], policy)

    def install(self, namespace: Namespace) -> None:
        namespace.nft(_DESIGN + self._policy_script())

    def configure(self, namespace: Namespace) -> None:
        namespace.nft(f"flush chain netdev {TABLE} inspect\n" + self._policy_script())

    def _policy_script(self) -> str:
        return "".join(f"add rule netdev {TABLE} inspect {rule}\n" for rule in self.policy)


def monitor_policy() -> list[str]:
    """Rules that count packets and bytes for each pair of addresses."""
    return [
        "update @pairs_ipv4 { ip saddr . ip daddr counter }",
        "update @pairs_ipv6 { ip6 saddr . ip6 daddr counter }",
    ]


def firewall_policy(deny: Iterable[Match]) -> list[str]:
    """Rules that drop what these matches describe."""
    return [
        f"{_conditions(match, version)} {guard} counter name dropped drop"
        for match in deny
        for version in _ip_versions(match)
        for guard in (_HAS_PORTS[version] if match.src_port or match.dst_port else [""])
    ]


def _ip_versions(match: Match) -> list[int]:
    named = {network.version for network in (match.src, match.dst) if network}
    return [v for v in (4, 6) if named <= {v} and match.ip_version in (None, v)]


def _conditions(match: Match, version: int) -> str:
    header = "ip" if version == 4 else "ip6"
    conditions = [f"meta protocol {header}"]
    for field, network in (("saddr", match.src), ("daddr", match.dst)):
        if network:
            # Through an integer, since an IPv6 address can carry free text as its scope.
            address = type(network.network_address)(int(network.network_address))
            conditions.append(f"{header} {field} {address}/{network.prefixlen}")
    if match.dscp is not None:
        conditions.append(f"{header} dscp {match.dscp}")
    if match.protocol is not None:
        protocol = _ICMPV6 if (match.protocol, version) == (_ICMP, 6) else match.protocol
        conditions.append(f"meta l4proto {protocol}")
    for field, ports in (("sport", match.src_port), ("dport", match.dst_port)):
        if ports:
            low, high = ports
            conditions.append(f"th {field} {low}" + (f"-{high}" if high > low else ""))
    return " ".join(conditions)
