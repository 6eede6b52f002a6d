"""Finished draws on disk, so that an interrupted run loses only those in progress."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from placement.study.statistics import DrawResult
from placement.study.trial import StudyError

FORMAT_VERSION = 1
_COLUMNS = ", ".join(DrawResult._fields)


class Store:
    """Outcomes by the fingerprint of their trial, so studies that share a point share its draws."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def outcomes(self, fingerprint: str, draws: int) -> dict[int, DrawResult]:
        """Those of the first `draws` that are finished, in order."""
        rows = self._connection.execute(
            f"SELECT draw, {_COLUMNS} FROM outcomes WHERE trial = ? AND draw < ? ORDER BY draw",
            (bytes.fromhex(fingerprint), draws),
        )
        return {draw: DrawResult(*values) for draw, *values in rows}

    def add(self, fingerprint: str, draws: Sequence[int], outcomes: Sequence[DrawResult]) -> None:
        key = bytes.fromhex(fingerprint)
        with self._connection:
            self._connection.executemany(
                f"INSERT OR REPLACE INTO outcomes VALUES (?, ?{', ?' * len(DrawResult._fields)})",
                [(key, draw, *outcome) for draw, outcome in zip(draws, outcomes, strict=True)],
            )

    def forget(self, fingerprint: str) -> None:
        with self._connection:
            key = bytes.fromhex(fingerprint)
            self._connection.execute("DELETE FROM outcomes WHERE trial = ?", (key,))


@contextmanager
def open_store(path: Path) -> Iterator[Store]:
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            [found] = connection.execute("PRAGMA user_version").fetchone()
            if found not in (0, FORMAT_VERSION):
                raise StudyError(
                    f"{path} has format {found}, and this version reads {FORMAT_VERSION}; "
                    "choose another output folder"
                )
            connection.executescript(
                f"CREATE TABLE IF NOT EXISTS outcomes (trial, draw, {_COLUMNS},"
                "  PRIMARY KEY (trial, draw)) WITHOUT ROWID;"
                f"PRAGMA user_version = {FORMAT_VERSION};"
            )
            yield Store(connection)
    except sqlite3.Error as error:
        raise StudyError(f"cannot use {path}: {error}") from error
