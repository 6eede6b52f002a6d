title: Mixed services against context switching
description: The same users, split over 10 chains or over 100, with no upscaling cost.
parameters:
  mix: mixed
  chains: [10, 100]
  total_users: [500, 1000, 1500, 2000, 2500, 3000, 3500, 4000]
  context_switch_latency: [0ms, 0.4ms, 0.8ms]
  upscaling_latency: 0ms
  overhead_ratio: 0.01
solvers:
  - hca
  - {algorithm: refine, draws: 20, work_limit: 0.15}
draws: 1000
plots:
  - {x: total_users, y: [active_nodes, infeasible_percent]}
