"""Switches, links and hosts, learned from events and the time."""
