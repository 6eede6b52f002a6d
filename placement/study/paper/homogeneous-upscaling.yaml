title: One service at a time against upscaling
description: 100 chains of 20 users, all of one service or mixed, with no context switching cost.
parameters:
  mix: [mixed, web, voip, video, gaming]
  chains: 100
  users: 20
  context_switch_latency: 0ms
  upscaling_latency: [0, 0.75, 1.5, 2.25, 3, 3.75, 4.5, 5.25, 6, 6.75, 7.5]  # ms
  overhead_ratio: 0.01
solvers:
  - hca
  - {algorithm: refine, draws: 20, work_limit: 0.15}
draws: 1000
plots:
  - {x: upscaling_latency, y: [active_nodes, infeasible_percent]}
