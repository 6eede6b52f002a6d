"""Plain values that several packages share."""
