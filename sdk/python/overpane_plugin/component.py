"""The module that componentize-py is given. It joins the project's `plugin` to the WIT.

It is imported once, at build time, and the interpreter's memory becomes the component. `wit_world`
is generated then, so nothing else may import this module.
"""

import functools
import importlib
import os
import traceback
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_interface
from typing import Any, ParamSpec, TypeVar

from componentize_py_types import Err, Ok
from wit_world.exports import handler as wire
from wit_world.imports import fib, host, ip, learned, links, net, store, types

from . import _imports
from ._driver import Driver
from .error import Error, Tag
from .fib import Action, NextHop, Prefix, Refusal, Table
from .handler import Change, Origin, Outcome, exported
from .host import Level
from .links import Counters, Counts, Link, Settings
from .model import Key, Path, Step, from_json, key_text
from .operation import Edit, EditFailure, Edits
from .state import StateRequest
from .view import View

_P = ParamSpec("_P")
_T = TypeVar("_T")

_TRACEBACK_FRAMES = 20
_ACTIONS = {
    "discard": fib.Action_Discard,
    "reject": fib.Action_Reject,
    "receive": fib.Action_Receive,
}
_OPERATIONS = {
    "create": wire.Operation_Create,
    "add": wire.Operation_Add,
    "merge": wire.Operation_Merge,
    "replace": wire.Operation_Replace,
    "delete": wire.Operation_Delete,
    "remove": wire.Operation_Remove,
}


def _lift_keys(keys: Iterable[Any]) -> tuple[Key, ...]:
    return tuple(key.value for key in keys)


def _lower_keys(keys: Iterable[Key]) -> list[Any]:
    # The agent reads a key by its type in the schema, so text serves for every kind.
    return [types.Key_Text(key_text(key)) for key in keys]


def _lift_path(steps: Iterable[Any]) -> Path:
    return Path.of(Step(step.name, _lift_keys(step.keys)) for step in steps)


def _lower_path(path: Path) -> list[Any]:
    return [types.Step(name, _lower_keys(keys)) for name, keys in path.steps]


def _lift_error(error: Any) -> Error:
    path = None if error.path is None else _lift_path(error.path)
    return Error(Tag[error.tag.name], error.message, path=path, app_tag=error.app_tag)


def _lower_error(error: Error) -> Any:
    path = None if error.path is None else _lower_path(error.path)
    return types.Error(types.Tag[error.tag.name], error.app_tag, path, error.message)


def _lift_interface(prefix: Any) -> IPv4Interface | IPv6Interface:
    bits = prefix.address.value
    if isinstance(prefix.address, ip.Address_V4):
        return IPv4Interface((bits, prefix.length))
    return IPv6Interface((bits[0] << 64 | bits[1], prefix.length))


def _lower_address(address: IPv4Address | IPv6Address) -> Any:
    bits = int(address)
    return ip.Address_V4(bits) if address.version == 4 else ip.Address_V6(divmod(bits, 1 << 64))


def _lower_hop(hop: NextHop) -> Any:
    gateway = None if hop.gateway is None else _lower_address(hop.gateway)
    return fib.NextHop(gateway, hop.link, hop.weight)


def _lower_action(action: Action) -> Any:
    if isinstance(action, str):
        return _ACTIONS[action]()
    return fib.Action_Forward([_lower_hop(hop) for hop in action])


def _lower_settings(settings: Settings) -> Any:
    addresses = [
        ip.Prefix(_lower_address(address.ip), address.network.prefixlen)
        for address in map(ip_interface, settings.addresses)
    ]
    return links.Settings(settings.up, settings.mtu, addresses)


def _lift_changes(batch: Any) -> Iterable[Change]:
    parent = _lift_path(batch.parent).steps
    for change in batch.changes:
        place = change.position
        yield Change(
            Path.of((*parent, Step(batch.node, _lift_keys(change.keys)))),
            from_json(change.before),
            from_json(change.after),
            Origin[change.origin.name],
            change.owner,
            change.priority,
            None if place is None else _lift_keys(getattr(place, "value", ())),
        )


def _lower_edit(edit: Edit) -> Any:
    operation = _OPERATIONS[edit.operation]
    return wire.Edit(
        _lower_path(edit.path), operation() if edit.value is None else operation(edit.value)
    )


def _lower_progress(progress: Edits | str) -> Any:
    if isinstance(progress, str):
        return wire.Progress_Done(progress)
    edits = [_lower_edit(edit) for edit in progress._edits]
    datastore = wire.Datastore[progress.datastore.name]
    return wire.Progress_Edit(wire.Edits(datastore, progress.independent, [], edits))


def _ask(function: Callable[..., _T], *arguments: object) -> _T:
    """Calls an import that can refuse."""
    try:
        return function(*arguments)
    except Err as refusal:
        raise _lift_error(refusal.value) from None


class _Stream:
    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def read(self, most: int) -> bytes:
        return _ask(self._connection.read, most)

    def write(self, data: bytes) -> None:
        _ask(self._connection.write, data)

    def close(self) -> None:
        self._connection.__exit__(None, None, None)


class _Agent:
    def log(self, level: Level, message: str) -> None:
        host.log(host.Level[level.upper()], message)

    def wall_time(self) -> int:
        return int(host.wall_time())

    def monotonic_time(self) -> int:
        return int(host.monotonic_time())

    def set_timer(self, timer: int, milliseconds: int | None) -> None:
        if milliseconds is None:
            _ask(host.cancel_timer, timer)
        else:
            _ask(host.set_timer, timer, milliseconds)

    def get(self, side: _imports.Side, path: Path) -> str | None:
        return _ask(host.get, host.Side[side.upper()], _lower_path(path))

    def entries(
        self, side: _imports.Side, path: Path, after: tuple[Key, ...] | None, limit: int
    ) -> list[str]:
        keys = None if after is None else _lower_keys(after)
        return _ask(host.entries, host.Side[side.upper()], _lower_path(path), keys, limit)

    def notify(self, path: Path, value: str) -> None:
        _ask(host.notify, _lower_path(path), value)

    def store_get(self, key: str) -> bytes | None:
        return _ask(store.get, key)

    def store_set(self, key: str, value: bytes | None) -> None:
        _ask(store.set, key, value)

    def store_keys(self) -> list[str]:
        return _ask(store.keys)

    def learn(self, nodes: list[tuple[Path, str]]) -> None:
        _ask(learned.set, [(_lower_path(path), value) for path, value in nodes])

    def table(self, name: str) -> int | None:
        return _ask(fib.table, name)

    def set_route(self, table: int, prefix: Prefix, action: Action | None) -> None:
        lowered = ip.Prefix(_lower_address(prefix.network_address), prefix.prefixlen)
        _ask(fib.set, table, lowered, None if action is None else _lower_action(action))

    def is_simulated(self) -> bool:
        return fib.simulated()

    def counters(self, name: str) -> Counters | None:
        found = _ask(links.count, name)
        return found and Counters(
            Counts(**vars(found.received)), found.multicast, Counts(**vars(found.sent))
        )

    def links(self) -> list[Link]:
        return [
            Link(
                link.name,
                link.up,
                link.mtu,
                tuple(map(_lift_interface, link.addresses)),
                tuple(map(_lift_interface, link.foreign)),
                link.running,
                link.index,
                link.kind.name.lower(),
                link.hardware_address,
            )
            for link in _ask(links.all)
        ]

    def set_link(self, name: str, settings: Settings | None) -> None:
        _ask(links.set, name, None if settings is None else _lower_settings(settings))

    def connect(self, name: str) -> _Stream:
        return _Stream(_ask(net.Connection.open, name))


def _traps(method: Callable[_P, _T]) -> Callable[_P, _T]:
    """After an unexpected exception the handler's state is unknown, so the instance must end."""

    @functools.wraps(method)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        try:
            return method(*arguments, **keywords)
        except Err:
            raise
        except BaseException:
            for line in traceback.format_exc(-_TRACEBACK_FRAMES).splitlines():
                host.log(host.Level.ERROR, line)
            os.abort()

    return call


def _answer(function: Callable[..., _T], *arguments: object) -> _T:
    """Calls a method that can refuse."""
    try:
        return function(*arguments)
    except Error as error:
        raise Err(_lower_error(error)) from None


importlib.import_module("plugin")
_HANDLER = exported()


@functools.cache
def _driver() -> Driver:
    """The handler is made in the first call, because at build time there is no agent."""
    _imports.install(_Agent())
    return Driver(_HANDLER())


class Handler:
    """The exported interface, which componentize-py finds by this name."""

    @_traps
    def validate(self, batch: Any) -> list[Any]:
        handler, view, failures = _driver().handler, View(), []
        for index, change in enumerate(_lift_changes(batch)):
            try:
                handler.validate(change, view)
            except Error as error:
                failures.append(wire.Failure(index, _lower_error(error)))
        return failures

    @_traps
    def apply(self, batch: Any) -> None:
        handler, view = _driver().handler, View()
        for index, change in enumerate(_lift_changes(batch)):
            try:
                handler.apply(change, view)
            except Error as error:
                raise Err(wire.Failure(index, _lower_error(error))) from None

    def validate_then_apply(self, batch: Any) -> Any:
        if failures := self.validate(batch):
            raise Err(failures)
        try:
            self.apply(batch)
        except Err as failure:
            return Err(failure.value)
        return Ok(None)

    @_traps
    def finish(self, outcome: Any) -> None:
        _driver().handler.finish(Outcome[outcome.name])

    @_traps
    def activate(self) -> None:
        _answer(_driver().handler.activate, View())

    @_traps
    def state(self, path: list[Any], cursor: str | None) -> Any:
        request = StateRequest(_lift_path(path), cursor)
        _answer(_driver().handler.state, request, View())
        fragments = [wire.Fragment(_lower_path(at), value) for at, value in request._fragments]
        return wire.Page(fragments, request._next)

    @_traps
    def invoke(self, path: list[Any], arguments: str, client: str) -> Any:
        return _lower_progress(_answer(_driver().invoke, _lift_path(path), arguments, client))

    @_traps
    def resume(self, failures: list[Any]) -> Any:
        lifted = [EditFailure(failure.index, _lift_error(failure.error)) for failure in failures]
        return _lower_progress(_answer(_driver().resume, lifted))

    @_traps
    def wake(self, timer: int) -> None:
        handler = _driver().handler
        try:
            handler.wake(timer, View())
        except Error as error:
            host.log(host.Level.WARN, f"timer {timer}: {error}")

    @_traps
    def links_changed(self) -> None:
        _answer(_driver().handler.links_changed, View())

    @_traps
    def routes_settled(self, refused: list[Any]) -> None:
        lifted = [
            Refusal(Table(one.table), _lift_interface(one.prefix).network, one.reason)
            for one in refused
        ]
        _answer(_driver().handler.routes_settled, lifted, View())

    @_traps
    def migrate(self, revisions: list[Any], data: str) -> str | None:
        dates = {revision.module: revision.date for revision in revisions}
        return _answer(_driver().migrate, dates, data)
