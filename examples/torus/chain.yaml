# A chain for a stock `mn --topo torus,3,3`. The controller discovers the network by itself.
chains:
  - name: web
    from: s1x1
    to: s3x3
    service: web  # NAT, FW, TM, WOC, IDPS
    users: 100
    match: {protocol: tcp}
