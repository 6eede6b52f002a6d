"""Counters, probes, traces and status."""
