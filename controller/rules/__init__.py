"""From a placement to flows, groups and meters. Nothing here talks to a switch.

flows        flows, groups and meters as plain values
pipeline     the tables of every switch, and the marks that make a rule ours
tags         the addresses that switches and VNFs agree on: service tags and the NAT pool
numbering    small numbers for large things, such as labels and NAT addresses
parts        `Part`: the rules of one chain, hop, host or switch, which change together
switching    the rules that make the network work with no chain: ports, hosts and flooding
routers      the rules that classify a routed packet once, by its real ends
transport    the rules that carry packets along paths, with a detour round every link
underlay     the parts made of those three, and which of them a change of the network concerns
classifier   how a chain's claim becomes matches and priorities
link_scope   the DHCP and link-local packets that a chain leaves alone
masking      the rules that hide hosts' MACs from a static instance, which may have learned them
icmp_errors  the rules that hand the controller the errors about a chain's connections
routing      a chain's plan, in terms of switches and ports
steering     a chain's part: into it, from each VNF to the next, and out
compiler     `Compiler`: keeps every part up to date, compiling only what a change concerns
interpreter  what a switch would do with a packet, for `trace` and the tests
"""
