"""Small networks drawn at random, on plain Open vSwitch beside a real `chainloom serve`.

Each flow must cross exactly its chain, or else a problem must name a fault that the seed planted,
and `trace` must agree with the packets. With no chain, the hosts must get the answers that the same
hosts get from plain learning switches. As root:

    python -m mininet_tests.generated 1 200 --jobs 3

    scenario      a network, its chains, flows and faults, as plain values
    drawing       from a seed to a scenario
    situations    what a seed may add: load, DHCP, a move, a narrow hop, a foreign flow
    building      from a scenario to namespaces, switches and a controller
    flows         real TCP and UDP
    questions     what hosts are asked, on plain switches and on ours
    observing     from captured frames to the journey of each packet
    judging       from a scenario and what was observed to a verdict; knows nothing of the rules
    running       one seed from start to verdict
"""
