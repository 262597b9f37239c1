"""What every plugin may use: the log, clocks, timers and notifications."""

from typing import Literal, TypeAlias

from ._imports import imports
from .model import Json, Path, to_json, to_path

Level: TypeAlias = Literal["error", "warn", "info", "debug"]

_MAX_U32 = 2**32 - 1


def log(level: Level, message: str) -> None:
    """Writes to the agent's log. Lines beyond the plugin's rate are dropped."""
    imports().log(level, str(message))


def wall_time() -> float:
    """Seconds since 1970, in UTC."""
    return imports().wall_time() / 1e9


def monotonic_time() -> float:
    """Seconds on a clock that never goes back."""
    return imports().monotonic_time() / 1e9


def set_timer(timer: int, seconds: float) -> None:
    """Has `Handler.wake` called once, within 49 days. It replaces a timer of the same number."""
    imports().set_timer(_checked(timer), round(min(max(seconds * 1000, 1), _MAX_U32)))


def cancel_timer(timer: int) -> None:
    """Stops a timer."""
    imports().set_timer(_checked(timer), None)


def notify(path: Path | str, value: Json = None) -> None:
    """Sends the notification that ends the path. In a transaction it waits for the commit."""
    imports().notify(to_path(path), to_json({} if value is None else value))


def _checked(timer: int) -> int:
    if not 0 <= timer <= _MAX_U32:
        raise ValueError(f"{timer} is not a timer; use a number from 0 to {_MAX_U32}")
    return timer
