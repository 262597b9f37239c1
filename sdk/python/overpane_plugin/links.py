"""Network links. The manifest must ask for `links`. Writes are part of the transaction."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface

from ._imports import imports


@dataclass(frozen=True)
class Link:
    """A link as it is."""

    name: str
    up: bool
    mtu: int
    addresses: Sequence[IPv4Interface | IPv6Interface]


@dataclass(frozen=True)
class Settings:
    """What a plugin wants of a link. What it leaves out stays as the system has it."""

    up: bool | None = None
    mtu: int | None = None
    addresses: Sequence[IPv4Interface | IPv6Interface] = ()


def all() -> list[Link]:
    """Every link."""
    return imports().links()


def configure(name: str, settings: Settings) -> None:
    """Replaces the plugin's settings for a link."""
    imports().set_link(name, settings)


def release(name: str) -> None:
    """Takes the plugin's settings for a link back."""
    imports().set_link(name, None)
