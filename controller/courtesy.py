"""Keeps a long answer from delaying the controller's other threads."""

import time


def give_way() -> None:
    """Offer the interpreter lock. Else a push waits its turn for it each time it wakes."""
    time.sleep(0)
