"""What the package asks of its host. `component` gives the agent, and `testing` a stand-in."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

if TYPE_CHECKING:
    from .fib import Action, Prefix
    from .host import Level
    from .links import Link, Settings
    from .model import Key, Path
    from .net import Stream

Side: TypeAlias = Literal["before", "after"]


class Imports(Protocol):
    """The imports of the WIT, in the package's types. A refusal is raised as `Error`."""

    def log(self, level: Level, message: str) -> None: ...
    def wall_time(self) -> int: ...
    def monotonic_time(self) -> int: ...
    def set_timer(self, timer: int, milliseconds: int | None) -> None: ...
    def get(self, side: Side, path: Path) -> str | None: ...
    def entries(
        self, side: Side, path: Path, after: tuple[Key, ...] | None, limit: int
    ) -> list[str]: ...
    def notify(self, path: Path, value: str) -> None: ...
    def store_get(self, key: str) -> bytes | None: ...
    def store_set(self, key: str, value: bytes | None) -> None: ...
    def store_keys(self) -> list[str]: ...
    def learn(self, nodes: list[tuple[Path, str]]) -> None: ...
    def table(self, name: str) -> int | None: ...
    def set_route(self, table: int, prefix: Prefix, action: Action | None) -> None: ...
    def links(self) -> list[Link]: ...
    def set_link(self, name: str, settings: Settings | None) -> None: ...
    def connect(self, name: str) -> Stream: ...


_current: Imports | None = None


def install(host: Imports) -> None:
    global _current
    _current = host


def imports() -> Imports:
    if _current is None:
        raise RuntimeError(
            "there is no agent yet; call it from a handler's methods, not while a module is being "
            "imported, and in a test make an overpane_plugin.testing.Host first"
        )
    return _current
