title: Mixed services against upscaling
description: The same users, split over 10 chains or over 100, with no context switching cost.
parameters:
  mix: mixed
  chains: [10, 100]
  total_users: [500, 1000, 1500, 2000, 2500, 3000, 3500, 4000]
  context_switch_latency: 0ms
  upscaling_latency: [0ms, 1.75ms, 3.5ms]
  overhead_ratio: 0.01
solvers:
  - hca
  - {algorithm: refine, draws: 20, work_limit: 0.15}
draws: 1000
plots:
  - {x: total_users, y: [active_nodes, infeasible_percent]}
