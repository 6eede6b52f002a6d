"""Notices a user's module that hides `controller` or `placement`, which are common names."""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("controller", "placement")


def hidden_package() -> tuple[str, Path] | None:
    """A package of ours and the file that Python finds in its place, without running that file."""
    home = Path(__file__).parent.parent
    for name in _PACKAGES:
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = spec.origin if (spec := find_spec(name)) else None
        if origin and Path(origin).resolve().parent != (home / name).resolve():
            return name, Path(origin)
    return None


def require_own_packages() -> None:
    """Raise an ImportError that names the file, if one hides a package of ours."""
    if hidden := hidden_package():
        name, file = hidden
        culprit = file.parent if file.name == "__init__.py" else file
        raise ImportError(
            f"{culprit} hides Chainloom's package {name!r}; rename it", name=name, path=str(file)
        )
