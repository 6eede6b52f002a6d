title: HCA and the ILP
description: >
  Small mixed instances with no sharing costs, with upscaling only, and with context switching
  only. Every solver gets the same draws.
parameters:
  mix: mixed
  overhead_ratio: 0.01
cases:
  - {chains: 3, users: 300, context_switch_latency: 0ms, upscaling_latency: [0ms, 1.75ms]}
  - {chains: 3, users: 300, context_switch_latency: 0.4ms, upscaling_latency: 0ms}
  - {chains: 6, users: 150, context_switch_latency: 0ms, upscaling_latency: [0ms, 1.75ms]}
  - {chains: 6, users: 150, context_switch_latency: 0.4ms, upscaling_latency: 0ms}
  - {chains: 8, users: 450, context_switch_latency: 0ms, upscaling_latency: [0ms, 1.75ms]}
  - {chains: 8, users: 450, context_switch_latency: 0.4ms, upscaling_latency: 0ms}
solvers:
  - hca
  - {algorithm: refine, work_limit: 0.15}
  - {algorithm: ilp, work_limit: 8}
draws: 100
plots:
  - {y: [active_nodes, infeasible_percent, cpu_ms]}
