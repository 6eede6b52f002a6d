"""Chooses os-ken or Ryu. They are one framework under two names, and only this module imports it.

Call `use` first, then import the framework's modules from here. Without `use` they are os-ken's.
"""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

from controller.service import RequestError

Handler = TypeVar("Handler", bound=Callable[..., None])

PACKAGES = {"os-ken": "os_ken", "ryu": "ryu"}
_MODULES = {
    "app_manager": "base",  # first, or the import is circular
    "controller": "controller",
    "handler": "controller",
    "ofp_event": "controller",
    "ofp_handler": "controller",
    "hub": "lib",
    "ofproto_parser": "ofproto",
    "ofproto_protocol": "ofproto",
    "ofproto_v1_3": "ofproto",
}
_FROM_HANDLER = ("set_ev_cls", "MAIN_DISPATCHER", "DEAD_DISPATCHER")

set_ev_cls: Callable[..., Callable[[Handler], Handler]]
_names: dict[str, Any] = {}


def use(framework: str) -> None:
    """Import a framework. The choice holds for the process, as classes derive from its classes."""
    if _names:
        if framework != _names["NAME"]:
            raise RequestError(f"this process runs {_names['NAME']}, and cannot run {framework}")
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            if framework == "ryu":
                # Ryu imports this name, which eventlet has dropped and only WebSockets use.
                vars(import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", None)
            names: dict[str, Any] = {
                name: import_module(f"{PACKAGES[framework]}.{folder}.{name}")
                for name, folder in _MODULES.items()
            }
    except ImportError as error:
        hint = "; run deploy/install-ryu.sh" if framework == "ryu" else ""
        raise RequestError(f"{framework} is not installed ({error}){hint}") from error
    names |= {name: getattr(names["handler"], name) for name in _FROM_HANDLER}
    base = getattr(names["app_manager"], "RyuApp" if framework == "ryu" else "OSKenApp")
    _names.update(names, NAME=framework, RyuApp=base)


def __getattr__(name: str) -> Any:
    if name not in ("NAME", "RyuApp", *_MODULES, *_FROM_HANDLER):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not _names:
        use("os-ken")
    return _names[name]
