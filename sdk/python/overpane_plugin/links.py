"""Network links. The manifest must ask for `read-links`, or to configure them for `links`.

Writes are part of the transaction.
"""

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
    foreign: Sequence[IPv4Interface | IPv6Interface] = ()
    """Those of the addresses that the agent did not add."""
    running: bool = True
    index: int = 0
    kind: str = "ethernet"
    hardware_address: bytes = b""


@dataclass(frozen=True)
class Counts:
    """Traffic in one direction."""

    bytes: int
    packets: int
    errors: int
    drops: int


@dataclass(frozen=True)
class Counters:
    """A link's traffic. `multicast` counts received packets."""

    received: Counts
    multicast: int
    sent: Counts


@dataclass(frozen=True)
class Settings:
    """What a plugin wants of a link. What it leaves out stays as the system has it."""

    up: bool | None = None
    mtu: int | None = None
    addresses: Sequence[IPv4Interface | IPv6Interface] = ()


def all() -> list[Link]:
    """Every link."""
    return imports().links()


def counters(name: str) -> Counters | None:
    """A link's traffic up to now, if it exists."""
    return imports().counters(name)


def configure(name: str, settings: Settings) -> None:
    """Replaces the plugin's settings for a link."""
    imports().set_link(name, settings)


def release(name: str) -> None:
    """Takes the plugin's settings for a link back."""
    imports().set_link(name, None)
