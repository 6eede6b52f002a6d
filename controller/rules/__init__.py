"""The rule compiler: pure functions from a placement to OpenFlow rules."""
