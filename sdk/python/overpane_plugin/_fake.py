"""The host's imports, in memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeVar

from ._imports import Side
from .error import Error, Tag
from .fib import Action, Prefix
from .host import Level
from .links import Counters, Link, Settings
from .model import Json, Key, Path, Step, from_json, key_text, to_json
from .net import Stream

_K = TypeVar("_K")
_V = TypeVar("_V")


def assign(mapping: dict[_K, _V], key: _K, value: _V | None) -> None:
    if value is None:
        mapping.pop(key, None)
    else:
        mapping[key] = value


def split(path: Path) -> tuple[Path, list[str]]:
    """The list entry or top-level node whose change holds a node, and the names from there down."""
    end = max((at for at, step in enumerate(path.steps) if step.keys), default=0) + 1
    return Path.of(path.steps[:end]), [step.name for step in path.steps[end:]]


@dataclass
class Effects:
    """What an aborted transaction takes back."""

    timers: dict[int, int] = field(default_factory=dict)
    notifications: list[tuple[Path, Json]] = field(default_factory=list)
    store: dict[str, bytes] = field(default_factory=dict)
    learned: dict[Path, Json] = field(default_factory=dict)
    routes: dict[tuple[int, Prefix], Action] = field(default_factory=dict)
    links: dict[str, Settings] = field(default_factory=dict)


class World:
    def __init__(self) -> None:
        self.before: dict[Path, str] = {}
        self.after: dict[Path, str] = {}
        self.effects = Effects()
        self.may_write = True
        self.now = 0
        self.logs: list[tuple[Level, str]] = []
        self.peers: dict[str, Stream] = {}

    def _writable(self) -> Effects:
        if not self.may_write:
            raise Error(Tag.ACCESS_DENIED, "this call can have no effect")
        return self.effects

    def log(self, level: Level, message: str) -> None:
        self.logs.append((level, message))

    def wall_time(self) -> int:
        return self.now

    def monotonic_time(self) -> int:
        return self.now

    def set_timer(self, timer: int, milliseconds: int | None) -> None:
        due = None if milliseconds is None else self.now + milliseconds * 10**6
        assign(self._writable().timers, timer, due)

    def get(self, side: Side, path: Path) -> str | None:
        holder, names = split(path)
        value = from_json((self.before if side == "before" else self.after).get(holder))
        for name in names:
            value = (value or {}).get(name)
        return None if value is None else to_json(value)

    def entries(
        self, side: Side, path: Path, after: tuple[Key, ...] | None, limit: int
    ) -> list[str]:
        nodes = self.before if side == "before" else self.after
        places = [
            at
            for at in nodes
            if at.keys and Path.of((*at.parent.steps, Step(at.steps[-1].name))) == path
        ]
        places.sort(key=lambda at: at.keys)
        # As text, because a 64-bit key is a number in a path and a string in JSON.
        texts = [list(map(key_text, at.keys)) for at in places]
        start = 0 if after is None else texts.index(list(map(key_text, after))) + 1
        return [nodes[at] for at in places[start : start + limit]]

    def notify(self, path: Path, value: str) -> None:
        self._writable().notifications.append((path, from_json(value)))

    def store_get(self, key: str) -> bytes | None:
        return self.effects.store.get(key)

    def store_set(self, key: str, value: bytes | None) -> None:
        assign(self._writable().store, key, value)

    def store_keys(self) -> list[str]:
        return sorted(self.effects.store)

    def learn(self, nodes: list[tuple[Path, str]]) -> None:
        self._writable().learned = {path: from_json(value) for path, value in nodes}

    def table(self, name: str) -> int | None:
        return 254 if name == "main" else None

    def set_route(self, table: int, prefix: Prefix, action: Action | None) -> None:
        assign(self._writable().routes, (table, prefix), action)

    def is_simulated(self) -> bool:
        return True

    def counters(self, name: str) -> Counters | None:
        return None

    def links(self) -> list[Link]:
        """Every link that has been given settings exists."""
        return [
            Link(name, wanted.up is not False, wanted.mtu or 1500, tuple(wanted.addresses))
            for name, wanted in self.effects.links.items()
        ]

    def set_link(self, name: str, settings: Settings | None) -> None:
        assign(self._writable().links, name, settings)

    def connect(self, name: str) -> Stream:
        if name not in self.peers:
            raise Error.failed(f"the test gave no peer for {name}")
        return self.peers.pop(name)
