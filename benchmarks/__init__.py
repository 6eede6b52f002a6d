"""Measurements of speed, memory and plan quality. `python -m benchmarks` runs them all."""
