"""Refine: a seeded local search that starts from HCA and is never worse."""

from placement.solvers.refine.solver import solve_refine

__all__ = ["solve_refine"]
