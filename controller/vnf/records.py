"""What a later controller must know to adopt the running instances: a file for each."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError


class Process(BaseModel, frozen=True):
    """A process id is used again; with its start time it names one process."""

    pid: int
    start_ticks: int


class Record(BaseModel):
    """`design` is None until the instance is complete, and `policy` while it is replaced."""

    version: Literal[1] = 1
    boot_id: str
    namespace_inode: int | None
    design: list[str] | None = None
    policy: list[str] | None = None
    keeper: Process | None = None


class Files:
    """One instance's files. They describe kernel state, so none needs to survive a power cut."""

    def __init__(self, directory: Path, namespace: str) -> None:
        self._record = directory / f"{namespace}.json"
        self._draft = directory / f"{namespace}.draft"
        self.exit_status = directory / f"{namespace}.exit"
        self.log = directory / f"{namespace}.log"

    def load(self) -> Record | None:
        try:
            record = Record.model_validate_json(self._record.read_bytes())
        except (OSError, ValidationError):
            return None
        return record if record.boot_id == boot_id() else None

    def save(self, record: Record) -> None:
        self._record.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._draft.write_text(record.model_dump_json(), encoding="utf-8")
        self._draft.replace(self._record)

    def remove(self, *, keep_log: bool) -> None:
        for path in (self._record, self._draft, self.exit_status):
            path.unlink(missing_ok=True)
        if not keep_log:
            self.log.unlink(missing_ok=True)


def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
