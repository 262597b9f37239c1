"""The package's behaviour in plain CPython."""

import pathlib
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import unittest
from ipaddress import ip_address, ip_interface

SDK = pathlib.Path(__file__).resolve().parents[2]
sys.path.insert(0, str(SDK / "python"))

from overpane_plugin import (  # noqa: E402
    Change,
    Datastore,
    Edits,
    Error,
    Handler,
    Origin,
    Outcome,
    Path,
    StateRequest,
    Tag,
    View,
    export,
    fib,
    host,
    links,
    net,
    store,
)
from overpane_plugin._driver import Driver  # noqa: E402
from overpane_plugin.testing import Host  # noqa: E402

ITEM = "/m:box/item"


class Recorder(Handler):
    def __init__(self):
        self.changes, self.outcomes, self.woken, self.edits = [], [], [], None

    def validate(self, change, view):
        if change.new == "invalid":
            raise Error.invalid_value("no")
        if change.new == "meddle":
            store.set("key", b"")

    def apply(self, change, view):
        store.set(str(change.path), b"seen")
        if change.new == "broken":
            raise Error.failed("no")
        self.changes.append(change)
        self.sides = view.before().get(change.path), view.get(change.path)

    def finish(self, outcome):
        self.outcomes.append(outcome)

    def invoke(self, call, view):
        failures = yield self.edits
        return {"failed": [[failure.index, failure.error.tag] for failure in failures]}

    def wake(self, timer, view):
        self.woken.append((timer, host.monotonic_time()))

    def state(self, request, view):
        for number in range(int(request.cursor or 0), 4500):
            if request.is_full():
                return request.stop_at(str(number))
            request.put(Path(ITEM, number), {"id": number})


class PathTest(unittest.TestCase):
    def test_keys_belong_to_the_last_name(self):
        path = Path(ITEM, "a/b", 1).child("part", True).child("size")
        self.assertEqual(path.schema, "/m:box/item/part/size")
        self.assertEqual(str(path), "/m:box/item=a/b,1/part=true/size")
        self.assertEqual(path.parent.parent.keys, ("a/b", 1))

    def test_keys_in_the_text_are_refused(self):
        for text in ["", "/", "/m:a//b", "/m:a=1", "/m:a[k='1']"]:
            with self.subTest(text), self.assertRaises(ValueError):
                Path(text)

    def test_a_request_wants_what_overlaps_it(self):
        request = StateRequest(Path(ITEM, 1), None)
        wanted = ["/m:box", ITEM, Path(ITEM, 1).child("size")]
        self.assertTrue(all(map(request.wants, wanted)))
        self.assertFalse(any(map(request.wants, ["/m:other", Path(ITEM, 2)])))


class HostTest(unittest.TestCase):
    def setUp(self):
        self.host = Host(Recorder)
        self.handler = self.host.handler

    def edit(self, edits):
        self.handler.edits = edits
        return self.host.call("/m:run")["failed"]

    def test_a_change_has_its_values_and_its_owner(self):
        self.host.set("/m:a", 1)
        self.host.act_as("scheduler", 10)
        self.host.set("/m:a", 0)
        change = Change(Path("/m:a"), 1, 0, Origin.EPHEMERAL, "scheduler", 10)
        self.assertEqual(self.handler.changes[-1], change)
        self.assertEqual(self.handler.sides, (1, 0))
        self.assertEqual(View().get("/m:a", 7), 0)

    def test_a_leaf_changes_the_entry_that_holds_it(self):
        self.host.set(Path(ITEM, 1), {"id": 1})
        self.host.set(Path(ITEM, 1).child("size/width"), 3)
        change = Change(Path(ITEM, 1), {"id": 1}, {"id": 1, "size": {"width": 3}})
        self.assertEqual(self.handler.changes[-1], change)

    def test_a_removal_takes_the_entries_inside(self):
        self.host.set(Path(ITEM, 1), {"id": 1})
        self.host.remove("/m:box")
        self.assertEqual(self.handler.changes[-1], Change(Path(ITEM, 1), {"id": 1}, None))

    def test_a_refused_change_is_not_applied(self):
        with self.assertRaises(Error):
            self.host.set("/m:a", "invalid")
        self.assertEqual((self.handler.changes, self.host.get("/m:a")), ([], None))

    def test_validation_can_have_no_effect(self):
        with self.assertRaisesRegex(Error, "no effect"):
            self.host.set("/m:a", "meddle")

    def test_a_failure_undoes_the_transaction(self):
        with self.assertRaises(Error):
            self.edit(Edits(Datastore.RUNNING).merge("/m:a", 1).merge("/m:b", "broken"))
        self.assertEqual([(c.old, c.new) for c in self.handler.changes], [(None, 1), (1, None)])
        self.assertEqual(self.handler.outcomes, [Outcome.ABORTED])
        self.assertEqual((store.keys(), self.host.get("/m:a")), ([], None))

    def test_independent_edits_fail_alone(self):
        edits = Edits(Datastore.RUNNING, independent=True).create("/m:a", {"x": 1})
        edits.add("/m:a", {}).delete("/m:b").remove("/m:b").merge("/m:a", {"y": 2})
        self.assertEqual(self.edit(edits), [[1, "data-exists"], [2, "data-missing"]])
        self.assertEqual(self.host.get("/m:a"), {"x": 1, "y": 2})

    def test_only_edits_can_be_yielded(self):
        with self.assertRaisesRegex(TypeError, "must yield Edits"):
            self.edit({"seat": 1})

    def test_entries_go_on_past_a_page(self):
        edits = Edits(Datastore.RUNNING)
        for number in reversed(range(2000)):
            edits.create(Path(ITEM, number), {"id": str(number)})
        self.edit(edits)
        self.assertEqual([int(e["id"]) for e in View().entries(ITEM, "id")], list(range(2000)))

    def test_state_goes_on_past_a_page(self):
        self.assertEqual(self.host.state(Path(ITEM, 4499)), {"id": 4499})
        self.assertIsNone(self.host.state(Path(ITEM, 4500)))

    def test_timers_fall_due_in_order(self):
        for timer, seconds in [(1, 9), (1, 2), (2, 0.5), (3, 1), (4, 6)]:
            host.set_timer(timer, seconds)
        host.cancel_timer(3)
        self.host.advance(5)
        self.assertEqual(self.handler.woken, [(2, 0.5), (1, 2)])

    def test_routes_and_links_are_kept(self):
        table, hops = fib.Table.named("main"), [fib.NextHop(ip_address("192.0.2.1"))]
        table.install("10.0.0.0/8", hops)
        self.assertEqual(self.host.route(table, "10.0.0.0/8"), hops)
        table.remove("10.0.0.0/8")
        self.assertIsNone(self.host.route(table, "10.0.0.0/8"))
        address = ip_interface("192.0.2.2/24")
        links.configure("eth0", links.Settings(mtu=9000, addresses=[address]))
        self.assertEqual(links.all(), [links.Link("eth0", True, 9000, (address,))])

    def test_a_connection_is_a_binary_file(self):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.host.connect("daemon", theirs.makefile("rwb", 0))
            ours.sendall(b"pong\nmore")
            with net.Connection.open("daemon") as connection:
                connection.write(b"ping")
                self.assertEqual((ours.recv(9), connection.readline()), (b"ping", b"pong\n"))
            self.assertRaises(ValueError, connection.read, 1)


class HandlerTest(unittest.TestCase):
    def test_operations_are_unsupported_by_default(self):
        with self.assertRaises(Error) as refusal:
            Host(Handler).call("/m:run")
        self.assertEqual(refusal.exception.tag, Tag.OPERATION_NOT_SUPPORTED)

    def test_a_migration_gives_data_only_if_it_changed(self):
        class Migrator(Handler):
            def migrate(self, revisions, data):
                if revisions["m"] == "2020-01-01":
                    data["m:a"] = bool(data["m:a"])

        migrate = Driver(Migrator()).migrate
        self.assertEqual(migrate({"m": "2020-01-01"}, '{"m:a": 1}'), '{"m:a":true}')
        self.assertIsNone(migrate({"m": None}, '{"m:a": 1}'))

    def test_export_takes_a_class(self):
        self.assertRaises(TypeError, export, Handler())

    def test_the_tags_are_those_of_the_wit(self):
        wit = (SDK.parent / "wit/1.0.0/plugin.wit").read_text()
        names = re.findall(r"[a-z-]+", re.search(r"enum tag \{(.*?)\}", wit, re.DOTALL)[1])
        self.assertEqual(list(Tag), names)
        self.assertEqual([tag.name for tag in Tag], [n.upper().replace("-", "_") for n in names])


class ProjectTest(unittest.TestCase):
    def assert_tests_pass(self, folder):
        command = [sys.executable, "-B", "-m", "unittest"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        self.assertRegex(run.stderr, r"Ran [1-9].*\n\nOK")

    def test_the_example_passes_its_tests(self):
        self.assert_tests_pass(SDK.parent / "examples/python-greeter")

    def test_the_template_passes_even_if_the_module_is_named_like_an_import(self):
        with tempfile.TemporaryDirectory() as name:
            folder = pathlib.Path(name)
            package = "python/overpane_plugin"
            shutil.copytree(SDK / package, folder / ".overpane" / package)
            for file in (SDK / "templates/python").glob("*.py"):
                text = file.read_text().replace("__MODULE__", "host").replace("__TYPE__", "Host")
                (folder / file.name).write_text(text)
            self.assert_tests_pass(folder)
