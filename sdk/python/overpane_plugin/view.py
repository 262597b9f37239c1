"""Reading the configuration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ._imports import Side, imports
from .model import Json, Path, from_json, to_path

_PAGE = 1000


@dataclass(frozen=True)
class View:
    """The configuration as it will be after the transaction, or as it is outside one."""

    _side: Side = "after"

    def before(self) -> View:
        """The configuration as it was before the transaction."""
        return View("before")

    def get(self, path: Path | str, default: Json = None) -> Json:
        """One node, or `default`. As in a change, it has neither its lists nor YANG's defaults."""
        value = from_json(imports().get(self._side, to_path(path)))
        return default if value is None else value

    def entries(self, path: Path | str, key: str, *other_keys: str) -> Iterator[Json]:
        """The entries of a list, by key. Name its key leaves, in the order of the YANG."""
        after = None
        while page := imports().entries(self._side, to_path(path), after, _PAGE):
            for text in page:
                entry = from_json(text)
                # Taken from every entry, so that a wrong name shows in a list of any length.
                keys = (entry[name] for name in (key, *other_keys))
                after = tuple("" if value == [None] else value for value in keys)
                yield entry
            if len(page) < _PAGE:
                return
