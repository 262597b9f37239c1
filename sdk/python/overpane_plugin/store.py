"""A small durable map. The manifest must ask for `store`. Writes are part of the transaction."""

from ._imports import imports


def get(key: str) -> bytes | None:
    """The value of a key."""
    return imports().store_get(key)


def set(key: str, value: bytes) -> None:
    """Sets the value of a key."""
    imports().store_set(key, memoryview(value).tobytes())


def remove(key: str) -> None:
    """Deletes a key."""
    imports().store_set(key, None)


def keys() -> list[str]:
    """Every key, in order."""
    return imports().store_keys()
