"""Plain values that several packages share. Nothing here does any work.

network    switches, ports, adjacencies and hosts, by datapath id
claims     the set of packets that a chain takes
chains     what planning decided for one chain
instances  VNF instances, as wanted and as reported
versioned  a mapping that can tell what changed without looking at every entry
"""
