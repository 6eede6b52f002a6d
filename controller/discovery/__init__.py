"""Switches, links and hosts, learned from events and the time.

topology     `Topology`: all that is known, changed only by the control loop
switches     whether a switch is connected, away, lost or set aside
links        which links work
link_latency a link's delay when it is empty
link_load    whether load is why a link's probes are late or lost
hosts        where hosts are, and their addresses
lans         which switches are linked, and so hear the same broadcasts
multihoming  which of a machine's interfaces has an address
roll_call    which hosts have gone
explorer     `Explorer`: learns hosts from frames, and hands other frames to the parts below
probing      which ports to send LLDP from, and the links that it shows
segments     switches with no controller between ours: a link, or a loop to block
routers      who uses which gateway, and who forwards
subnets      which source addresses a server can answer
loans        addresses that NATs borrow in the subnets of servers
drops        counts the hosts' frames that are dropped, by cause
seeking      which unknown addresses to ask for next
frames       LLDP, ARP, neighbour discovery and probes, as bytes
round_trips  the delay of the control channels, which measurements subtract
view         a snapshot of the topology, joined with the definitions for planning
"""
