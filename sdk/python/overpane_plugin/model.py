"""Places in the data tree, and the values in them."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

Json: TypeAlias = Any
"""A parsed value of RFC 7951, in which 64-bit integers and decimals are strings."""

Key: TypeAlias = str | int | bool
"""A key of a list entry. What is neither an integer nor a boolean is its canonical text."""


class Step(NamedTuple):
    """One step down the tree. A name begins with `module:` at the top, and where that changes."""

    name: str
    keys: tuple[Key, ...] = ()


class Path:
    """The place of a node. Keys belong to the last name, and need no quoting.

    `Path("/shop:shelves/shelf", 4).child("item", "tea")` is an entry of a list within a list.
    """

    __slots__ = ("_steps",)

    def __init__(self, names: str, *keys: Key) -> None:
        *above, last = parts = names.removeprefix("/").split("/")
        if not all(parts) or "=" in names or "[" in names:
            raise ValueError(f'{names!r} is not a path; write one like Path("/module:list", key)')
        self._steps = (*map(Step, above), Step(last, keys))

    @classmethod
    def of(cls, steps: Iterable[Step]) -> Path:
        """The path with these steps."""
        path = cls.__new__(cls)
        path._steps = tuple(steps)
        return path

    def child(self, names: str, *keys: Key) -> Path:
        """A node further down."""
        return Path.of(self._steps + Path(names, *keys)._steps)

    @property
    def steps(self) -> tuple[Step, ...]:
        """Its steps, from the top."""
        return self._steps

    @property
    def parent(self) -> Path:
        """The path without its last step."""
        return Path.of(self._steps[:-1])

    @property
    def keys(self) -> tuple[Key, ...]:
        """The keys of its last step."""
        return self._steps[-1].keys if self._steps else ()

    @property
    def schema(self) -> str:
        """The names without the keys, such as `/shop:shelves/shelf/item`."""
        return "/" + "/".join(step.name for step in self._steps)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Path) and self._steps == other._steps

    def __hash__(self) -> int:
        return hash(self._steps)

    def __str__(self) -> str:
        return "/" + "/".join(
            f"{name}={','.join(map(key_text, keys))}" if keys else name
            for name, keys in self._steps
        )

    def __repr__(self) -> str:
        return f"<Path {self}>"


def to_path(path: Path | str) -> Path:
    """A path without keys may be given as its names."""
    return Path(path) if isinstance(path, str) else path


def key_text(key: Key) -> str:
    """A key as YANG writes it."""
    return str(key).lower() if isinstance(key, bool) else str(key)


def to_json(value: Json) -> str:
    """The text of a value."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def from_json(text: str | None) -> Json:
    """The value of a text, or None for a node that is absent."""
    return None if text is None else json.loads(text)
