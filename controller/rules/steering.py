"""The rules of one chain: into it, from each VNF to the next, and out."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from controller.rules.classifier import Claim, Match, Standing, rule_priority
from controller.rules.flows import (
    ARP,
    Actions,
    Meter,
    Rule,
    fields,
    output,
    sent_to,
    set_field,
)
from controller.rules.numbering import Name, Numbering
from controller.rules.pipeline import OWNER_COOKIE, Counted, Table, counting_cookie, flow
from controller.rules.switching import POLICING_METERS
from controller.rules.tags import GATEWAY_MAC, MAX_ROUTE, NatPool, ServiceTag, slot_mac
from controller.rules.transport import enter_path
from controller.values.network import Address, Path

_ROUTES = range(1, MAX_ROUTE + 1)
_HIGHEST_RATE_KILOBITS = 2**32 - 1
_SMALLEST_BURST_KILOBITS = 128  # TCP stalls behind a bucket of only a few segments


class Stop(NamedTuple):
    """A visit to an instance, by the ports that a request enters and leaves it."""

    vnf: str
    dpid: int
    inside: int
    outside: int
    translates: bool = False

    def backwards(self) -> "Stop":
        return self._replace(inside=self.outside, outside=self.inside)


class Route(NamedTuple):
    """A placed chain. There is one leg more than stops, in each direction.

    Replies of an asymmetric chain visit its NATs alone, and with no NAT have no legs.
    """

    stops: tuple[Stop, ...]
    legs: tuple[Path, ...]
    reply_legs: tuple[Path, ...]


class Steering(NamedTuple):
    """All that decides a chain's rules. With no `route` the chain is down.

    `sources` are the switches where its requests may enter, and `targets` those for replies.
    An end that is a switch rather than an address is also named by `source` or `target`.
    `strays` are the other switches where its source's and its target's address could turn up.
    """

    name: str
    claim: Claim
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    source: int | None
    target: int | None
    route: Route | None
    level: int = 0
    standing: Standing = Standing.OWNER
    reply_rivals: tuple[Claim, ...] = ()  # earlier chains that differ from it in DSCP
    strays: tuple[tuple[int, ...], tuple[int, ...]] = (), ()
    symmetric: bool = True
    bypass: bool = False
    police_bps: int | None = None


class Step(NamedTuple):
    actions: Actions
    goto: Table | None = None


class ChainRules(NamedTuple):
    """`paths` are left to the transport. `slots` has an entry for each stop, 0 if it is no NAT."""

    rules: frozenset[Rule]
    names: frozenset[Name] = frozenset()
    paths: frozenset[Path] = frozenset()
    slots: tuple[int, ...] = ()
    entry: Step | None = None


def compile_chain(chain: Steering, numbering: Numbering, pool: NatPool) -> ChainRules:
    if chain.route is None:
        compiled = ChainRules(frozenset(_closed_rules(chain)))
    else:
        compiled = _RouteCompiler(chain, chain.route, numbering, pool).compile()
    if not any(chain.strays):
        return compiled
    sources, targets = chain.strays
    stray = chain._replace(sources=sources, targets=targets, standing=Standing.LOSER)
    return compiled._replace(rules=compiled.rules.union(_closed_rules(stray)))


def nat_slots(
    chain: str,
    ends: tuple[int, int],
    nats: Sequence[tuple[str, int]],
    numbering: Numbering,
    pool: NatPool,
) -> dict[Name, int]:
    """A slot for each of a chain's NAT visits, given as (VNF, switch).

    A slot lasts while its NAT and those before it stay put, and connections last with it.
    """
    names = [Name("NAT addresses", ascii((chain, ends, nats[: i + 1]))) for i in range(len(nats))]
    return {name: numbering.number(name, pool.slots, chain) for name in names}


def _closed_rules(chain: Steering) -> Iterator[Rule]:
    owner = chain.standing == Standing.OWNER
    step = Step((), Table.FORWARDING if chain.bypass and owner else None)
    # Several losers of one tie compile to the very same rule, so it cannot name one of them.
    counted = owner and not chain.bypass
    cookie = counting_cookie(chain.name, Counted.DROPPED) if counted else OWNER_COOKIE
    if owner or not chain.bypass:
        for reply in (False, True) if chain.symmetric else (False,):
            yield from _classifier_rules(chain, reply, step, cookie)


def _classifier_rules(
    chain: Steering, reply: bool, step: Step, cookie: int, meter: int | None = None
) -> Iterator[Rule]:
    claims = [(chain.claim.replies() if reply else chain.claim, chain.standing)]
    if reply and chain.claim.dscp is not None and chain.standing == Standing.OWNER:
        # Few servers echo DSCP. A match that a rival has too stays the rival's.
        claims.append((chain.claim.replies().unmarked(), Standing.GUESS))
    taken = [match for rival in chain.reply_rivals for match in rival.replies().matches()]
    far_end = chain.source if reply else chain.target
    towards: Match = {} if far_end is None else {"metadata": far_end}
    for (claim, standing), dpid in product(claims, chain.targets if reply else chain.sources):
        priority = rule_priority(chain.level, claim, standing, reply=reply)
        drop = flow(dpid, Table.CLASSIFIER, priority)
        steer = drop._replace(actions=step.actions, goto=step.goto, meter=meter, cookie=cookie)
        for match in claim.matches():
            if standing != Standing.GUESS or match not in taken:
                yield steer._replace(match=fields(**match, **towards))
        if step.goto != Table.FORWARDING:
            for match in claim.fragment_matches():
                yield drop._replace(match=fields(**match, **towards))


@lru_cache(maxsize=4096)  # chains share these, and sets compare one object fastest
def _instance_port_rule(dpid: int, port: int) -> Rule:
    return flow(dpid, Table.PORTS, 3, fields(in_port=port), goto=Table.EXITS)


class _RouteCompiler:
    def __init__(self, chain: Steering, route: Route, numbering: Numbering, pool: NatPool) -> None:
        self._chain = chain
        self._route = route
        self._numbering = numbering
        self._pool = pool
        self._rules: set[Rule] = set()
        self._names: set[Name] = set()
        self._ends = route.legs[0][0], route.legs[-1][-1]
        visits = [(stop.vnf, stop.dpid) for stop in route.stops]
        # Other instances mean another tag, so the old version carries its packets to the end.
        self._tag = self._number("tags", (visits, chain.symmetric), _ROUTES)

    def compile(self) -> ChainRules:
        chain, route = self._chain, self._route
        slots = self._nat_slots()
        visits = list(zip(route.stops, slots, strict=True))
        entry = self._walk(visits, route.legs, reply=False)
        cookie = counting_cookie(chain.name, Counted.FORWARD)
        self._rules.update(_classifier_rules(chain, False, entry, cookie, self._meter(0)))
        if route.reply_legs:
            back = [(stop.backwards(), slot) for stop, slot in visits if slot or chain.symmetric]
            self._steer_replies(self._walk(back[::-1], route.reply_legs, reply=True), slots)
        paths = frozenset(leg for leg in route.legs + route.reply_legs if len(leg) > 1)
        return ChainRules(frozenset(self._rules), frozenset(self._names), paths, slots, entry)

    def _nat_slots(self) -> tuple[int, ...]:
        stops = self._route.stops
        nats = [(stop.vnf, stop.dpid) for stop in stops if stop.translates]
        slots = nat_slots(self._chain.name, self._ends, nats, self._numbering, self._pool)
        self._names.update(slots)
        numbers = iter(slots.values())
        return tuple(next(numbers) if stop.translates else 0 for stop in stops)

    def _walk(self, visits: Sequence[tuple[Stop, int]], legs: Sequence[Path], reply: bool) -> Step:
        """Add the rules of one direction, and return the step that starts it."""
        tags = [ServiceTag(self._tag, reply, position).mac for position in range(len(visits))]
        steps = []
        for position, leg in enumerate(legs):
            remote = len(leg) > 1
            onward = enter_path(leg, self._numbering) if remote else ()
            if position == len(visits):
                finish = (set_field("eth_src", GATEWAY_MAC), *onward)
                steps.append(Step(finish, None if remote else Table.DELIVERY))
                continue
            stop, slot = visits[position]
            enter: Actions = (output(stop.inside),)
            if slot:
                enter = (set_field("eth_dst", slot_mac(slot)), *enter)
            if remote:
                arriving = fields(eth_src=tags[position])
                self._rules.add(flow(stop.dpid, Table.ARRIVALS, 2, arriving, enter))
            steps.append(Step((set_field("eth_src", tags[position]), *(onward or enter))))
        for (stop, _), tag, step in zip(visits, tags, steps[1:], strict=True):
            leaving = fields(in_port=stop.outside, eth_src=tag)
            self._rules.add(flow(stop.dpid, Table.EXITS, 1, leaving, step.actions, goto=step.goto))
            self._rules.add(_instance_port_rule(stop.dpid, stop.outside))
        return steps[0]

    def _steer_replies(self, entry: Step, slots: tuple[int, ...]) -> None:
        dpid = self._ends[1]
        cookie = counting_cookie(self._chain.name, Counted.REPLY)
        meter = self._meter(1)
        if self._chain.symmetric:
            self._rules.update(_classifier_rules(self._chain, True, entry, cookie, meter))
        for address in public_addresses(slots, self._pool):
            if address.version not in self._chain.claim.versions:
                continue
            rule = flow(dpid, Table.NAT_REPLIES, 1, sent_to(address), entry.actions)
            self._rules.add(rule._replace(meter=meter, cookie=cookie))
            if address.version == 4:
                # The switch answers ARP itself, so that NAT outlives the controller.
                question = fields(eth_type=ARP, arp_op=1, arp_tpa=str(address))
                answer = (
                    set_field("arp_op", 2),
                    set_field("arp_sha", GATEWAY_MAC),
                    set_field("arp_spa", str(address)),
                )
                self._rules.add(
                    flow(dpid, Table.NAT_REPLIES, 1, question, answer, goto=Table.DELIVERY)
                )

    def _meter(self, end: int) -> int | None:
        if self._chain.police_bps is None:
            return None
        kilobits = min(-(-self._chain.police_bps // 1000), _HIGHEST_RATE_KILOBITS)
        meter = self._number("meters", end, POLICING_METERS)
        burst = max(kilobits // 10, _SMALLEST_BURST_KILOBITS)
        self._rules.add(Meter(self._ends[end], meter, "kilobits", kilobits, burst))
        return meter

    def _number(self, space: str, detail: object, choices: range) -> int:
        name = Name(space, ascii((self._chain.name, self._ends, detail)))
        self._names.add(name)
        return self._numbering.number(name, choices, self._chain.name)


def public_addresses(slots: Sequence[int], pool: NatPool) -> tuple[Address, ...]:
    """The source addresses that the server sees: those of the chain's last NAT."""
    used = [slot for slot in slots if slot]
    return pool.addresses(used[-1]) if used else ()
