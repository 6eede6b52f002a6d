# An access network: small nodes at the edge, a large one far away, and links that can fill.
# It shows services and VNFs of your own, a VNF that may run on some nodes only, and a bandwidth
# for each virtual link.
#
#   chainloom plan edge.yaml
#   chainloom plan edge.yaml --algorithm refine --time-limit 1

defaults: {cores: 8, context_switch_latency: 0.1ms, upscaling_latency: 0.5ms}

nodes:
  mast-north: {cores: 0}
  mast-south: {cores: 0}
  edge-north: {}
  edge-south: {}
  metro: {cores: 16}
  cloud: {cores: 64, context_switch_latency: 0.05ms}

links:
  - {between: [mast-north, edge-north], latency: 0.5ms, bandwidth: 2Gbps}
  - {between: [mast-south, edge-south], latency: 0.5ms, bandwidth: 2Gbps}
  - {between: [edge-north, edge-south], latency: 2ms, bandwidth: 1Gbps}
  - {between: [edge-north, metro], latency: 3ms, bandwidth: 400Mbps}
  - {between: [edge-south, metro], latency: 3ms, bandwidth: 400Mbps}
  - {between: [metro, cloud], latency: 18ms, bandwidth: 10Gbps}

vnfs:
  Transcode: {cores_per_user: 0.03}
  IDPS: {nodes: [metro, cloud]}

services:
  # The raw video is too much for the links to the metro, so it must shrink at the edge.
  cameras:
    vnfs: [FW, Transcode, IDPS]
    max_latency: 60ms
    bandwidth_per_user: [8Mbps, 8Mbps, 1Mbps, 1Mbps]

chains:
  - {name: cameras-north, from: mast-north, to: cloud, service: cameras, users: 100}
  - {name: cameras-south, from: mast-south, to: cloud, service: cameras, users: 100}
  - {name: robots, from: mast-north, to: mast-south, vnfs: [FW, TM], users: 50, max_latency: 8ms}
