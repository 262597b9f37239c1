"""The calls into a handler that the agent and the test host share."""

from collections.abc import Generator

from .error import Error
from .handler import Handler
from .model import Path, from_json, to_json
from .operation import Call, EditFailure, Edits, Output, Reply
from .view import View


class Driver:
    """A handler, and the operation that it is in the middle of."""

    def __init__(self, handler: Handler) -> None:
        self.handler = handler
        self._waiting: Reply | None = None

    def invoke(self, path: Path, arguments: str, client: str) -> Edits | str:
        """Gives edits to make before `resume`, or else the output."""
        # The agent does not resume an operation whose edits have failed it.
        self._waiting = None
        reply = self.handler.invoke(Call(path, from_json(arguments), client), View())
        return self._advance(reply, None) if isinstance(reply, Generator) else _output(reply)

    def resume(self, failures: list[EditFailure]) -> Edits | str:
        reply, self._waiting = self._waiting, None
        if reply is None:
            raise Error.failed("no operation is waiting")
        return self._advance(reply, failures)

    def _advance(self, reply: Reply, failures: list[EditFailure] | None) -> Edits | str:
        try:
            edits = next(reply) if failures is None else reply.send(failures)
        except StopIteration as end:
            return _output(end.value)
        if not isinstance(edits, Edits):
            raise TypeError(f"invoke must yield Edits, not {edits!r}; return the output")
        self._waiting = reply
        return edits

    def migrate(self, revisions: dict[str, str | None], text: str) -> str | None:
        """Gives None if the handler changed nothing."""
        data = from_json(text)
        original = to_json(data)
        self.handler.migrate(revisions, data)
        migrated = to_json(data)
        return None if migrated == original else migrated


def _output(output: Output) -> str:
    if not isinstance(output, dict | None):
        raise TypeError(f"invoke must return a dict or None, not {output!r}; yield any Edits")
    return to_json(output or {})
