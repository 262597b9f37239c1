import random
import threading
from urllib.parse import unquote

import pytest
from harness import (
    EFFECTIVE,
    EPHEMERAL,
    RUNNING,
    TEMP,
    eventually,
    notified,
    pushed,
    routes,
    rpc,
    shop,
)

SN = "ietf-subscribed-notifications"
SHOP = "workshop:workshop"
KEYS = {"tool": "name", "job": "id", "network": "prefix"}
DATASTORES = ["ietf-datastores:running", "overpane-i2rs:ephemeral", "overpane-i2rs:effective"]


class Mirror:
    """A copy of a datastore that knows only what updates say."""

    def __init__(self, events):
        self.events, self.tree, self.operations = events, {}, set()

    def take(self):
        name, update = self.events.next()
        if name == "push-update":
            self.tree = update["datastore-contents"]
        for edit in (
            update["datastore-changes"]["yang-patch"]["edit"]
            if name == "push-change-update"
            else []
        ):
            self.operations.add(edit["operation"])
            self.apply(edit)

    @staticmethod
    def index(parent, step):
        name, _, key = step.partition("=")
        keys = [str(one[KEYS[name]] if name in KEYS else one) for one in parent.get(name, [])]
        return keys.index(unquote(key)) if unquote(key) in keys else None

    def apply(self, edit):
        *steps, last = edit["target"].split("/")[1:]
        parent, name = self.tree, last.split("=")[0]
        for step in steps:
            at = self.index(parent, step) if "=" in step else None
            parent = parent.get(step, {}) if at is None else parent[step.split("=")[0]][at]
        (value,) = edit.get("value", {"": None}).values()
        if "=" not in last:
            return parent.pop(name, None) if value is None else parent.update({name: value})
        at, entries = self.index(parent, last), parent.setdefault(name, [])
        old = None if at is None else entries.pop(at)
        if "where" in edit:
            at = self.index(parent, edit["point"].split("/")[-1]) + 1 if "point" in edit else 0
        if edit["operation"] != "delete":
            entries.insert(len(entries) if at is None else at, value[0] if value else old)
        if name == "tool":
            entries.sort(key=lambda tool: tool["name"])
        if not entries:
            del parent[name]


def meddle(client, datastore, seed):
    pick, base = random.Random(seed).choice, f"{datastore}/{SHOP}"
    for _ in range(150):
        name, number = pick(["a", "b/c", "d e"]), pick([1, 2, 3, 4])
        place = pick(["first", "last", f"after&point=/{SHOP}/job={pick([1, 2, 3])}"])
        method, url, body = pick(
            [
                (
                    "PATCH",
                    datastore,
                    {SHOP: {"tools": {"tool": [{"name": name, "site": {"bay": number}}]}}},
                ),
                (
                    "PATCH",
                    datastore,
                    {SHOP: {"settings": {pick(["mains", "diesel", "hours"]): number}}},
                ),
                ("PUT", f"{base}/job={number}?insert={place}", {"job": [{"id": number}]}),
                (
                    "PUT",
                    f"{base}/step=s{number}?insert={pick(['first', 'last'])}",
                    {"step": [f"s{number}"]},
                ),
                (
                    "DELETE",
                    f"{base}/"
                    + pick(
                        [
                            "tools",
                            "tools/tool=a",
                            "tools/tool=a/site",
                            f"job={number}",
                            f"step=s{number}",
                            "settings",
                        ]
                    ),
                    None,
                ),
            ]
        )
        assert client.send(method, url, body).status < 500


def test_a_mirror_of_on_change_updates_equals_the_datastore(agent):
    agent.admin.merge(RUNNING, {"overpane-agent:notifications": {"min-period": 1}}).expect()
    terms = {"datastore_xpath_filter": f"/{SHOP} | /workshop:sign"}
    mirrors = {
        (name, dampening): Mirror(
            agent.admin.establish(
                datastore=name, on_change={"dampening-period": dampening}, **terms
            )[1]
        )
        for name in DATASTORES
        for dampening in (0, 7)
    }
    writers = [("admin", RUNNING), ("low", EPHEMERAL), ("high", EPHEMERAL)]
    threads = [
        threading.Thread(target=meddle, args=(agent.restconf(name), datastore, seed))
        for seed, (name, datastore) in enumerate(writers)
    ]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    for datastore in (RUNNING, EPHEMERAL):
        agent.admin.merge(datastore, {"workshop:sign": "done"}).expect()
    for (name, _), mirror in mirrors.items():
        while "workshop:sign" not in mirror.tree:
            mirror.take()
        assert mirror.tree.get(SHOP) == agent.admin.read(f"ds/{name}/{SHOP}"), name
    assert set().union(*(mirror.operations for mirror in mirrors.values())) == {
        "create",
        "delete",
        "replace",
        "insert",
        "move",
    }


@pytest.mark.parametrize(
    "name",
    [
        *DATASTORES,
        "ietf-datastores:candidate",
        "ietf-datastores:intended",
        "ietf-datastores:operational",
    ],
)
def test_periodic_updates_of_each_datastore_hold_what_the_receiver_may_read(agent, name):
    for datastore in (RUNNING, EPHEMERAL):
        agent.admin.shop(datastore, settings={"code": "4711", "motto": "m"}).expect()
    filter = {SHOP: {"settings": {"code": [None], "motto": [None]}}}
    _, events = agent.restconf("low").establish(
        datastore=name, datastore_subtree_filter=filter, periodic={"period": 10}
    )
    for _ in range(2):
        assert events.until("push-update")["datastore-contents"] == {
            SHOP: {"settings": {"motto": "m"}}
        }


def test_a_filter_that_gives_no_node_set_selects_nothing(agent):
    _, events = agent.admin.establish(
        datastore=DATASTORES[0], datastore_xpath_filter="1 = 1", periodic={"period": 10}
    )
    assert not events.until("push-update").get("datastore-contents")


def edits(events):
    return [
        (edit["operation"], edit["target"])
        for edit in events.until("push-change-update")["datastore-changes"]["yang-patch"]["edit"]
    ]


def test_dampening_shows_changes_that_cancel_out_and_resync_sends_everything(agent):
    admin = agent.admin
    number, events = admin.establish(
        datastore=DATASTORES[1], on_change={"dampening-period": 200, "sync-on-start": False}
    )
    admin.merge(EPHEMERAL, {TEMP: 60}).expect()
    assert events.next()[1]["datastore-changes"]["yang-patch"]["patch-id"] == "0"
    admin.merge(EPHEMERAL, {TEMP: 61, "workshop:sign": "brief"}).expect()
    admin.send("PUT", EPHEMERAL, {TEMP: 60}).expect()
    assert sorted(edits(events)) == [("delete", "/workshop:sign"), ("replace", f"/{TEMP}")]
    admin.call("ietf-yang-push:resync-subscription", {"id": number}).expect(200)
    assert events.next() == ("push-update", {"id": number, "datastore-contents": {TEMP: 60}})
    admin.call(
        f"{SN}:modify-subscription",
        pushed(
            {
                "id": number,
                "datastore": DATASTORES[1],
                "on-change": {},
                "datastore-xpath-filter": "/workshop:sign",
            }
        ),
    ).expect(200)
    assert events.next()[1]["ietf-yang-push:on-change"]["sync-on-start"] is False
    assert edits(events) == [("delete", f"/{TEMP}")]


def test_on_change_follows_state_exclusions_and_lost_rights(agent):
    low, on_change = agent.restconf("low"), {"excluded-change": ["create"]}
    _, state = low.establish(
        datastore="ietf-datastores:operational",
        datastore_xpath_filter="/thermostat:actual-temp",
        on_change={},
    )
    _, events = low.establish(
        datastore=DATASTORES[2], datastore_xpath_filter=f"/{TEMP}", on_change=on_change
    )
    state.until("push-update"), events.until("push-update")
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    assert edits(state) == [("replace", "/thermostat:actual-temp")]
    agent.admin.merge(RUNNING, {"ietf-netconf-acm:nacm": {"read-default": "deny"}}).expect()
    assert edits(events) == [("delete", f"/{TEMP}")]


def test_push_over_netconf(agent):
    session = agent.netconf()
    push = 'xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-push"'
    terms = f"""<datastore {push} xmlns:i="urn:overpane:i2rs">i:effective</datastore><on-change {push}/>
        <datastore-subtree-filter {push}>{shop("<step/>")}</datastore-subtree-filter>"""
    agent.admin.shop(RUNNING, step=["a"]).expect()
    rpc(
        session,
        f'<establish-subscription xmlns="urn:ietf:params:xml:ns:yang:{SN}">{terms}</establish-subscription>',
    )
    assert "datastore-contents(workshop(step=a))" in notified(session)
    agent.admin.shop(EPHEMERAL, step=["<b>"]).expect()
    assert f"operation=insert target=/{SHOP}/step=%3Cb%3E where=first value(step=<b>)" in notified(
        session
    )


def test_terms_that_cannot_be_met_are_refused_by_name(agent):
    def establish(**terms):
        return agent.admin.call(
            f"{SN}:establish-subscription", pushed({"datastore": DATASTORES[0]} | terms)
        )

    establish(periodic={"period": 1}).error(400, "ietf-yang-push:period-unsupported")
    establish(datastore="ietf-datastores:startup", periodic={"period": 100}).error(
        400, "ietf-yang-push:datastore-not-subscribable"
    )
    establish().error(400, "invalid-value")
    establish(**{"on-change": {}, "datastore-xpath-filter": "/a[["}).error(
        400, f"{SN}:filter-unsupported"
    )
    agent.admin.merge(
        RUNNING, {"overpane-agent:notifications": {"max-subscriptions": 1, "max-update-size": 1}}
    ).expect()
    _, events = agent.admin.establish(
        datastore=DATASTORES[0], on_change={}, datastore_xpath_filter="/*"
    )
    establish(periodic={"period": 100}).error(409, f"{SN}:insufficient-resources")
    assert events.next()[1]["reason"] == "ietf-yang-push:sync-too-big"
    agent.admin.send("DELETE", "data/overpane-agent:notifications").expect()
    assert [events.next()[0] for _ in range(2)] == ["subscription-resumed", "push-update"]


def test_a_reader_that_stops_is_suspended_and_told_and_writes_go_on(agent):
    agent.admin.merge(EPHEMERAL, routes(range(5000))).expect()
    number, events = agent.admin.establish(datastore=DATASTORES[1], periodic={"period": 10})
    state = f"data/{SN}:subscriptions/subscription={number}/receivers/receiver=admin/state"
    eventually(lambda: agent.admin.read(state) == "suspended")
    agent.admin.merge(EPHEMERAL, {TEMP: 60}).expect()
    assert agent.admin.read(f"{EFFECTIVE}/{TEMP}") == 60
    assert events.until("subscription-suspended")["reason"] == f"{SN}:unsupportable-volume"
    assert events.next()[0] == "subscription-resumed"
    assert events.next()[1]["datastore-contents"][TEMP] == 60


def test_churn_says_what_was_created_again_and_deletes_nothing_that_exists(agent):
    admin, tool = agent.admin, f"{RUNNING}/{SHOP}/tools/tool=new"
    number, events = admin.establish(
        datastore=DATASTORES[0],
        datastore_xpath_filter=f"/{TEMP} | /{SHOP}/tools/tool[kind='rare']",
        on_change={"dampening-period": 200, "sync-on-start": False},
    )
    # What it leaves out stays as it was.
    same = {"id": number, "datastore": DATASTORES[0], "on-change": {}}
    admin.call(f"{SN}:modify-subscription", pushed(same)).expect()
    admin.merge(RUNNING, {TEMP: 60}).expect()
    assert edits(events) == [("create", f"/{TEMP}")]
    admin.send("PUT", tool, {"tool": [{"name": "new"}]}).expect()
    for url, body in [(tool, {"tool": [{"name": "new"}]}), (f"{RUNNING}/{TEMP}", {TEMP: 61})]:
        admin.send("DELETE", url).expect()
        admin.send("PUT", url, body).expect()
    assert edits(events) == [("create", f"/{TEMP}")]


def test_a_modified_period_keeps_its_anchor(agent):
    periodic = {"period": 10, "anchor-time": "2020-01-01T00:00:00Z"}
    number, events = agent.admin.establish(datastore=DATASTORES[1], periodic=periodic)
    slower = {"id": number, "datastore": DATASTORES[1], "periodic": {"period": 20}}
    agent.admin.call(f"{SN}:modify-subscription", pushed(slower)).expect()
    terms = events.until("subscription-modified")["ietf-yang-push:periodic"]
    assert (terms["period"], terms["anchor-time"][:10]) == (20, "2020-01-01")
