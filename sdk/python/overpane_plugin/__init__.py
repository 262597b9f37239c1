"""Write an Overpane plugin in Python: subclass `Handler` in `plugin.py`, and `export` it.

The package needs only the standard library. Only `component` depends on WebAssembly, so the rest
runs in plain CPython, against `testing.Host`.
"""

from . import fib, host, learned, links, net, store
from .error import Error, Tag
from .handler import Change, Handler, Origin, Outcome, export
from .model import Json, Key, Path, Step
from .operation import Call, Datastore, EditFailure, Edits, Reply
from .state import StateRequest
from .view import View

__all__ = [
    "Call",
    "Change",
    "Datastore",
    "EditFailure",
    "Edits",
    "Error",
    "Handler",
    "Json",
    "Key",
    "Origin",
    "Outcome",
    "Path",
    "Reply",
    "StateRequest",
    "Step",
    "Tag",
    "View",
    "export",
    "fib",
    "host",
    "learned",
    "links",
    "net",
    "store",
]
