"""Each chain's ends, its placement, and what to avoid. It runs beside the control loop.

deployment     `Situation` and `Deployment`: what a round of planning is given, and gives
planner        `Planner`: one round, for only the chains that a change concerns
demands        a chain's definition, resolved against the network
ties           which chain keeps the traffic that two of them match
placing        keeps running chains where they are, and admits the rest
growing        as many users for a chain with `autoscale` as there is room for
faults         what failed lately, when it may be tried again, and whether it is to blame
consolidation  placements of the running chains on fewer nodes
"""
