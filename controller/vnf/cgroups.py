"""CPU limits for users' programs, on cgroup v1 or v2."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from placement.model import NANOCORES_PER_CORE

_PERIOD_US = 100_000
_MIN_QUOTA_US = 1_000  # the kernel's

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Cgroups:
    """Limits programs by groups at the top of the hierarchy, which outlive the controller's."""

    top: Path
    version: int

    @classmethod
    def find(cls, mount: Path = Path("/sys/fs/cgroup")) -> "Cgroups":
        """The hierarchy that has the `cpu` controller."""
        if (mount / "cpu" / "cpu.cfs_quota_us").exists():
            return cls(mount / "cpu", 1)
        return cls(mount, 2)

    def existing(self) -> list[str]:
        """The groups of instances, whichever controller made them."""
        return [path.name for path in self.top.glob("chainloom-*")]

    def add(self, name: str, pid: int, *, quietly: bool = False) -> None:
        """Put a process, and so its future children, into a new group, where that is allowed."""
        try:
            if self.version == 2:
                delegated = self.top / "cgroup.subtree_control"
                if "cpu" not in delegated.read_text().split():
                    delegated.write_text("+cpu")
            (self.top / name).mkdir(exist_ok=True)
            (self.top / name / "cgroup.procs").write_text(str(pid))
        except OSError as error:
            if not quietly:
                logger.warning("%s runs without a CPU limit: %s", name, error)

    def limit(self, name: str, nanocores: int | None) -> None:
        """Set or, with None, lift the limit of a group, if it exists."""
        quota = None
        if nanocores is not None:
            quota = max(_MIN_QUOTA_US, -(-nanocores * _PERIOD_US // NANOCORES_PER_CORE))
        group = self.top / name
        try:
            if self.version == 1:
                (group / "cpu.cfs_quota_us").write_text(str(quota or -1))
            else:
                (group / "cpu.max").write_text(f"{quota or 'max'} {_PERIOD_US}")
        except OSError as error:
            if group.exists():
                logger.warning("%s keeps its previous CPU limit: %s", name, error)

    def members(self, name: str) -> set[int]:
        """The ids of a group's processes; none if it does not exist."""
        try:
            listed = (self.top / name / "cgroup.procs").read_text().split()
        except OSError:
            return set()
        return {int(pid) for pid in listed} - {0}  # 0: in another PID namespace

    def remove(self, name: str) -> None:
        """Delete a group, if it exists and is empty."""
        with suppress(OSError):
            (self.top / name).rmdir()
