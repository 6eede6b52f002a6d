"""Follows the files that `serve` was given."""

import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from controller.service import RequestError, UnavailableError
from controller.status import Reload
from placement.definitions import Definitions
from placement.reader import DefinitionError, load_sources, read_sources

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25


class FileWatcher:
    def __init__(self, paths: Sequence[Path]) -> None:
        """Reads the files once; raises DefinitionError if they are bad."""
        self._paths = paths
        self._seen = self._fingerprint()
        self.initial = self._read()
        self.last = Reload(True, time.time()) if paths else None

    def follow(self, reload: Callable[[Definitions], None], stopping: threading.Event) -> None:
        previous = self._seen
        while not stopping.wait(_POLL_SECONDS):
            fingerprint = self._fingerprint()
            # Two equal looks in a row: an editor may empty a file before it writes it.
            if fingerprint == previous != self._seen:
                self._reload(reload, fingerprint)
            previous = fingerprint

    def _reload(self, reload: Callable[[Definitions], None], fingerprint: list[object]) -> None:
        try:
            definitions = self._read()
            if self._fingerprint() != fingerprint:
                return
            reload(definitions)
        except UnavailableError:
            return
        except (DefinitionError, RequestError) as error:
            log.error("keeping the last good state, because the edit is refused:\n%s", error)
            self.last = Reload(False, time.time(), str(error))
        else:
            log.info("reloaded %s", ", ".join(map(str, self._paths)))
            self.last = Reload(True, time.time())
        self._seen = fingerprint

    def _read(self) -> Definitions:
        return read_sources(load_sources(self._paths), live=True) if self._paths else Definitions()

    def _fingerprint(self) -> list[object]:
        def look(path: Path) -> object:
            try:
                stat = os.stat(path)
            except OSError:
                return None
            return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns

        return [look(path) for path in self._paths]
