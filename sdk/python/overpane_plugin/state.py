"""Giving operational state."""

from .model import Json, Path, to_json, to_path

_PAGE = 2000


class StateRequest:
    """A request for the state at and under `path`, and the answer so far.

    Giving more than was asked for is harmless, so a handler with little state can give all of it.
    `cursor` is where the last page stopped.
    """

    def __init__(self, path: Path, cursor: str | None) -> None:
        self.path = path
        self.cursor = cursor
        self._fragments: list[tuple[Path, str]] = []
        self._next: str | None = None

    def put(self, path: Path | str, value: Json) -> None:
        """Gives the state in one node, which holds no configuration but keys."""
        self._fragments.append((to_path(path), to_json(value)))

    def wants(self, path: Path | str) -> bool:
        """Whether anything in a node is asked about. A step without keys is any entry."""
        return all(
            asked.name == step.name and (asked.keys == step.keys or not (asked.keys and step.keys))
            for asked, step in zip(self.path.steps, to_path(path).steps, strict=False)
        )

    def is_full(self) -> bool:
        """Whether it is time to `stop_at`."""
        return len(self._fragments) >= _PAGE

    def stop_at(self, cursor: str) -> None:
        """Ends the page. The agent asks again, with this as the `cursor`."""
        self._next = str(cursor)
