"""Each chain's ends and placement."""
