"""Lets threads that each work on one instance share a run of a slow tool."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Batcher(Generic[Item]):
    """Runs one batch at a time. Items that arrive meanwhile make up the next one."""

    def __init__(self, action: Callable[[Sequence[Item]], None]) -> None:
        self._action = action
        self._running = threading.Lock()
        self._joining = threading.Lock()
        self._items: list[Item] = []
        self._outcome = Future[None]()

    def run(self, item: Item) -> None:
        """Return once a batch with this item has run. Raises what the batch raised."""
        with self._joining:
            items, outcome = self._items, self._outcome
            items.append(item)
            first = len(items) == 1
        if first:
            with self._running:
                with self._joining:
                    self._items, self._outcome = [], Future()
                try:
                    outcome.set_result(self._action(items))
                except Exception as error:
                    outcome.set_exception(error)
        outcome.result()
