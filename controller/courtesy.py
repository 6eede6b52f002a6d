"""Keeps a long answer, such as a scrape, from delaying a change.

Threads share one interpreter lock, and a change passes between them some twenty times. Beside a
busy thread it would wait its turn at each.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_PAUSE_SECONDS = 0.01  # so that changes without end only slow an answer down
_RIGHT_OF_WAY_SECONDS = 0.1  # a change that takes longer is waiting for something else

_changes = 0
_lapses_at = 0.0
_changed = threading.Condition()


@contextmanager
def right_of_way() -> Iterator[None]:
    """Have long answers pause meanwhile."""
    global _changes, _lapses_at
    with _changed:
        _changes += 1
        _lapses_at = time.monotonic() + _RIGHT_OF_WAY_SECONDS
    try:
        yield
    finally:
        with _changed:
            _changes -= 1
            _changed.notify_all()


def give_way() -> None:
    """Pause for a moment, if a change is under way. Call it every millisecond or so of work."""
    if _changes and time.monotonic() < _lapses_at:
        with _changed:
            _changed.wait_for(lambda: not _changes, _LONGEST_PAUSE_SECONDS)
