"""The rules of one chain: into it, from each VNF to the next, and out."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from controller.rules.classifier import exception_priority, fragment_matches, matches, rule_priority
from controller.rules.flows import (
    ARP,
    Action,
    Actions,
    Fields,
    Flow,
    Meter,
    Rule,
    fields,
    output,
    sent_to,
    set_field,
)
from controller.rules.link_scope import left_alone
from controller.rules.masking import MASK_HOST, MASKING, entry_rules
from controller.rules.numbering import NAT_ADDRESSES, Name, Numbering
from controller.rules.parts import Part, PartKey
from controller.rules.pipeline import (
    OWNER_COOKIE,
    Counted,
    Table,
    counting_cookie,
    flow,
    policing_meters,
)
from controller.rules.routers import reclassifying_rule
from controller.rules.routing import Route, Steering, Stop
from controller.rules.switching import solicitation_rule
from controller.rules.tags import (
    GATEWAY_MAC,
    MAX_ROUTE,
    UNLEARNED_MAC,
    NatPool,
    ServiceTag,
    slot_mac,
)
from controller.rules.transport import Hop, enter_path
from controller.values.chains import Roles
from controller.values.claims import Claim, Standing
from controller.values.instances import Loan
from controller.values.network import MAX_METER, Path

_ROUTES = range(1, MAX_ROUTE + 1)
_HIGHEST_RATE_KILOBITS = 2**32 - 1
# TCP keeps up a meter's rate only if the bucket is still filling while TCP waits after a loss.
_BURST_SECONDS = 0.8
# The kernel's datapath passes a GSO packet, of up to 64 kB, only if the bucket holds all of it.
_SMALLEST_BURST_KILOBITS = 560


class Step(NamedTuple):
    """What a rule does to send a packet on to its next stop."""

    actions: Actions
    goto: Table | None = None
    metadata: int | None = None


class CompiledChain(NamedTuple):
    """What others must know of a served chain's rules.

    `entry` puts a packet into the chain. `slots` has an entry for each stop, 0 if it has none, and
    `last_slot` is the last NAT's. `addresses` are those that servers may see: that NAT's own, IPv4
    and IPv6, then those of its `loans`, and then those of other visits that may translate.
    """

    entry: Step
    slots: tuple[int, ...]
    last_slot: int
    addresses: tuple[str, ...]
    loans: tuple[Loan, ...] = ()


_DROP = Step(())
_LEAVE_CHAIN = set_field("eth_src", GATEWAY_MAC)
_FROM_CELL = set_field("eth_dst", GATEWAY_MAC)
_ANSWER_ARP = set_field("arp_op", 2), set_field("arp_sha", GATEWAY_MAC)


def compile_route(
    chain: Steering, route: Route, numbering: Numbering, pool: NatPool, loans: tuple[Loan, ...]
) -> tuple[Part, CompiledChain]:
    """The rules of a chain that is served."""
    return _RouteCompiler(chain, route, numbering, pool).compile(loans)


def number_name(space: str, chain: str, ends: tuple[int, int], detail: object) -> Name:
    """What one of a chain's numbers stands for."""
    return Name(space, ascii((chain, ends, detail)))


def slot_names(
    chain: str, claim: Claim | None, ends: tuple[int, int], vnfs: Sequence[str], roles: Roles
) -> Iterator[Name | None]:
    """What each visit's slot stands for, if it has one. It is the same on every node.

    A cell sends packets on by the chain's latest version. So it is another cell once the claim or
    the VNFs before it differ, or a packet could cross the start of one version and the end of
    another.
    """
    nats: list[str] = []
    for position, vnf in enumerate(vnfs):
        detail: object = None
        if vnf in roles.cells:
            detail = "cell", tuple(map(str, claim or ())), tuple(vnfs[: position + 1])
        elif vnf in roles.nats:
            detail = nats = [*nats, vnf]
        elif vnf in roles.trackers:
            detail = "tracker", vnf, vnfs[:position].count(vnf)
        yield number_name(NAT_ADDRESSES, chain, ends, detail) if detail else None


def closed_rules(chain: Steering) -> Iterator[Rule]:
    """The rules of a chain that is down: they drop its traffic, or let it bypass the VNFs."""
    owner = chain.standing == Standing.OWNER
    step = Step((), Table.FORWARDING) if chain.bypass and owner else _DROP
    # Several losers of one tie compile to the very same rule, so it cannot name one of them.
    counted = owner and not chain.bypass
    cookie = counting_cookie(chain.name, Counted.DROPPED) if counted else OWNER_COOKIE
    yield from chain.error_rules
    if owner or not chain.bypass:
        for reply in (False, True) if chain.symmetric else (False,):
            yield from _classifier_rules(chain, reply, step, cookie)


def _classifier_rules(
    chain: Steering, reply: bool, step: Step, cookie: int, meter: int | None = None
) -> Iterator[Rule]:
    claim = chain.claim.replies() if reply else chain.claim
    claims = [(claim, chain.standing)]
    if reply and chain.claim.dscp is not None and chain.standing == Standing.OWNER:
        # Few servers echo DSCP. A match that a rival has too stays the rival's.
        claims.append((chain.claim.replies().unmarked(), Standing.GUESS))
    towards, switches = (chain.source, chain.targets) if reply else (chain.target, chain.sources)
    if claim.src_mac:
        yield from (reclassifying_rule(*each) for each in product(switches, matches(claim)))
    for front, dpid in product(() if reply else chain.fronts, switches):
        yield from _front_rules(chain, front, dpid, step, cookie, meter)
    taken = [match for rival in chain.reply_rivals for match in matches(rival.replies(), towards)]
    for claim, standing in claims:
        priority = rule_priority(chain.level, claim, standing, reply=reply)
        forms = claim, *claim.by_address(chain.routed.get(claim.dst_mac, ()))
        for match in (match for form in forms for match in matches(form, towards)):
            if standing != Standing.GUESS or match not in taken:
                for dpid in switches:
                    yield Flow(dpid, Table.CLASSIFIER, priority, match, *step, meter, cookie)
        if step.goto != Table.FORWARDING:
            for dpid, form in product(switches, forms):
                yield from _drop_rules(dpid, priority, fragment_matches(form, towards))
        if step.goto != Table.FORWARDING and not chain.is_stray:
            above = exception_priority(chain.level, claim, reply=reply)
            for packets, table in (each for form in forms for each in left_alone(form)):
                for dpid, match in product(switches, matches(packets, towards)):
                    yield flow(dpid, Table.CLASSIFIER, above, match, goto=table)


def _front_rules(
    chain: Steering, front: Claim, dpid: int, step: Step, cookie: int, meter: int | None
) -> Iterator[Rule]:
    """Answer for an address that a VNF declares, and classify what is sent to it."""
    assert front.dst
    version, address = front.dst.version, str(front.dst.network_address)
    yield _answering_rule(dpid, version, address)
    to_it = sent_to(version, address)
    yield flow(dpid, Table.NAT_REPLIES, 1, to_it, metadata=0, goto=Table.CLASSIFIER)
    priority = rule_priority(chain.level, front, chain.standing, reply=False)
    for match in matches(front):
        yield Flow(dpid, Table.CLASSIFIER, priority, match, *step, meter, cookie)
    if step.goto != Table.FORWARDING:
        yield from _drop_rules(dpid, priority, fragment_matches(front))


def _answering_rule(dpid: int, version: int, address: str) -> Rule:
    """The switch answers ARP itself, so that the address outlives the controller."""
    if version == 6:
        return solicitation_rule(dpid, address)
    question = fields(eth_type=ARP, arp_op=1, arp_tpa=address)
    answer = (*_ANSWER_ARP, set_field("arp_spa", address))
    return flow(dpid, Table.NAT_REPLIES, 1, question, answer, goto=Table.DELIVERY)


@lru_cache(maxsize=4096)  # chains share these
def _drop_rules(dpid: int, priority: int, packets: tuple[Fields, ...]) -> list[Rule]:
    return [flow(dpid, Table.CLASSIFIER, priority, match) for match in packets]


@lru_cache(maxsize=4096)
def _way(legs: tuple[Path, ...]) -> tuple[frozenset[int], tuple[PartKey, ...]]:
    """The switches that these legs cross, and the parts that carry packets along them."""
    switches = frozenset(dpid for leg in legs for dpid in leg)
    hops = dict.fromkeys(Hop("path", leg) for leg in legs if len(leg) > 1)
    return switches, (*hops, *(("switch", dpid) for dpid in switches))


@lru_cache(maxsize=4096)
def _instance_port_rule(dpid: int, port: int) -> Flow:
    return flow(dpid, Table.PORTS, 3, fields(in_port=port), goto=Table.EXITS)


@lru_cache(maxsize=8)  # for the replies, which come next
def _to_slot(slot: int) -> Action:
    return set_field("eth_dst", slot_mac(slot))


class _RouteCompiler:
    def __init__(self, chain: Steering, route: Route, numbering: Numbering, pool: NatPool) -> None:
        self._chain = chain
        self._route = route
        self._numbering = numbering
        self._pool = pool
        self._rules: list[Rule] = []
        self._names: list[Name] = []
        self._ends = route.legs[0][0], route.legs[-1][-1]
        vnfs = [stop.vnf for stop in route.stops]
        keeps_macs = not (route.bridged or any(map(route.roles.has_slot, vnfs)))
        self._masks_macs = keeps_macs and not route.roles.static.isdisjoint(vnfs)
        visits = [(stop.vnf, stop.dpid) for stop in route.stops]
        # Other instances mean another tag, so the old version carries its packets to the end.
        self._tag = self._number("tags", (visits, chain.symmetric), _ROUTES)

    def compile(self, loans: tuple[Loan, ...]) -> tuple[Part, CompiledChain]:
        chain, route = self._chain, self._route
        roles, vnfs = route.roles, [stop.vnf for stop in route.stops]
        slots = tuple(
            self._take(name, self._pool.slots) if name else 0
            for name in slot_names(chain.name, chain.claim, self._ends, vnfs, roles)
        )
        visits = list(zip(route.stops, slots, strict=True))
        last_slot, seen = 0, list[int]()
        for stop, slot in visits:
            last_slot = slot if stop.vnf in roles.nats else last_slot
            if roles.may_translate(stop.vnf):  # a cell may also leave the source as it is
                seen = [*seen, slot] if stop.vnf in roles.cells else [slot]
        own, loans = (self._pool.addresses(last_slot), loans) if last_slot else ((), ())
        borrowed = tuple(dict.fromkeys(str(loan.address) for loan in loans))
        others = tuple(a for slot in seen if slot != last_slot for a in self._pool.addresses(slot))
        entry = self._walk(visits, route.legs, reply=False)
        cookie = counting_cookie(chain.name, Counted.FORWARD)
        meter = self._meter(0)
        self._rules += chain.error_rules
        self._rules += _classifier_rules(chain, False, self._masked(entry, False), cookie, meter)
        if route.reply_legs:
            back = [
                (stop.backwards(), slot)
                for stop, slot in reversed(visits)
                if chain.symmetric or roles.may_translate(stop.vnf)
            ]
            way_back = self._walk(back, route.reply_legs, reply=True)
            self._steer_replies(way_back, own + others, borrowed)
        shortest = () if chain.symmetric else route.reply_legs
        crosses, needs = _way(route.legs + route.reply_legs)
        part = Part(tuple(self._rules), crosses, needs, (), tuple(self._names), shortest)
        if self._masks_macs:
            entry = Step((MASK_HOST, *entry.actions))
        return part, CompiledChain(entry, slots, last_slot, own + borrowed + others, loans)

    def _walk(self, visits: Sequence[tuple[Stop, int]], legs: Sequence[Path], reply: bool) -> Step:
        """Add the rules of one direction, and return the step that starts it."""
        # From the end backwards, as each instance's way out is the step to the next.
        claim = self._chain.claim
        loses_mac = self._route.bridged or any(slot for _, slot in visits)
        named = claim.src_mac if reply else claim.dst_mac
        last = self._onward(legs[-1], named if loses_mac else None)
        actions, goto = (_LEAVE_CHAIN, *last), None if len(legs[-1]) > 1 else Table.DELIVERY
        for position in reversed(range(len(visits))):
            (vnf, dpid, inside, outside), slot = visits[position]
            tag = ServiceTag(self._tag, reply, position).mac
            tagged = returned = "eth_src", tag
            if vnf in self._route.roles.cells:  # it knows no tag, and sends from its own MAC
                returned, actions = ("eth_src", slot_mac(slot)), (_FROM_CELL, *actions)
            admit = _instance_port_rule(dpid, outside)
            self._rules += (
                admit,
                flow(dpid, Table.EXITS, 1, (returned, *admit.match), actions, goto=goto),
            )
            enter: Actions = (_to_slot(slot), output(inside)) if slot else (output(inside),)
            if loses_mac and vnf in self._route.roles.static:
                enter = (MASK_HOST, *enter)
            if onward := self._onward(legs[position]):
                self._rules.append(flow(dpid, Table.ARRIVALS, 2, (tagged,), enter))
            actions, goto = (set_field("eth_src", tag), *(onward or enter)), None
        return Step(actions, goto)

    def _masked(self, entry: Step, reply: bool) -> Step:
        """The classifier's step into the chain, which for a static instance goes by `masking`."""
        if not self._masks_macs:
            return entry
        tag = ServiceTag(self._tag, reply, 0).mac
        self._rules += entry_rules(self._ends[reply], tag, entry.actions)
        return Step((set_field("eth_src", tag),), Table.EXITS, MASKING)

    def _onward(self, leg: Path, mac: str | None = None) -> Actions:
        """Actions that send a packet along a leg, for a `mac` if that is known."""
        actions = enter_path(leg, self._numbering) if len(leg) > 1 else ()
        if mac or leg in self._route.bridged:
            return set_field("eth_dst", mac or UNLEARNED_MAC), *actions
        return actions

    def _steer_replies(self, entry: Step, own: tuple[str, ...], borrowed: tuple[str, ...]) -> None:
        """By the classifier, and by the addresses of slots: the pool's own, and borrowed ones."""
        dpid = self._ends[1]
        cookie = counting_cookie(self._chain.name, Counted.REPLY)
        meter = self._meter(1)
        if self._chain.symmetric:
            self._rules += _classifier_rules(
                self._chain, True, self._masked(entry, True), cookie, meter
            )
        for address in own + borrowed:
            version = 6 if ":" in address else 4
            if address in own and version not in self._chain.claim.versions:
                continue
            table, match = Table.NAT_REPLIES, sent_to(version, address)
            self._rules.append(
                flow(dpid, table, 1, match, entry.actions, meter=meter, cookie=cookie)
            )
            if version == 4 or address in borrowed:  # one rule serves the whole IPv6 pool
                self._rules.append(_answering_rule(dpid, version, address))

    def _meter(self, end: int) -> int | None:
        if self._chain.police_bps is None:
            return None
        kilobits = min(-(-self._chain.police_bps // 1000), _HIGHEST_RATE_KILOBITS)
        max_meter = self._route.max_meters[end]
        # A switch with few meters shares its numbers with no other.
        space = "meters" if max_meter == MAX_METER else f"meters of switch {self._ends[end]:x}"
        meter = self._number(space, end, policing_meters(max_meter))
        burst = max(round(kilobits * _BURST_SECONDS), _SMALLEST_BURST_KILOBITS)
        self._rules.append(Meter(self._ends[end], meter, "kilobits", kilobits, burst))
        return meter

    def _number(self, space: str, detail: object, choices: range) -> int:
        return self._take(number_name(space, self._chain.name, self._ends, detail), choices)

    def _take(self, name: Name, choices: range) -> int:
        self._names.append(name)
        return self._numbering.number(name, choices)
