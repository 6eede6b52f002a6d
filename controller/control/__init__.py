"""The event loop and convergence."""
