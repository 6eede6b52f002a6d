"""The queue of requests, which take turns."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from controller.control.edits import Edit
from controller.control.request import Collaborators, Request
from controller.service import UnavailableError
from controller.telemetry.outcomes import Result


class Requests:
    """Carries out one request after another, and gives each its answer."""

    def __init__(self, collaborators: Collaborators, wake: Callable[[], None]) -> None:
        self._collaborators, self._wake = collaborators, wake
        self._queue: deque[tuple[Edit, Future[Result]]] = deque()
        self._running: dict[Request, Future[Result]] = {}

    @property
    def idle(self) -> bool:
        """Whether no request is waiting or under way."""
        return not (self._queue or self._running)

    def submit(self, edit: Edit) -> Future[Result]:
        """Have an edit carried out when its turn comes."""
        answer: Future[Result] = Future()
        self._queue.append((edit, answer))
        self._wake()
        return answer

    def advance(self) -> None:
        """Take each request as far as it can go without waiting."""
        saver = self._collaborators.saver
        while self._queue and saver.stalled:
            refusal = UnavailableError(f"nothing changed: {saver.failure}")
            self._queue.popleft()[1].set_exception(refusal)
        if self._queue and all(request.give_way() for request in self._running):
            edit, answer = self._queue.popleft()
            self._running[Request(edit, self._collaborators)] = answer
        for request in list(self._running):
            try:
                next(request.steps)
                continue
            except StopIteration as end:
                self._running.pop(request).set_result(end.value)
            except Exception as error:
                self._running.pop(request).set_exception(error)
            self._wake()
