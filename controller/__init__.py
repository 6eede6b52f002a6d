"""The OpenFlow controller."""
