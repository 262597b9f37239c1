"""The pane of learned values. The manifest must ask for `learn`."""

from collections.abc import Mapping

from ._imports import imports
from .model import Json, Path, to_json


def publish(nodes: Mapping[Path, Json]) -> None:
    """Makes this configuration all that the plugin has learned. It comes back as changes."""
    imports().learn([(path, to_json(value)) for path, value in nodes.items()])
