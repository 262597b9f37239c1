import subprocess
from urllib.parse import quote

import pytest
from harness import (
    EPHEMERAL,
    RUNNING,
    TEMP,
    config,
    eventually,
    notified,
    outline,
    refused,
    routes,
    rpc,
    shop,
    temp,
)

SN = 'xmlns="urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications"'
LONG_AGO = "2020-01-01T00:00:00Z"
SUBSCRIPTIONS = "data/ietf-subscribed-notifications:subscriptions/subscription"


def figure_8(agent):
    low, high = agent.restconf("low"), agent.restconf("high")
    low.merge(EPHEMERAL, {TEMP: 70}).expect()
    high.merge(EPHEMERAL, {TEMP: 72}).expect()
    high.send("DELETE", f"{EPHEMERAL}/{TEMP}").expect()


def limit(agent, **settings):
    settings = {name.replace("_", "-"): value for name, value in settings.items()}
    agent.admin.merge(RUNNING, {"overpane-agent:notifications": settings}).expect()


@pytest.mark.parametrize("away", [False, True])
def test_ncclient_hears_figure_8_even_if_it_was_away(agent, away):
    if away:
        figure_8(agent)
    session = agent.netconf("low")
    session.create_subscription()
    if not away:
        figure_8(agent)
    assert notified(session) == "agent-starting(boot-count=1)"
    assert "desired-temp winner=high winner-priority=10" in notified(session)
    assert notified(session).startswith("released(client=low path=/")
    assert "desired-temp" not in outline(session.get_config("ephemeral").data)
    refused("operation-failed", session.create_subscription)


@pytest.mark.parametrize("away", [False, True])
def test_curl_hears_figure_8_even_if_it_was_away(agent, away):
    if away:
        figure_8(agent)
    command = agent.curl("low", "streams/NETCONF/json", "-N", "--max-time", "120")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as curl:
        lines = (line for line in curl.stdout if line.startswith("data:"))
        assert "agent-starting" in next(lines)
        if not away:
            figure_8(agent)
        assert "i2rs:preempted" in next(lines) and "i2rs:released" in next(lines)
        agent.stop()
        assert "agent-terminating" in next(lines)
        assert curl.wait() == 0
    assert agent.start().restconf("low").subscribe().next() == (
        "agent-starting",
        {"boot-count": "2"},
    )


def test_a_notice_is_delivered_once_and_a_client_hears_if_some_were_lost(agent):
    limit(agent, mailbox_size=1)
    low = agent.restconf("low")
    for _ in range(10):
        figure_8(agent)
    events = low.subscribe()
    name, members = events.next()
    kept = [events.next()[0] for _ in range(21 - int(members["count"]))]
    assert (name, kept[-2:]) == ("notices-lost", ["preempted", "released"])
    events = low.subscribe()
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    assert events.next()[0] == "netconf-config-change"


def test_preempting_a_table_makes_a_few_notifications(agent):
    agent.restconf("low").merge(EPHEMERAL, routes(range(100_000))).expect()
    agent.restconf("high").merge(EPHEMERAL, routes(range(100_000), preference=5)).expect()
    events = agent.restconf("low").subscribe()
    assert [len(events.until("preempted")["path"]) for _ in range(5)] == [20_000] * 5


def test_replay_and_filters_over_netconf(agent):
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    by_subtree, by_xpath = agent.netconf(), agent.netconf()
    change = (
        '<netconf-config-change xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-notifications"/>'
    )
    by_subtree.create_subscription(("subtree", change), start_time=LONG_AGO)
    seen = [notified(by_subtree) for _ in range(3)]
    assert (
        "workshop" in seen[0]
        and "desired-temp operation=create" in seen[1]
        and seen[2] == "replayComplete"
    )
    agent.admin.merge(RUNNING, {TEMP: 61}).expect()
    assert "operation=replace" in notified(by_subtree)

    events = agent.admin.subscribe()
    agent.netconf("low")
    events.until("netconf-session-start")
    by_xpath.create_subscription(
        ("xpath", "/netconf-session-start[username='low']"),
        start_time=LONG_AGO,
        stop_time=events.time,
    )
    assert [notified(by_xpath).split("(")[0] for _ in range(3)] == [
        "netconf-session-start",
        "replayComplete",
        "notificationComplete",
    ]
    refused("bad-element", by_xpath.create_subscription, start_time="2999-01-01T00:00:00Z")
    refused("invalid-value", by_xpath.create_subscription, stream_name="none")
    by_xpath.create_subscription()
    streams = '<netconf xmlns="urn:ietf:params:xml:ns:netmod:notification"/>'
    assert "name=trace" in outline(by_xpath.get(("subtree", streams)).data)


def test_replay_and_filters_over_restconf(agent):
    figure_8(agent)
    low = agent.restconf("low")
    events = low.subscribe(
        f"streams/NETCONF/json?start-time={LONG_AGO}&filter="
        + quote("/overpane-i2rs:preempted/winner = 'high'")
    )
    assert [events.next()[0] for _ in range(2)] == ["preempted", "replayComplete"]
    events = agent.restconf("peer").subscribe(f"streams/NETCONF/json?start-time={LONG_AGO}")
    assert "preempted" not in dict(events.before("replayComplete"))
    low.send("GET", "streams/NETCONF/json?filter=%5B").error(400, "invalid-value")
    low.send("GET", f"streams/NETCONF/json?stop-time={LONG_AGO}").error(400, "missing-element")
    low.send("GET", "streams/trace/json").error(403, "access-denied")


def test_the_base_notifications(agent):
    events, session = agent.restconf("low").subscribe(), agent.netconf()
    assert events.until("netconf-session-start")["session-id"] == int(session.session_id)
    session.edit_config(
        config(temp(60) + shop("<settings><motto>m</motto></settings>")), target="candidate"
    )
    session.commit(confirmed=True, timeout="99")
    change = events.until("netconf-config-change")
    assert change["changed-by"]["username"] == "admin" and len(change["edit"]) == 2
    assert events.until("netconf-confirmed-commit")["timeout"] == 99
    session.commit()
    assert events.until("netconf-confirmed-commit")["confirm-event"] == "complete"
    agent.admin.shop(RUNNING, settings={"code": "4711", "motto": "n"}).expect()
    assert events.until("netconf-config-change")["edit"] == [
        {"target": "/workshop:workshop/settings/motto", "operation": "replace"}
    ]
    killer = agent.netconf()
    killer.kill_session(session.session_id)
    assert events.until("netconf-session-end")["killed-by"] == int(killer.session_id)
    (agent.folder / "plugins/old.yang").write_text("module old { namespace urn:old; prefix o; }")
    assert events.until("netconf-capability-change")["added-capability"] == ["urn:old?module=old"]


def test_dynamic_subscriptions_over_netconf(agent):
    session, other = agent.netconf(), agent.netconf()

    def establish(terms):
        return rpc(
            session,
            f"<establish-subscription {SN}><stream>NETCONF</stream>{terms}</establish-subscription>",
        )

    reply = establish(
        f"<stream-xpath-filter>/agent-starting</stream-xpath-filter><replay-start-time>{LONG_AGO}</replay-start-time>"
    )
    number = reply[0].text
    assert "replay-start-time-revision" in outline(reply)
    assert [notified(session) for _ in range(2)] == [
        "agent-starting(boot-count=1)",
        f"replay-completed(id={number})",
    ]
    rpc(
        session,
        f"<modify-subscription {SN}><id>{number}</id><stream-xpath-filter>/netconf-config-change</stream-xpath-filter></modify-subscription>",
    )
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    assert notified(session).startswith("netconf-config-change")
    (entry,) = agent.admin.read(SUBSCRIPTIONS)
    assert entry["receivers"]["receiver"][0]["sent-event-records"] == "2"

    refused("operation-not-supported", session.create_subscription)
    assert refused("invalid-value", establish, "<encoding>encode-json</encoding>").app_tag.endswith(
        ":encoding-unsupported"
    )
    delete = f"<delete-subscription {SN}><id>{number}</id></delete-subscription>"
    assert refused("invalid-value", rpc, other, delete).app_tag.endswith(":no-such-subscription")
    refused("access-denied", rpc, agent.netconf("low"), delete.replace("delete", "kill"))
    rpc(other, delete.replace("delete", "kill"))
    assert "no-such-subscription" in notified(session, "subscription-terminated")
    establish("")
    session.close_session()
    eventually(lambda: agent.admin.read(SUBSCRIPTIONS) is None)


def test_dynamic_subscriptions_over_restconf_follow_a_named_filter(agent):
    def named(name):
        entry = {"name": "f", "stream-subtree-filter": {f"overpane-i2rs:{name}": {}}}
        agent.admin.merge(
            RUNNING, {"ietf-subscribed-notifications:filters": {"stream-filter": [entry]}}
        ).expect()

    named("released")
    low = agent.restconf("low")
    number, events = low.establish(stream="NETCONF", stream_filter_name="f")
    low.send("GET", f"subscriptions/{number}").error(409, "in-use")
    agent.restconf("peer").send("GET", f"subscriptions/{number}").error(404, "invalid-value")
    figure_8(agent)
    assert events.next()[0] == "released"
    named("preempted")
    assert events.next()[0] == "subscription-modified"
    agent.admin.send("DELETE", "data/ietf-subscribed-notifications:filters").expect()
    assert events.until("subscription-terminated")["reason"].endswith("filter-unavailable")
    assert events.next() is None
    number, events = low.establish(stream="NETCONF")
    low.call("ietf-subscribed-notifications:delete-subscription", {"id": number}).expect(200)
    low.call("ietf-subscribed-notifications:delete-subscription", {"id": number}).expect(404)


def test_a_reader_that_falls_behind_is_suspended_and_its_notices_go_ahead(agent):
    limit(agent, replay_size=4, receiver=[{"client": "low", "rate": 1}])
    events = agent.restconf("low").subscribe()
    for degrees in range(5):
        agent.admin.merge(RUNNING, {TEMP: degrees}).expect()
    figure_8(agent)
    names = [name for name, _ in events.before("released")]
    assert names.count("netconf-config-change") < 5
    for degrees in range(50):
        agent.admin.merge(RUNNING, {TEMP: degrees}).expect()
    assert events.until("subscription-suspended")["reason"].endswith("unsupportable-volume")
    events.until("subscription-resumed")


def test_a_nested_content_match_rules_an_event_out(agent):
    wanted = {"datastore": "running", "edit": [{"operation": "delete"}]}
    _, events = agent.admin.establish(
        stream="NETCONF",
        stream_subtree_filter={"ietf-netconf-notifications:netconf-config-change": wanted},
    )
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    agent.admin.send("DELETE", f"{RUNNING}/{TEMP}").expect()
    assert events.next()[1]["edit"][0]["operation"] == "delete"


def test_a_module_name_is_a_prefix_in_an_xml_filter(agent):
    def establish(xpath):
        terms = f"<stream>NETCONF</stream><stream-xpath-filter>{xpath}</stream-xpath-filter>"
        space = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications"
        rpc(session, f'<establish-subscription xmlns="{space}">{terms}</establish-subscription>')

    session = agent.netconf()
    assert refused("invalid-value", establish, "/a[[").app_tag.endswith(":filter-unsupported")
    establish("/ietf-netconf-notifications:netconf-config-change")
    agent.netconf("low")
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    assert "desired-temp" in notified(session)
