"""Switches, links and hosts, learned from events and the time.

topology     `Topology`: all that is known, changed only by the control loop
switches     whether a switch is connected, away, lost or set aside
links        which links work, and how long they take
hosts        where hosts are, and their addresses
roll_call    which of them have gone
explorer     which frames to send, and what those that come back show
seeking      which unknown addresses to ask for next
frames       LLDP, ARP, neighbour discovery and probes, as bytes
round_trips  the delay of the control channels, which measurements subtract
view         a snapshot of the topology, joined with the definitions for planning
"""
