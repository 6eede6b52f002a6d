# The paper's four services, for the Internet2 reconstruction.
#
#   chainloom plan builtin:internet2 services.yaml
#   chainloom plan builtin:internet2 services.yaml --plot services.png

chains:
  - {name: shop, from: SEAT, to: NEWY, service: web, users: 300, match: {protocol: tcp}}
  - {name: calls, from: LOSA, to: WASH, service: voip, users: 300, match: {protocol: udp}}
  - {name: films, from: HOUS, to: CLEV, service: video, users: 300}
  - {name: arena, from: KANS, to: ATLA, service: gaming, users: 300}
