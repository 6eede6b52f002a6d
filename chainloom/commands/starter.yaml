# A network and the chains to place on it. Every section is optional, and several files merge.
#
#   chainloom plan FILE       places the chains, with no root and no controller
#   sudo chainloom lab FILE   emulates the network and steers real packets
#
# For completion in an editor, run `chainloom schema > chainloom.schema.json` and add a comment
# that reads "yaml-language-server: $schema=chainloom.schema.json".

defaults:                         # for every node; a node may override each
  cores: 16
  context_switch_latency: 0.4ms   # each request waits this for each process on its node,
  upscaling_latency: 1.75ms       # and this for each process of its own VNF there
  overhead_ratio: 0.01            # cores that a process loses for each ms of those two

nodes:
  branch: {cores: 0}              # forwards only
  metro: {cores: 8}
  core: {}
  cloud: {cores: 32}

links:                            # each holds in both directions
  - {between: [branch, metro], latency: 2ms, bandwidth: 1Gbps}
  - {between: [metro, core], latency: 5ms}
  - {between: [core, cloud], latency: 8ms}
  - {between: [metro, cloud], latency: 15ms}

vnfs:                             # NAT, FW, TM, WOC, IDPS and VOC are built in
  FW:
    deny:
      - {protocol: tcp, dst_port: 22-23}
  DPI: {cores_per_user: 0.02}

chains:
  - name: shop
    from: branch                  # a node; on a controller, also a host's address
    to: cloud
    vnfs: [NAT, FW, DPI]          # replies cross them in reverse
    users: 200
    max_latency: 50ms             # one way
    bandwidth_per_user: 100kbps
    match: {protocol: tcp, dst_port: 80}

  - name: calls
    from: branch
    to: core
    service: voip                 # or web, video, gaming: supplies VNFs, bound and bandwidth
    users: 150
    match: {protocol: udp}
