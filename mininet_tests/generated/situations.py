"""What happens on a network in use. Each function adds one situation to a drawn scenario.

A scenario that has no room for the situation is left as it is.
"""

from dataclasses import replace
from ipaddress import IPv4Interface
from random import Random

from mininet_tests.generated.judging import chain_of, is_denied
from mininet_tests.generated.scenario import (
    SERVER_PORTS,
    TRACKER,
    Chain,
    Flow,
    Leg,
    Load,
    Machine,
    Move,
    Route,
    Scenario,
)

OUTSIDE = "203.0.113.0/24"  # behind the gateway
_PORTS = SERVER_PORTS[200:210]  # which no other chain's match has, and no other flow
_STATEFUL = ("NAT",), (TRACKER,), ("FW", "NAT"), (TRACKER, "NAT", "TM")


def gateway_and_host(leg: Leg, *, masquerades: bool) -> list[Machine]:
    """The gateway `g` at a leg, and `h0` behind it."""
    near, far = (Leg(None, IPv4Interface(f"203.0.113.{n}/24")) for n in (1, 9))
    back = () if masquerades else (Route("0.0.0.0/0", str(near.address.ip)),)
    gateway = Machine("g", (leg, near), forwards=True, masquerades=masquerades)
    return [gateway, Machine("h0", (far,), back, behind="g")]


def with_load(random: Random, scenario: Scenario) -> Scenario:
    """A flow fills limited links, through a chain if one joins two switches."""
    crossing = [
        flow
        for flow in scenario.flows
        if flow.server.switch not in (None, flow.client.switch) and not is_denied(scenario, flow)
    ]
    if not crossing:
        return scenario
    model = random.choice([flow for flow in crossing if chain_of(scenario, flow)] or crossing)
    # Ports that end in 5 are in the match of the same chain, and have no flow.
    flow = model._replace(port=model.port // 10 * 10 + 5)
    return replace(scenario, load=Load(flow, random.choice([1, 4, 10]), random.random() < 0.4))


def with_dhcp(random: Random, scenario: Scenario) -> Scenario:
    """A new host asks for a lease, from a server at the other end of a chain with no match."""
    server = scenario.machines["h1"]
    if not (addresses := _free_addresses(random, scenario, 1)):
        return scenario
    switch = random.choice([each for each in scenario.switches if each != server.switch])
    newcomer = Machine("new", (Leg(switch, addresses[0]),), dhcp_server=server.name)
    everything = Chain("all", switch, server.switch, random.choice(_STATEFUL))
    chains = (*(chain for chain in scenario.chains if chain.protocol), everything)
    return replace(scenario, machines=scenario.machines | {"new": newcomer}, chains=chains)


def with_moving_address(random: Random, scenario: Scenario) -> Scenario:
    """The address that a chain ends at goes to a standby host, perhaps on another switch."""
    client = scenario.machines["h1"]
    if not (addresses := _free_addresses(random, scenario, 4)):
        return scenario
    address, spare, *own = addresses
    old, new = (
        Machine(name, (Leg(random.choice(scenario.switches), each),), aliases=aliases)
        for name, each, aliases in zip(("old", "new"), own, ((address, spare), ()), strict=True)
    )
    vnfs = random.choice([("FW",), ("TM", "IDPS"), *_STATEFUL])
    chain = Chain("moving", client.switch, str(address.ip), vnfs, "udp", _PORTS)
    after_the_move = replace(new, legs=(Leg(new.switch, address),))
    return replace(
        scenario,
        machines=scenario.machines | {"old": old, "new": new},
        chains=(*scenario.chains, chain),
        flows=(*scenario.flows, Flow(client, after_the_move, "udp", _PORTS[0])),
        move=Move(client, old, new, address, spare, _PORTS[1]),
    )


def with_narrow_hop(random: Random, scenario: Scenario) -> Scenario:
    """TCP crosses a NAT or a tracking firewall, and a gateway that cannot pass its segments on."""
    if not (addresses := _free_addresses(random, scenario, 2)):
        return scenario
    legs = [Leg(random.choice(scenario.switches), address) for address in addresses]
    gateway, far = gateway_and_host(legs[0], masquerades=False)
    near = Machine("near", (legs[1],), (Route(OUTSIDE, gateway.address()),))
    ends = [
        (far, random.choice([gateway.switch, f"via {gateway.address()}"])),
        (near, random.choice([near.switch, near.address()])),
    ]
    (client, source), (server, target) = ends if random.random() < 0.7 else ends[::-1]
    chain = Chain("narrow", source, target, random.choice(_STATEFUL), "tcp", _PORTS)
    added = {"g": replace(gateway, narrow=True), "h0": far, "near": near}
    return replace(
        scenario,
        machines=scenario.machines | added,
        chains=(*scenario.chains, chain),
        flows=(*scenario.flows, Flow(client, server, "tcp", _PORTS[0])),
    )


def with_foreign_flow(random: Random, scenario: Scenario) -> Scenario:
    """Someone's own flow takes the packets for a server away from its chain."""
    chained = [flow for flow in scenario.flows if chain_of(scenario, flow) and flow.version == 4]
    servers = [flow.server for flow in chained if flow.server.switch]
    return replace(scenario, foreign_flow_to=random.choice(servers)) if servers else scenario


def _free_addresses(random: Random, scenario: Scenario, count: int) -> list[IPv4Interface]:
    """In the lower half of h1's subnet, where no NAT borrows. There are none in a small subnet."""
    subnet = scenario.machines["h1"].legs[0].address.network
    if subnet.num_addresses < 32:
        return []
    taken = {leg.address.ip for machine in scenario.machines.values() for leg in machine.legs}
    lower_half = (subnet[number] for number in range(1, min(subnet.num_addresses // 2, 128)))
    chosen = random.sample([address for address in lower_half if address not in taken], count)
    return [IPv4Interface((address, subnet.prefixlen)) for address in chosen]


ADDITIONS = {
    "load": with_load,
    "dhcp": with_dhcp,
    "moving-address": with_moving_address,
    "narrow-hop": with_narrow_hop,
    "foreign-flow": with_foreign_flow,
}
