"""Finds users' apps by module name or path, and says in one line why one cannot run."""

import contextlib
import importlib
import importlib.util
import inspect
import logging
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from controller.openflow import framework
from controller.openflow.framework import RyuApp, app_manager, ofp_event, ofp_handler, ofproto_v1_3
from controller.service import RequestError

log = logging.getLogger(__name__)

[_OTHER_FRAMEWORK] = framework.PACKAGES.keys() - {framework.NAME}
_OTHER_PACKAGE = framework.PACKAGES[_OTHER_FRAMEWORK]


class OpenFlowEvents(RyuApp):  # type: ignore[misc]
    """What apps subscribe to. It replaces `OFPHandler`, which would listen on every address."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.name = ofp_event.NAME


class AppLoader(app_manager.AppManager):  # type: ignore[misc]
    """The framework's manager, which also brings in contexts and the apps that others need."""

    def __init__(self) -> None:
        super().__init__()
        self._sources: dict[str, str] = {}  # an app's file, and what the user called the app

    def launch(self, names: Sequence[str]) -> None:
        """Load, make and start these apps, in the steps of ryu-manager. Raises RequestError."""
        app_manager.AppManager._instance = self
        with self._blaming(", ".join(names)), _hiding(_OTHER_PACKAGE):
            self.load_apps([ofp_handler.__name__, *names])
            self.instantiate_apps(**self.create_contexts())
        log.info("started the apps %s", ", ".join(sorted(self.applications.keys() - {"ofp_event"})))

    def load_app(self, name: str) -> Any:
        """The app's class. Of several in a module it is the first by name, as in ryu-manager."""
        if name == ofp_handler.__name__:
            return OpenFlowEvents
        with self._blaming(name):
            module = self._import(name)
        classes: list[Any] = [
            cls
            for _, cls in inspect.getmembers(module, inspect.isclass)
            if issubclass(cls, RyuApp) and cls.__module__ == module.__name__
        ]
        if not classes:
            raise RequestError(f"app {name}: it defines no subclass of {RyuApp.__name__}")
        app = classes[0]
        for cls in (app, *app._CONTEXTS.values()):
            versions = getattr(cls, "OFP_VERSIONS", None)
            if versions is not None and ofproto_v1_3.OFP_VERSION not in versions:
                raise RequestError(
                    f"app {name}: {cls.__name__}.OFP_VERSIONS lacks OpenFlow 1.3, "
                    "the only version that Chainloom speaks"
                )
        for other, cls in self.applications_cls.items():
            if other != name and cls.__name__ == app.__name__:
                raise RequestError(f"app {name}: {other} has a class named {app.__name__} too")
        for logger in (module.__name__, getattr(app, "LOGGER_NAME", app.__name__)):
            if not logging.getLogger(logger).level:
                logging.getLogger(logger).setLevel(log.getEffectiveLevel())
        return app

    def _import(self, name: str) -> ModuleType:
        if os.sep not in name and not name.endswith(".py"):
            module = importlib.import_module(name)
            self._sources[module.__file__ or name] = name
            return module
        path = Path(name).resolve()
        if not path.is_file() or path.suffix != ".py":
            raise RequestError(f"app {name}: there is no such Python file")
        self._sources[str(path)] = name
        return _import_file(path)

    @contextlib.contextmanager
    def _blaming(self, name: str) -> Iterator[None]:
        try:
            yield
        except RequestError:
            raise
        except (Exception, SystemExit) as error:
            log.debug("app %s failed", name, exc_info=True)
            stack = traceback.extract_tb(error.__traceback__)
            own = [frame for frame in stack if frame.filename in self._sources]
            place = f" ({Path(own[-1].filename).name}:{own[-1].lineno})" if own else ""
            name = self._sources[own[0].filename] if own else name
            raise RequestError(f"app {name}: {_explain(error)}{place}") from error


def _explain(error: BaseException) -> str:
    if isinstance(error, ImportError) and (error.name or "").split(".")[0] == _OTHER_PACKAGE:
        return f"it is written for {_OTHER_FRAMEWORK}; add --framework {_OTHER_FRAMEWORK}"
    return " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")


def _import_file(path: Path) -> ModuleType:
    """The framework's importer would let a user's controller.py replace our `controller`."""
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for its neighbours; last, so that they hide nothing
    name = path.stem.replace(".", "_")
    while taken := importlib.util.find_spec(name):
        if taken.origin and Path(taken.origin).resolve() == path:
            return importlib.import_module(name)
        name += "_"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextlib.contextmanager
def _hiding(package: str) -> Iterator[None]:
    """Make importing a package fail, so that an app that can take either takes the right one."""
    modules: dict[str, Any] = sys.modules
    modules.setdefault(package, None)
    try:
        yield
    finally:
        if modules[package] is None:
            del modules[package]
