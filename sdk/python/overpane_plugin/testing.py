"""An in-process stand-in for the agent, for unit tests.

It drives a handler as the agent does, and grants it everything. It has no schema and no
arbitration, and its clock moves only when told to. `overpane plugin test` has the real thing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from ipaddress import ip_network
from typing import Generic, TypeVar

from . import _imports
from ._driver import Driver
from ._fake import World, assign, split
from .error import Error, Tag
from .fib import Action, Prefix, Table
from .handler import Change, Handler, Origin, Outcome
from .host import Level
from .model import Json, Path, from_json, to_json, to_path
from .net import Stream
from .operation import Edit, EditFailure, Edits
from .state import StateRequest
from .view import View

_H = TypeVar("_H", bound=Handler)


class Host(Generic[_H]):
    """Starts a handler with no configuration, and activates it. Only the newest host works.

    The handler's refusals and its other exceptions reach the test as they were raised.
    """

    def __init__(self, handler: type[_H]) -> None:
        self._world = World()
        self._client: str | None = None
        self._priority = 0
        _imports.install(self._world)
        self.handler = handler()
        self._driver = Driver(self.handler)
        self.handler.activate(View())

    def act_as(self, client: str, priority: int) -> None:
        """Makes later writes ephemeral ones by this client. Until then they are local."""
        self._client, self._priority = client, priority

    def set(self, path: Path | str, value: Json) -> None:
        """Writes one node, in a transaction of its own. Write the entries of its lists apart."""
        self._transact([Edit("replace", to_path(path), to_json(value))])

    def remove(self, path: Path | str) -> None:
        """Deletes one node and what is in it, in a transaction of its own."""
        self._transact([Edit("remove", to_path(path), None)])

    def get(self, path: Path | str) -> Json:
        """The configuration of one node."""
        return View().get(path)

    def state(self, path: Path | str) -> Json:
        """The state that the handler puts at exactly this path."""
        path, cursor = to_path(path), None
        while True:
            request = StateRequest(path, cursor)
            with self._without_effects():
                self.handler.state(request, View())
            value = dict(request._fragments).get(path)
            cursor = request._next
            if value is not None or cursor is None:
                return from_json(value)

    def call(self, path: Path | str, input: dict[str, Json] | None = None) -> Json:
        """Calls an RPC or an action, makes the edits that it asks for, and gives its output."""
        progress = self._driver.invoke(to_path(path), to_json(input or {}), self._client or "admin")
        while isinstance(progress, Edits):
            failures = []
            if progress.independent:
                for index, edit in enumerate(progress._edits):
                    try:
                        self._transact([edit])
                    except Error as error:
                        failures.append(EditFailure(index, error))
            else:
                self._transact(progress._edits)
            progress = self._driver.resume(failures)
        return from_json(progress)

    def advance(self, seconds: float) -> None:
        """Moves the clock on, and wakes the handler for each timer that falls due."""
        world = self._world
        until = world.now + round(seconds * 1e9)
        while due := [(at, timer) for timer, at in world.effects.timers.items() if at <= until]:
            world.now, timer = min(due)
            del world.effects.timers[timer]
            self.handler.wake(timer, View())
        world.now = until

    def connect(self, name: str, peer: Stream) -> None:
        """Gives the next connection of this name a peer, such as `sock.makefile("rwb", 0)`."""
        self._world.peers[name] = peer

    def route(self, table: Table, prefix: Prefix | str) -> Action | None:
        """The route that the handler has installed for a prefix."""
        return self._world.effects.routes.get((table.number, ip_network(prefix)))

    def notifications(self, path: Path | str) -> list[Json]:
        """The notifications that the handler has sent at a path."""
        return [value for at, value in self._world.effects.notifications if at == to_path(path)]

    @property
    def logs(self) -> list[tuple[Level, str]]:
        """What the handler has logged."""
        return self._world.logs

    @contextmanager
    def _without_effects(self) -> Iterator[None]:
        self._world.may_write = False
        try:
            yield
        finally:
            self._world.may_write = True

    def _transact(self, edits: Sequence[Edit]) -> None:
        world = self._world
        try:
            for edit in edits:
                self._stage(edit)
            if changes := self._changes():
                self._commit(changes)
            world.before = world.after
        finally:
            world.after = dict(world.before)

    def _stage(self, edit: Edit) -> None:
        world = self._world
        old, new = from_json(world.get("after", edit.path)), from_json(edit.value)
        if edit.operation in ("create", "add") and old is not None:
            raise Error(Tag.DATA_EXISTS, "it exists already", path=edit.path)
        if edit.operation == "delete" and old is None:
            raise Error(Tag.DATA_MISSING, "it does not exist", path=edit.path)
        if edit.operation == "merge":
            new = _merged(old, new)
        elif new is None:
            depth = len(edit.path.steps)
            for at in [at for at in world.after if at.steps[:depth] == edit.path.steps]:
                del world.after[at]
            if old is None:
                return
        holder, names = split(edit.path)
        value = _with(from_json(world.after.get(holder)), names, new)
        assign(world.after, holder, None if value is None else to_json(value))

    def _changes(self) -> list[Change]:
        before, after = self._world.before, self._world.after
        origin = Origin.LOCAL if self._client is None else Origin.EPHEMERAL
        values = (
            (at, from_json(before.get(at)), from_json(after.get(at))) for at in before | after
        )
        return [
            Change(at, old, new, origin, self._client, self._priority)
            for at, old, new in values
            if old != new
        ]

    def _commit(self, changes: list[Change]) -> None:
        world = self._world
        undo, applied = deepcopy(world.effects), []
        try:
            with self._without_effects():
                for change in changes:
                    self.handler.validate(deepcopy(change), View())
            for change in changes:
                self.handler.apply(deepcopy(change), View())
                applied.append(change)
        except Error:
            committed = world.before
            world.before, world.after = world.after, committed
            try:
                for change in reversed(applied):
                    self.handler.apply(replace(change, old=change.new, new=change.old), View())
            finally:
                world.before, world.effects = committed, undo
            self.handler.finish(Outcome.ABORTED)
            raise
        self.handler.finish(Outcome.COMMITTED)


def _merged(old: Json, new: Json) -> Json:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {name: _merged(old.get(name), value) for name, value in new.items()}


def _with(holder: Json, names: Sequence[str], value: Json) -> Json:
    """The holder, with a value set or taken out at the end of the names."""
    if not names:
        return value
    members = dict(holder or {})
    assign(members, names[0], _with(members.get(names[0]), names[1:], value))
    return members
