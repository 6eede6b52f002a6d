# A VNF that you attach yourself: sudo chainloom lab examples/static-vnf/network.yaml
# Nothing passes from h1 to h2 until you type: sh examples/static-vnf/attach.sh s2
nodes:
  s1: {}
  s2: {}
links:
  - {between: [s1, s2], latency: 1ms}
vnfs:
  Appliance:
    cores_per_user: 0.01
    instances:
      - {node: s2, inside_port: 101, outside_port: 102}
chains:
  - name: office
    from: s1
    to: s2
    vnfs: [Appliance]
    users: 50
    max_latency: 50ms
