"""Forwarding tables. The manifest must ask for `fib-tables`.

Writes are part of the transaction, and only their net effect reaches the table. After a reload the
agent keeps the routes that the new instance sets again, and removes the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from typing import Literal, TypeAlias

from ._imports import imports

Prefix: TypeAlias = IPv4Network | IPv6Network


@dataclass(frozen=True)
class NextHop:
    """Where to send packets. `weight` is its share among a route's next hops, up to 255."""

    gateway: IPv4Address | IPv6Address | None = None
    link: str | None = None
    weight: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.weight <= 255:
            raise ValueError(f"{self.weight} is not a weight; use a number from 0 to 255")


Action: TypeAlias = Sequence[NextHop] | Literal["discard", "reject", "receive"]
"""A route forwards packets, drops them silently, drops them and says so, or delivers them here."""


@dataclass(frozen=True)
class Table:
    """A table, by its number."""

    number: int

    @classmethod
    def named(cls, name: str) -> Table | None:
        """The granted table that the operator gave this name. `main` is table 254."""
        number = imports().table(name)
        return None if number is None else cls(number)

    def install(self, prefix: Prefix | str, action: Action) -> None:
        """Installs or replaces the plugin's route to a prefix."""
        imports().set_route(self.number, ip_network(prefix), action)

    def remove(self, prefix: Prefix | str) -> None:
        """Removes the plugin's route to a prefix, if it has one."""
        imports().set_route(self.number, ip_network(prefix), None)


@dataclass(frozen=True)
class Refusal:
    """A route that the data plane would not take or has lost, and its reason."""

    table: Table
    prefix: Prefix
    reason: str


def is_simulated() -> bool:
    """Whether the tables forward no packets, so that any gateway will do."""
    return imports().is_simulated()
