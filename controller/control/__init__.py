"""The control loop, which decides and never waits.

loop          `Loop`: takes events and the time, and moves each of the parts below one step on
requests      the queue of pushes, deletions, file edits and moves
edits         what each of those wants changed
request       one of them, from its plan to its answer
staging       tries its instances beside those that run
convergence   the deployment in force, and the repairs that keep it true to the network
installation  from that deployment to instances and rules
draining      when what is no longer wanted may go
solving       runs the planner beside the loop
saving        runs the store beside the loop
consolidating how many nodes would do, and the moves that free the others
autoscaling   measures the chains that have `autoscale`, and asks for their new sizes
sizing        when such a chain grows and shrinks, and to what
flow_lookup   what a switch would do with a packet, for the two relays below
dhcp_relay    takes DHCP past the chain that matches it
icmp_relay    sends an ICMP error into the chain of the connection that it is about
publishing    makes the snapshot that other threads read
threads       the loop's own thread, and the workers'

The words for how far things have got:

steady     the deployment is the one for the situation as it is
undecided  another deployment is imminent: a chain has failed, or a request takes over or is undone
frozen     undecided, or not all compiled, so the classifiers must not be reordered yet
quiet      one switch has confirmed all that it may be sent
at rest    not frozen, and every switch is quiet: what is no longer wanted starts to drain
stuck      nothing is under way that could bring the unconfirmed parts into force
ready      steady and at rest, with every switch connected and every instance running
settled    ready, and nothing is being probed, saved or drained
"""
