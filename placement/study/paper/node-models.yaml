title: The sharing model and the utilisation model
description: >
  The same draws placed under each node model. Latency is as that model itself estimates it.
parameters:
  mix: mixed
  chains: [10, 100]
  total_users: [500, 1000, 1500, 2000, 2500, 3000, 3500, 4000]
  node_model: [sharing, utilisation]
  context_switch_latency: 0.4ms
  upscaling_latency: 1.75ms
  overhead_ratio: 0
solvers:
  - hca
  - {algorithm: refine, draws: 20, work_limit: 0.15}
draws: 1000
plots:
  - {x: total_users, y: [active_nodes, latency_ms, infeasible_percent]}
