title: One service at a time against context switching
description: 100 chains of 20 users, all of one service or mixed, with no upscaling cost.
parameters:
  mix: [mixed, web, voip, video, gaming]
  chains: 100
  users: 20
  context_switch_latency: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]  # ms
  upscaling_latency: 0ms
  overhead_ratio: 0.01
solvers:
  - hca
  - {algorithm: refine, draws: 20, work_limit: 0.15}
draws: 1000
plots:
  - {x: context_switch_latency, y: [active_nodes, infeasible_percent]}
