"""What the controller measures, and what it says of itself.

snapshot   `Snapshot`: the state that the control loop publishes for other threads to read
reporting  a snapshot as the values of `controller.status`
outcomes   what a request did, from the deployments before and after it
tracing    a packet's way through the rules that the switches really hold
problems   what is wrong now, with its remedy
evidence   finds the VNFs and chains that lose traffic, from probes and counters
congestion the problems of full links, with the chains that cross them
foreign_flows  the problem of other owners' flows that shadow ours
vetting    tries what a request has just started, before it is answered
tally      admissions, rejections and time spent
polling    asks each switch for echoes, counters and its rules
counters   running totals from the switches' counters
rates      the rate of traffic, from readings of such a total
probes     times real packets through the chains
"""
