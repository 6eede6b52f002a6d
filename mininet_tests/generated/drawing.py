"""From a seed, and nothing else, to a scenario."""

from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, ip_network
from itertools import pairwise
from random import Random

from mininet_tests.generated import situations
from mininet_tests.generated.judging import chain_of, takes
from mininet_tests.generated.scenario import (
    BLACK_HOLE,
    SERVER_PORTS,
    Chain,
    Fault,
    Flow,
    Leg,
    Link,
    Machine,
    Route,
    Scenario,
)

VNFS = "FW", "NAT", "TM", "IDPS"
_BLOCKS = [IPv4Network(b) for b in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")]
_PREFIX_LENGTHS = 8, 8, 12, 16, 20, 23, 24, 24, 24, 25, 26, 27, 28, 29
_CAUSES = "offload", "mtu", "black-hole", "loop", "full-subnet"
_SITUATIONS = "unlinked-lans", *situations.ADDITIONS
_PORTS_PER_CHAIN = 10  # the firewall denies the last of them


def draw(seed: int) -> Scenario:
    """The scenario of a seed."""
    random = Random(seed)
    cause = random.choice(_CAUSES) if random.random() < 0.2 else None
    # What happens on the network has draws of its own, which leave those of the network alone.
    in_use = Random(f"in use {seed}")
    situation = in_use.choice(_SITUATIONS) if cause is None and in_use.random() < 0.8 else None
    switches = [f"s{number}" for number in range(1, random.randint(2, 4) + 1)]
    shape = random.choice(["line", "tree", "ring"]) if len(switches) > 2 else "line"
    mtu = random.choice([1500, 1500, 9000])
    links = _links(random, switches, shape, mtu, cause)
    lans = [switches]
    if situation == "unlinked-lans":
        cut, shape = in_use.randrange(1, len(switches)), "line"
        lans = [switches[:cut], switches[cut:]]
        links = tuple(Link(*ends, mtu) for lan in lans for ends in pairwise(lan))
    crowded, may_have_gateway = cause == "full-subnet", situation != "narrow-hop"
    machines = _machines(random, lans, crowded=crowded, may_have_gateway=may_have_gateway)
    controller_first = random.random() < 0.7
    delays = dict.fromkeys(random.sample(switches, len(switches)), 0.0)
    if controller_first and random.random() < 0.5:
        delays[random.choice(list(delays)[1:])] = round(random.uniform(0.1, 2), 1)
    pinned = {vnf: random.choice(switches) for vnf in VNFS if random.random() < 0.4}
    if len(lans) > 1:
        pinned = {}  # every LAN may need every VNF
    network = Scenario(
        seed, shape, mtu, delays, controller_first, links, machines, (), pinned, (), (), ()
    )
    scenario = _with_traffic(random, network, cause)
    if situation in situations.ADDITIONS:
        scenario = _without_ambiguous_flows(situations.ADDITIONS[situation](in_use, scenario))
    faults = tuple(_faults(random, scenario, cause))
    return replace(scenario, faults=faults, compared_first=in_use.random() < 0.4)


def _links(
    random: Random, switches: list[str], shape: str, mtu: int, cause: str | None
) -> tuple[Link, ...]:
    links = [
        Link(switches[index // 3 if shape == "tree" else index], switch, mtu)
        for index, switch in enumerate(switches[1:])
    ]
    if shape == "ring":
        links.append(Link(switches[-1], switches[0], mtu))
    index, plain = random.randrange(len(links)), random.choice(["ovs", "linux"])
    if cause == "loop":
        links.append(links[index]._replace(plain=plain))
    elif cause == "mtu":
        links[index] = links[index]._replace(mtu=1500 if mtu > 1500 else 1400)
    elif random.random() < 0.2:
        links[index] = links[index]._replace(plain=plain)
    return tuple(links)


class _Subnet:
    """Hands out the addresses of a random prefix that overlaps none of `others`."""

    def __init__(
        self, random: Random, others: list["_Subnet"], ipv6: bool, length: int | None = None
    ) -> None:
        self._random = random
        while True:
            bits = length or random.choice(_PREFIX_LENGTHS)
            block = random.choice([block for block in _BLOCKS if block.prefixlen <= bits])
            self.prefix = ip_network((block[random.randrange(block.num_addresses)], bits), False)
            if not any(self.prefix.overlaps(other.prefix) for other in others):
                break
        self.prefix6 = ip_network(f"fd00:{random.randrange(1, 9999)}:{len(others)}::/64")
        self._ipv6 = ipv6
        usable = range(1, self.prefix.num_addresses - 1)
        self.free = random.sample(usable, min(len(usable), 8))

    def leg(self, switches: list[str]) -> Leg:
        number = self.free.pop()
        address = IPv4Interface((self.prefix[number], self.prefix.prefixlen))
        address6 = IPv6Interface((self.prefix6[number], 64)) if self._ipv6 else None
        return Leg(self._random.choice(switches), address, address6)


def _machines(
    random: Random, lans: list[list[str]], *, crowded: bool, may_have_gateway: bool
) -> dict[str, Machine]:
    """With two `lans`, each has one subnet, and only the router joins them."""
    ipv6, has_router, has_gateway = (random.random() < share for share in (0.3, 0.35, 0.3))
    has_router, has_gateway = has_router or len(lans) > 1, has_gateway and may_have_gateway
    subnets = [_Subnet(random, [], ipv6, 29 if crowded else None)]
    if has_router or random.random() < 0.2:
        subnets.append(_Subnet(random, subnets, ipv6))
    switches = dict(zip(subnets, (lans[0], lans[-1]), strict=False))
    machines = []
    # For each subnet: the prefixes beyond it, each with the leg that leads there.
    exits: list[list[tuple[str, str | None, Leg]]] = [[] for _ in subnets]
    if has_router:
        legs = tuple(subnet.leg(switches[subnet]) for subnet in subnets)
        machines.append(Machine("r", legs, forwards=True))
        for near, leg, far in zip(exits, legs, reversed(subnets), strict=True):
            near.append((str(far.prefix), str(far.prefix6) if ipv6 else None, leg))
    if has_gateway:
        leg = subnets[0].leg(lans[0])
        machines += situations.gateway_and_host(leg, masquerades=random.random() < 0.5)
        exits[0].append((situations.OUTSIDE, None, leg))
    hosts = []
    for subnet, ways in zip(subnets, exits, strict=True):
        for index in range(random.randint(2, 4 if subnet is subnets[0] else 3)):
            # The first of a subnet can always leave it, and the second of a crowded one never.
            stays = (crowded and index == 1) or (index > 0 and random.random() < 0.3)
            routes = () if stays else tuple(_routes(random, ways))
            name, silent = f"h{len(hosts) + 1}", random.random() < 0.6
            hosts.append(Machine(name, (subnet.leg(switches[subnet]),), routes, silent=silent))
    if crowded:
        rest = tuple(subnets[0].leg(lans[0]).address for _ in list(subnets[0].free))
        hosts[0] = replace(hosts[0], aliases=rest)
    return {machine.name: machine for machine in (*machines, *hosts)}


def _routes(random: Random, ways: list[tuple[str, str | None, Leg]]) -> Iterator[Route]:
    if not ways and random.random() < 0.3:
        yield Route("0.0.0.0/0", None)
    default = random.choice(ways) if ways and random.random() < 0.75 else None
    for way in ways:
        prefix, prefix6, leg = way
        yield Route("0.0.0.0/0" if way is default else prefix, str(leg.address.ip))
        if prefix6:
            yield Route("::/0" if way is default else prefix6, str(leg.address6.ip))


def _with_traffic(random: Random, network: Scenario, cause: str | None) -> Scenario:
    pairs = network.pairs()
    far = [(c, s) for c, s in pairs if c.legs[0].address.network != s.legs[0].address.network]

    def flow(port: int) -> Flow:
        client, server = random.choice(far if far and random.random() < 0.6 else pairs)
        ipv6 = client.legs[0].address6 and server.legs[0].address6 and random.random() < 0.4
        return Flow(client, server, random.choice(["tcp", "udp"]), port, 6 if ipv6 else 4)

    def chained_flow(port: int) -> Flow:
        """A router between LANs is no path for a chain."""
        while (drawn := flow(port)).routed and network.has_unlinked_lans:
            pass
        return drawn

    chains, flows, denied = [], [], []
    for index in range(random.randint(2, 4)):
        ports = SERVER_PORTS[index * _PORTS_PER_CHAIN :][:_PORTS_PER_CHAIN]
        first, vnfs = chained_flow(ports[0]), random.choices(VNFS, k=random.randint(1, 4))
        if index == 0 and cause == "black-hole":
            vnfs.insert(random.randint(0, len(vnfs)), BLACK_HOLE)
        if index == 0 and cause == "full-subnet":
            first = Flow(network.machines["h1"], network.machines["h2"], first.protocol, ports[0])
            vnfs[-1] = "NAT"
        source, target = (_end(random, network, end, first.version) for end in first[:2])
        chain = Chain(f"c{index}", source, target, tuple(vnfs), first.protocol, ports)
        ends = {(network.machines.get(end.behind) or end).switch for end in first[:2]}
        if index == 1 and len(ends) == 2 and random.random() < 0.4:
            chain = chain._replace(protocol=None, ports=SERVER_PORTS)
        chains.append(chain)
        denied.append(ports[-1])
        other = "udp" if first.protocol == "tcp" else "tcp"
        flows += [
            first,
            first._replace(port=ports[-1]),
            first._replace(port=ports[1], protocol=other),
            flow(ports[2])._replace(protocol=first.protocol),
        ]
    flows += [flow(SERVER_PORTS[100 + index]) for index in range(2)]
    traffic = {"chains": tuple(chains), "denied_ports": tuple(denied), "flows": tuple(flows)}
    return _without_ambiguous_flows(replace(network, **traffic))


def _without_ambiguous_flows(scenario: Scenario) -> Scenario:
    flows = (flow for flow in scenario.flows if not _is_ambiguous(scenario, flow))
    return replace(scenario, flows=tuple(flows))


def _end(random: Random, network: Scenario, host: Machine, version: int) -> str:
    if host.behind:
        gateway = network.machines[host.behind]
        return random.choice([gateway.switch, f"via {gateway.address()}"])
    return random.choice([host.switch, host.address(version)])


def _is_ambiguous(scenario: Scenario, flow: Flow) -> bool:
    """Whether Chainloom promises no single way for it."""
    own = chain_of(scenario, flow)
    others = [chain for chain in scenario.chains if chain != own]
    # Against a chain with no match, its requests would pass for that chain's replies.
    backwards = flow._replace(client=flow.server, server=flow.client)
    if not own and any(not c.protocol and takes(scenario, c, backwards) for c in others):
        return True
    # Until its server is known, a routed packet seems to end at the router.
    if flow.routed and flow.server.silent:
        legs = scenario.machines["r"].legs
        seeming = [flow._replace(server=Machine("r", (leg,))) for leg in legs]
        return any(takes(scenario, chain, each) for chain in others for each in seeming)
    return False


def _faults(random: Random, scenario: Scenario, cause: str | None) -> Iterator[Fault]:
    if cause == "offload":
        yield Fault(cause, random.choice(scenario.flows).client.name)
    if cause == "black-hole":
        yield Fault(cause, BLACK_HOLE)
    if load := scenario.load:  # TCP may keep the queue short
        yield Fault("load", f"{load.mbps} Mbit/s", certain=load.flow.protocol == "udp")
    if host := scenario.foreign_flow_to:
        yield Fault("foreign-flow", host.address())
    for link in scenario.links:
        if link.mtu < scenario.mtu:
            yield Fault("mtu", f"{link.one}-{link.other}")
        if link.plain and (cause == "loop" or scenario.shape == "ring"):
            yield Fault("loop", f"{link.one}-{link.other}")
    # Each chain with a NAT may need an address of a server's subnet.
    wanted = sum("NAT" in chain.vnfs for chain in scenario.chains)
    taken = [
        address.network
        for machine in scenario.machines.values()
        for address in (*(leg.address for leg in machine.legs), *machine.aliases)
    ]
    for subnet in sorted(set(taken)):
        if subnet.num_addresses - 2 - taken.count(subnet) < wanted:
            yield Fault("full-subnet", str(subnet), certain=False)
