# The paper's four services, on the Internet2 reconstruction with the paper's costs.
chains:
  - {name: web, service: web, from: SEAT, to: NEWY, users: 300}
  - {name: voip, service: voip, from: LOSA, to: WASH, users: 300}
  - {name: video, service: video, from: HOUS, to: CLEV, users: 300}
  - {name: gaming, service: gaming, from: SALT, to: ATLA, users: 300}
