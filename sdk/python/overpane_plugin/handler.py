"""What a plugin implements."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from .error import Error
from .fib import Refusal
from .model import Json, Key, Path
from .operation import Call, Output, Reply
from .state import StateRequest
from .view import View


class Origin(StrEnum):
    """Where a value comes from."""

    LOCAL = "local"
    LEARNED = "learned"
    EPHEMERAL = "ephemeral"


class Outcome(StrEnum):
    """How a transaction ended."""

    COMMITTED = "committed"
    ABORTED = "aborted"


@dataclass(frozen=True, slots=True)
class Change:
    """A top-level node or a list entry that came (`old` is None), went (`new` is) or changed.

    Lists inside it come as changes of their own, unless it is atomic. Defaults are not filled in.
    """

    path: Path
    old: Json
    new: Json
    origin: Origin = Origin.LOCAL
    owner: str | None = None
    """The client that owns it, or the strongest of those that own a part of it."""
    priority: int = 0
    position: tuple[Key, ...] | None = None
    """For a new or moved entry of a user-ordered list, the keys of the one before it, or `()`."""

    @property
    def schema(self) -> str:
        """The path without its keys, such as `/thermostat:desired-temp`."""
        return self.path.schema


class Handler:
    """The logic behind a plugin's modules. Every method has a default, and refuses with `Error`.

    A handler's attributes are only a cache. At each start and reload, a fresh one is made with no
    arguments, is given the whole configuration as changes, and is then activated.
    """

    def validate(self, change: Change, view: View) -> None:
        """Judges a change. The schema's own constraints hold already.

        Decide from the change and the view alone: the change may never be applied, and others in
        the same transaction have not been yet.
        """

    def apply(self, change: Change, view: View) -> None:
        """Carries out a change. If it fails, it must leave nothing done.

        If the transaction fails later, it is called again with the inverse change.
        """

    def finish(self, outcome: Outcome) -> None:
        """Hears how a transaction ended, once for each that it saw. It cannot refuse."""

    def activate(self, view: View) -> None:
        """Takes over: from here on it can open connections and write to folders."""

    def state(self, request: StateRequest, view: View) -> None:
        """Gives operational state."""

    def invoke(self, call: Call, view: View) -> Output | Reply:
        """Runs an RPC or an action, and returns its output, if it has any.

        To change configuration on the way, `yield` an `Edits`, which gives back those that failed.
        """
        raise Error.not_supported("the plugin does not implement this operation")

    def wake(self, timer: int, view: View) -> None:
        """Hears that a timer is due."""

    def links_changed(self, view: View) -> None:
        """Hears that a link or an address has changed, if the plugin may read links."""

    def routes_settled(self, refused: list[Refusal], view: View) -> None:
        """Hears that the routes that it has set are in the tables, but for those refused."""

    def migrate(self, revisions: dict[str, str | None], data: dict[str, Json]) -> None:
        """Rewrites in place data that was written for other revisions, which are given by module.

        What it leaves must fit the new ones.
        """


_H = TypeVar("_H", bound=Handler)

_exported: list[type[Handler]] = []


def export(handler: type[_H]) -> type[_H]:
    """Names the plugin's handler. Use it once, as a class decorator or a call."""
    if not (isinstance(handler, type) and issubclass(handler, Handler)):
        raise TypeError(f"export takes a subclass of Handler, not {handler!r}")
    _exported.append(handler)
    return handler


def exported() -> type[Handler]:
    """The class that was given to `export`."""
    if len(_exported) != 1:
        raise RuntimeError(
            f"plugin.py exports {len(_exported)} handlers; put @export on one subclass of Handler"
        )
    return _exported[0]
