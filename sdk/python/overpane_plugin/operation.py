"""RPCs and actions, and the edits that they make."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple, Self, TypeAlias

from .error import Error
from .model import Json, Path, to_json, to_path


@dataclass(frozen=True)
class Call:
    """An RPC or an action, whose name ends the path, as the named client called it."""

    path: Path
    input: dict[str, Json]
    client: str

    @property
    def schema(self) -> str:
        """The path without its keys, such as `/shop:restock`."""
        return self.path.schema


class Datastore(StrEnum):
    """Where edits go."""

    RUNNING = "running"
    EPHEMERAL = "ephemeral"


Operation: TypeAlias = Literal["create", "add", "merge", "replace", "delete", "remove"]


class Edit(NamedTuple):
    """One of `Edits`, with its value as JSON text."""

    operation: Operation
    path: Path
    value: str | None


@dataclass(frozen=True)
class EditFailure:
    """An edit that was left out, by its position from 0, and why."""

    index: int
    error: Error


class Edits:
    """Edits within the plugin's own modules, for `Handler.invoke` to yield.

    The agent makes them in the caller's name, so the caller's rights and priority apply. If they
    are `independent`, each stands or falls alone. If not, all are made or else the call fails.
    """

    def __init__(self, datastore: Datastore, *, independent: bool = False) -> None:
        self.datastore = Datastore(datastore)
        self.independent = independent
        self._edits: list[Edit] = []

    def create(self, path: Path | str, value: Json) -> Self:
        """Writes a node that must not exist."""
        return self._push("create", path, to_json(value))

    def add(self, path: Path | str, value: Json) -> Self:
        """Writes a node that the caller must not have written already. It may take another's."""
        return self._push("add", path, to_json(value))

    def merge(self, path: Path | str, value: Json) -> Self:
        """Lays a value over a node."""
        return self._push("merge", path, to_json(value))

    def replace(self, path: Path | str, value: Json) -> Self:
        """Puts a value in place of a node."""
        return self._push("replace", path, to_json(value))

    def delete(self, path: Path | str) -> Self:
        """Takes out a node that must exist."""
        return self._push("delete", path, None)

    def remove(self, path: Path | str) -> Self:
        """Takes out a node if it exists."""
        return self._push("remove", path, None)

    def _push(self, operation: Operation, path: Path | str, value: str | None) -> Self:
        self._edits.append(Edit(operation, to_path(path), value))
        return self


Output: TypeAlias = dict[str, Json] | None

Reply: TypeAlias = Generator[Edits, list[EditFailure], Output]
"""The type of an `invoke` that yields edits, is sent those that failed, and returns its output."""
