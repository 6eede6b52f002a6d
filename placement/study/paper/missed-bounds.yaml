title: "Beyond the paper: bounds missed by utilisation plans"
description: >
  Chains are placed under the utilisation model, and those plans are then scored under the
  sharing model.
parameters:
  mix: mixed
  chains: [10, 100]
  total_users: [500, 1000, 1500, 2000, 2500, 3000, 3500, 4000]
  node_model: utilisation
  score_model: sharing
  context_switch_latency: 0.4ms
  upscaling_latency: 1.75ms
  overhead_ratio: 0
solvers:
  - hca
  - {algorithm: refine, draws: 20, work_limit: 0.15}
draws: 1000
plots:
  - {x: total_users, y: [late_percent, any_late_percent]}
