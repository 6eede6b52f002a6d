title: The share of cloud gaming
description: >
  Of 100 chains, an exact share is cloud gaming. The rest are drawn from the other three services.
parameters:
  mix: mixed
  chains: 100
  users: [20, 30]
  share_of: gaming
  share: [0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
  overhead_ratio: 0.01
cases:
  - {context_switch_latency: 0.6ms, upscaling_latency: 0ms}
  - {context_switch_latency: 0ms, upscaling_latency: 3.75ms}
solvers:
  - hca
  - {algorithm: refine, draws: 20, work_limit: 0.15}
draws: 1000
plots:
  - {x: share, y: [active_nodes, infeasible_percent]}
