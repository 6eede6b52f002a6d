"""The namespace and mount calls that Python 3.11 lacks."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CLONE_NEWNS = 0x0002_0000
CLONE_NEWPID = 0x2000_0000
CLONE_NEWNET = 0x4000_0000
MS_BIND = 0x1000
MS_REC = 0x4000
MS_SLAVE = 0x8_0000

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, call: str) -> None:
    if result != 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{call}: {os.strerror(number)}")


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags), "unshare")


def mount(source: str | Path, target: str | Path, kind: str = "none", flags: int = 0) -> None:
    names = map(os.fsencode, (source, target, kind))
    _check(_libc.mount(*names, ctypes.c_ulong(flags), None), f"mount {target}")


@contextmanager
def entered(namespace: str | Path) -> Iterator[None]:
    """Put this thread in a network namespace, or the children it starts in a PID namespace.

    `namespace` is a file such as /proc/1/ns/net. Sockets stay where they were opened.
    """
    with open(namespace) as there:
        kind = os.readlink(f"/proc/self/fd/{there.fileno()}").partition(":")[0]
        with open(f"/proc/thread-self/ns/{kind}") as here:
            _check(_libc.setns(there.fileno(), 0), "setns")
            try:
                yield
            finally:
                _check(_libc.setns(here.fileno(), 0), "setns")
