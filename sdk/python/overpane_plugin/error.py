"""Refusals."""

from __future__ import annotations

from enum import StrEnum

from .model import Path, to_path


class Tag(StrEnum):
    """The error tags of RFC 6241 that make sense for a handler."""

    INVALID_VALUE = "invalid-value"
    MISSING_ELEMENT = "missing-element"
    BAD_ELEMENT = "bad-element"
    DATA_EXISTS = "data-exists"
    DATA_MISSING = "data-missing"
    IN_USE = "in-use"
    TOO_BIG = "too-big"
    ACCESS_DENIED = "access-denied"
    RESOURCE_DENIED = "resource-denied"
    OPERATION_NOT_SUPPORTED = "operation-not-supported"
    OPERATION_FAILED = "operation-failed"


class Error(Exception):
    """A refusal, which the client receives as a NETCONF or RESTCONF error.

    `path` names the node at fault, where that is not the change being handled. Programs tell
    errors apart by `app_tag`. Any other exception is a crash.
    """

    def __init__(
        self, tag: Tag, message: str, *, path: Path | str | None = None, app_tag: str | None = None
    ) -> None:
        super().__init__(message)
        self.tag = Tag(tag)
        self.message = str(message)
        self.path = None if path is None else to_path(path)
        self.app_tag = app_tag

    @classmethod
    def invalid_value(
        cls, message: str, *, path: Path | str | None = None, app_tag: str | None = None
    ) -> Error:
        """The value is not acceptable."""
        return cls(Tag.INVALID_VALUE, message, path=path, app_tag=app_tag)

    @classmethod
    def not_supported(
        cls, message: str, *, path: Path | str | None = None, app_tag: str | None = None
    ) -> Error:
        """The model allows it, and this plugin cannot do it."""
        return cls(Tag.OPERATION_NOT_SUPPORTED, message, path=path, app_tag=app_tag)

    @classmethod
    def failed(
        cls, message: str, *, path: Path | str | None = None, app_tag: str | None = None
    ) -> Error:
        """The request was sound, and carrying it out failed."""
        return cls(Tag.OPERATION_FAILED, message, path=path, app_tag=app_tag)
