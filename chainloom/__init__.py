"""Chainloom: the command line and the emulated lab."""
