"""Run with `python3 -m unittest`."""

import pathlib
import sys
import unittest

sys.path.insert(0, str(pathlib.Path(__file__).parent / ".overpane" / "python"))

from overpane_plugin.testing import Host
from plugin import __TYPE__Plugin as Plugin

# The test host has no schema, so any path will do. Use one of the module's.
NODE = "/__MODULE__:example"


class PluginTest(unittest.TestCase):
    def test_changes_are_logged(self) -> None:
        host = Host(Plugin)
        host.set(NODE, 1)
        host.remove(NODE)
        self.assertEqual(host.logs, [("info", f"set {NODE}"), ("info", f"removed {NODE}")])
