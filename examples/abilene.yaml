# Chains on a published network, which needs the topohub extra. A GraphML or GML file from the
# Topology Zoo works in the same way. YAML adds to the network and amends it.
#
#   chainloom plan topohub:topozoo/Abilene abilene.yaml

nodes:
  Kansas City: {cores: 32}
  Sunnyvale: {cores: 0}

links:
  - {between: [Denver, Kansas City], bandwidth: 1Gbps}

chains:
  - {name: coast-to-coast, from: Seattle, to: New York, service: web, users: 400}
  - {name: south, from: Los Angeles, to: Atlanta, service: video, users: 200}
  - {name: midwest, from: Chicago, to: Denver, service: gaming, users: 150}
