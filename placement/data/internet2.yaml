# A reconstruction of the paper's Internet2 topology, not its own data: the ten cities with
# layer 3 routers and 15 links, great-circle distance mapped onto the paper's 3 to 13.5 ms.
nodes:
  ATLA: {latitude: 33.75, longitude: -84.39}
  CHIC: {latitude: 41.88, longitude: -87.63}
  CLEV: {latitude: 41.50, longitude: -81.69}
  HOUS: {latitude: 29.76, longitude: -95.37}
  KANS: {latitude: 39.10, longitude: -94.58}
  LOSA: {latitude: 34.05, longitude: -118.24}
  NEWY: {latitude: 40.71, longitude: -74.01}
  SALT: {latitude: 40.76, longitude: -111.89}
  SEAT: {latitude: 47.61, longitude: -122.33}
  WASH: {latitude: 38.91, longitude: -77.04}
links:
  - {between: [SEAT, SALT], latency: 7.5ms}
  - {between: [SEAT, LOSA], latency: 10.0ms}
  - {between: [LOSA, SALT], latency: 6.5ms}
  - {between: [LOSA, HOUS], latency: 13.5ms}
  - {between: [SALT, KANS], latency: 9.5ms}
  - {between: [KANS, HOUS], latency: 7.0ms}
  - {between: [KANS, CHIC], latency: 5.0ms}
  - {between: [HOUS, ATLA], latency: 7.5ms}
  - {between: [CHIC, ATLA], latency: 6.5ms}
  - {between: [CHIC, CLEV], latency: 4.0ms}
  - {between: [CLEV, NEWY], latency: 5.0ms}
  - {between: [CLEV, WASH], latency: 4.0ms}
  - {between: [NEWY, WASH], latency: 3.0ms}
  - {between: [WASH, ATLA], latency: 6.0ms}
  - {between: [CHIC, WASH], latency: 6.5ms}
