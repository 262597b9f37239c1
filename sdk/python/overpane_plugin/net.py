"""Streams to the sockets that the operator granted. The manifest names them in `connections`."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Protocol

from ._imports import imports

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


class Stream(Protocol):
    """What carries a connection's bytes."""

    def read(self, most: int, /) -> bytes: ...
    def write(self, data: bytes, /) -> object: ...
    def close(self) -> None: ...


class Connection(io.RawIOBase):
    """An unbuffered binary file over a Unix socket or TCP, whose failures are `Error`s.

    Time spent waiting on it counts toward the deadline, and the agent cannot undo what was sent.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    @classmethod
    def open(cls, name: str) -> Connection:
        """Connects. It fails before `Handler.activate`, and in `validate` and `migrate`."""
        return cls(imports().connect(name))

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer, /) -> int:
        space = memoryview(buffer).cast("B")
        data = self._while_open().read(len(space))
        space[: len(data)] = data
        return len(data)

    def write(self, buffer: ReadableBuffer, /) -> int:
        data = memoryview(buffer).tobytes()
        self._while_open().write(data)
        return len(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._stream.close()

    def _while_open(self) -> Stream:
        if self.closed:
            raise ValueError("the connection is closed")
        return self._stream
