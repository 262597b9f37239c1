"""Run with `python3 -m unittest`."""

import pathlib
import sys
import unittest

sys.path.insert(0, str(pathlib.Path(__file__).parent / "../../sdk/python"))

from overpane_plugin import Error, Path, Tag
from overpane_plugin.testing import Host
from plugin import GREETING, GUEST, Greeter


class GreeterTest(unittest.TestCase):
    def setUp(self) -> None:
        self.host = Host(Greeter)

    def check_in(self, name: str) -> int:
        return int(self.host.call("/greeter:check-in", {"name": name})["seat"])

    def test_a_greeting_must_name_the_guest(self) -> None:
        with self.assertRaisesRegex(Error, "must contain"):
            self.host.set(GREETING, "Next!")

    def test_an_arrival_is_greeted(self) -> None:
        self.host.set(GREETING, "Welcome, $name.")
        self.check_in("first")
        self.assertEqual(
            self.host.notifications("/greeter:greeted"), [{"message": "Welcome, first."}]
        )

    def test_a_freed_seat_is_given_again(self) -> None:
        self.assertEqual([self.check_in("first"), self.check_in("second")], [1, 2])
        self.host.remove(Path(GUEST, "first"))
        self.assertEqual(self.host.state("/greeter:seats-taken"), 1)
        self.assertEqual(self.check_in("third"), 1)

    def test_a_guest_checks_in_once(self) -> None:
        self.check_in("first")
        with self.assertRaises(Error) as refusal:
            self.check_in("first")
        self.assertEqual(refusal.exception.tag, Tag.DATA_EXISTS)
