"""The control loop, which decides and never waits.

loop          `Loop`: takes events and the time, and moves each of the parts below one step on
requests      pushes, deletions, file edits and moves, each from its plan to its answer
convergence   the deployment in force, and the repairs that keep it true to the network
installation  from that deployment to instances and rules
draining      when what is no longer wanted may go
solving       runs the planner beside the loop
saving        runs the store beside the loop
publishing    makes the snapshot that other threads read
threads       the loop's own thread, and the workers'
"""
