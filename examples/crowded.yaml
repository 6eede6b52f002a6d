# A loaded Internet2 reconstruction, where HCA uses more nodes than it needs. The ILP, an extra,
# proves by how many.
#
#   chainloom plan builtin:internet2 crowded.yaml --output hca.json
#   chainloom validate hca.json
#   chainloom plan builtin:internet2 crowded.yaml --algorithm refine --time-limit 2
#   chainloom plan builtin:internet2 crowded.yaml --algorithm ilp --export crowded.mps

defaults: {context_switch_latency: 0ms}

chains:
  - {name: c0, from: SEAT, to: NEWY, service: gaming, users: 450}
  - {name: c1, from: LOSA, to: HOUS, service: voip, users: 450}
  - {name: c2, from: KANS, to: HOUS, service: gaming, users: 450}
  - {name: c3, from: LOSA, to: ATLA, service: web, users: 450}
  - {name: c4, from: KANS, to: NEWY, service: voip, users: 450}
  - {name: c5, from: CLEV, to: SEAT, service: gaming, users: 450}
  - {name: c6, from: KANS, to: SEAT, service: video, users: 450}
  - {name: c7, from: ATLA, to: KANS, service: web, users: 450}
