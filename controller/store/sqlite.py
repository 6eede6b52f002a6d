"""Durable state in SQLite: definitions, the placement, the numbering and the topology.

State is stored before any rule that depends on it is sent, so a restart compiles the very
rules that the switches hold.
"""

import fcntl
import json
import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from controller.intent.merging import Intent
from controller.planning.placing import Placed
from controller.rules.numbering import Name
from controller.service import RequestError
from placement.definitions import ChainDefinition, Definitions
from placement.model import Chain, Embedding

T = TypeVar("T")

SCHEMA_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE documents (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE file_chains (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE pushed_chains (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE placements (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE numbers (
    space TEXT, subject TEXT, number INTEGER NOT NULL, PRIMARY KEY (space, subject)
) WITHOUT ROWID;
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""


@dataclass(frozen=True, slots=True)
class Stored:
    intent: Intent
    placed: Mapping[str, Placed]
    numbers: Mapping[Name, int]
    notes: Mapping[str, Any]  # JSON values, by name


class Store:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._path = directory / "state.db"
        self._lock = (directory / "controller.lock").open("w")
        self._saved: dict[str, Mapping[str, Any]] = {}
        self._unsaved_numbers: dict[Name, int | None] = {}
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._db = self._open()
        except BlockingIOError:
            self._lock.close()
            raise RequestError(f"another controller is using {directory}") from None
        except sqlite3.Error as error:
            self._lock.close()
            raise RequestError(f"cannot open {self._path}: {error}") from error

    def _open(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._path, check_same_thread=False)
        [version] = db.execute("PRAGMA user_version").fetchone()
        if version > SCHEMA_VERSION:
            db.close()
            raise sqlite3.DatabaseError(
                f"its schema is version {version}, from a newer Chainloom; "
                f"this one reads up to {SCHEMA_VERSION}"
            )
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        if version == 0:
            db.executescript(_SCHEMA)
        return db

    def close(self) -> None:
        self._db.close()
        self._lock.close()

    def load(self) -> Stored:
        def definitions(origin: str) -> Definitions:
            rest = Definitions.model_validate(documents.get(origin, {}))
            chains = self._read(f"{origin}_chains", ChainDefinition.model_validate_json)
            return rest.model_copy(update={"chains": chains})

        try:
            documents = self._read("documents", json.loads)
            intent = Intent(definitions("file"), definitions("pushed"))
            placed = self._read("placements", _load_placed)
            rows = self._db.execute("SELECT space, subject, number FROM numbers")
            numbers = {Name(space, subject): number for space, subject, number in rows}
        except (sqlite3.Error, ValueError) as error:
            raise RequestError(f"cannot read {self._path}: {error}") from error
        return Stored(intent, placed, numbers, documents)

    def save(
        self,
        intent: Intent,
        placed: Mapping[str, Placed],
        numbers: Mapping[Name, int | None],
        notes: Mapping[str, Any],
    ) -> None:
        """Write what changed, all or nothing. A number of None is released."""
        documents = {
            "file": _without_chains(intent.files),
            "pushed": _without_chains(intent.pushed),
            **notes,
        }
        tables: dict[str, tuple[Mapping[str, Any], Callable[[Any], str]]] = {
            "documents": (documents, _dump_document),
            "file_chains": (intent.files.chains, ChainDefinition.model_dump_json),
            "pushed_chains": (intent.pushed.chains, ChainDefinition.model_dump_json),
            "placements": (placed, _dump_placed),
        }
        self._unsaved_numbers |= numbers
        with self._db:
            for table, (rows, dump) in tables.items():
                self._write(table, rows, dump)
            changes = self._unsaved_numbers.items()
            self._db.executemany(
                "DELETE FROM numbers WHERE space = ? AND subject = ?",
                [name for name, number in changes if number is None],
            )
            self._db.executemany(
                "REPLACE INTO numbers VALUES (?, ?, ?)",
                [(*name, number) for name, number in changes if number is not None],
            )
        self._saved = {table: rows for table, (rows, _) in tables.items()}
        self._unsaved_numbers = {}

    def _read(self, table: str, load: Callable[[str], T]) -> dict[str, T]:
        rows = self._db.execute(f"SELECT name, json FROM {table} ORDER BY rowid")
        values = self._saved[table] = {name: load(text) for name, text in rows}
        return values

    def _write(self, table: str, rows: Mapping[str, T], dump: Callable[[T], str]) -> None:
        saved = self._saved[table]
        gone = [(name,) for name in saved.keys() - rows.keys()]
        changed = [
            (name, dump(value))
            for name, value in rows.items()
            if (old := saved.get(name)) is not value and old != value
        ]
        self._db.executemany(f"DELETE FROM {table} WHERE name = ?", gone)
        self._db.executemany(f"REPLACE INTO {table} VALUES (?, ?)", changed)


def _without_chains(definitions: Definitions) -> Definitions:
    return definitions.model_copy(update={"chains": {}})


def _dump_document(value: object) -> str:
    return value.model_dump_json() if isinstance(value, Definitions) else json.dumps(value)


def _dump_placed(placed: Placed) -> str:
    chain, embedding = placed
    described = {
        "ends": (chain.source, chain.target),
        "name": chain.name,
        "vnfs": chain.vnfs,
        "users": chain.users,
        "max_latency_ns": chain.max_latency_ns,
        "bandwidths_bps": chain.bandwidths_bps,
        "nodes": embedding.nodes,
        "segments": embedding.segments,
    }
    return json.dumps(described)


def _load_placed(text: str) -> Placed:
    row = json.loads(text)
    demand = row["users"], row["max_latency_ns"], tuple(row["bandwidths_bps"])
    source, target = row["ends"]
    chain = Chain(row["name"], source, target, tuple(row["vnfs"]), *demand)
    return Placed(chain, Embedding(tuple(row["nodes"]), tuple(map(tuple, row["segments"]))))
