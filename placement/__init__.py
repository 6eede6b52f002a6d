"""Placement of service function chains under processing-resource sharing."""
