# Your own program as a VNF: sudo chainloom lab examples/own-vnf/network.yaml
nodes:
  s1: {}
  s2: {}
links:
  - {between: [s1, s2], latency: 1ms}
vnfs:
  Expedite:
    cores_per_user: 0.01             # with 50 users, the program may use half a core
    command: [python3, expedite.py]  # runs in this file's folder
chains:
  - name: calls
    from: s1
    to: s2
    vnfs: [FW, Expedite]
    users: 50
    max_latency: 50ms
