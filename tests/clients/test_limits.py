"""Each limit, just under it and past it. The agent runs with caps on its memory and its time."""

import json
import select
import socket
from urllib.parse import quote

import cbor2
import pytest
from harness import EPHEMERAL, PATIENCE, RUNNING, TEMP, config, eventually, notified, temp
from wire import END, connect, converse, hello, message, receive

SESSIONS = "data/overpane-agent:sessions/session"
XML = "application/yang-data+xml"


@pytest.fixture
def agent(make_agent):
    return make_agent(modules=["sampler"]).start(
        prefix=["prlimit", f"--data={3 << 30}", "--cpu=200"]
    )


def filtered(agent, select):
    get = f'<get-config><source><running/></source><filter type="xpath" select="{select}"/></get-config>'
    return converse(
        agent, hello("1.0"), message(get) + END, message("<close-session/>") + END
    ).decode()


def is_closed(connection):
    try:
        return bool(select.select([connection], [], [], PATIENCE)[0]) and not connection.makefile(
            "rb"
        ).read().endswith(b"<ok/>")
    except OSError as error:
        return not isinstance(error, TimeoutError)


def test_message_size(agent):
    agent.limits(message_size=8)
    body, edit = (
        json.dumps({TEMP: 70}),
        message(f"<edit-config><target><running/></target>{config(temp(60))}</edit-config>"),
    )
    agent.admin.send("PATCH", EPHEMERAL, body.ljust(8192)).expect()
    assert (
        "8192 bytes"
        in agent.restconf("admin")
        .send("PATCH", EPHEMERAL, body.ljust(8193))
        .error(413, "too-big")["error-message"]
    )
    agent.restconf("admin").send("PATCH", EPHEMERAL, iter([body.encode(), b" " * 8192])).error(
        413, "too-big"
    )
    agent.restconf("admin").send("PATCH", EPHEMERAL, body, Content_Length=str(1 << 50)).error(
        413, "too-big"
    )
    fits, refused, nothing = converse(
        agent, hello("1.0"), edit.ljust(8192) + END, edit.ljust(8193) + END
    ).split(END)
    assert b"<ok/>" in fits and b"too-big" in refused and not nothing


def test_nesting_and_doctypes(agent):
    def nested(depth):
        inner = {}
        for _ in range(depth):
            inner = {"a": inner}
        return {"sampler:sampler": {"extra": inner}}

    def in_xml(depth):
        return f'<sampler xmlns="urn:example:sampler"><extra>{"<a>" * depth}{"</a>" * depth}</extra></sampler>'

    for media_type, fits, past in [
        (XML, in_xml(126), in_xml(127)),
        ("application/json", json.dumps(nested(120)), json.dumps(nested(121))),
        ("application/yang-data+cbor", cbor2.dumps(nested(120)), cbor2.dumps(nested(121))),
    ]:
        agent.admin.send("PATCH", EPHEMERAL, fits, Content_Type=media_type).expect()
        assert (
            "nests deeper"
            in agent.admin.send("PATCH", EPHEMERAL, past, Content_Type=media_type)
            .expect(400, 413)
            .text
        )
    agent.admin.send("PATCH", EPHEMERAL, '{"sampler:sampler":{"extra":{"a":' + "[" * 10**6).expect(
        400
    )
    entity = f'<!DOCTYPE x [<!ENTITY e SYSTEM "file://{agent.folder}/overpane.toml">]><sampler xmlns="urn:example:sampler"><text>&e;</text></sampler>'
    assert (
        "DOCTYPE is not allowed"
        in agent.admin.send("PATCH", EPHEMERAL, entity, Content_Type=XML).expect(400).text
    )


def test_xpath_length_nesting_and_work(agent):
    agent.admin.merge(
        RUNNING, {"sampler:sampler": {"text": "x" * 1000000, "numbers": list(range(101))}}
    ).expect()

    def matching(count):
        return f"/sampler:sampler/sampler:numbers[. &lt; {count}][re-match(../sampler:text, 'y')]"

    for fits, past, words in [
        ("/*".ljust(65536), "/*".ljust(65537), "up to 65536 bytes"),
        ("(" * 198 + "/*" + ")" * 198, "(" * 201 + "/*" + ")" * 201, "nests deeper than 200"),
        (matching(99), matching(100), "more than 100000000 steps"),
        (
            f"/*[re-match('a', '{'a' * 1024}')]",
            f"/*[re-match('a', '{'a' * 1025}')]",
            "up to 1024 bytes",
        ),
        (
            "/*[re-match('a', '(a{100}){100}')]",
            "/*[re-match('a', '((a{100}){100}){100}')]",
            "size limit",
        ),
    ]:
        assert "<data" in filtered(agent, fits) and words in filtered(agent, past)
    assert "<data" in filtered(agent, "/*[re-match(/sampler:sampler/sampler:text, '(x+x+)+y')]")
    agent.admin.send("GET", f"streams/NETCONF/json?filter={quote('(' * 300)}").expect(400, 413)


def test_sessions(agent):
    agent.limits(sessions=4, sessions_per_client=2)
    held = [agent.netconf("low", "tls"), agent.restconf("low")]
    held[1].read(f"data/{TEMP}")
    assert (
        "a client may have up to 2"
        in agent.restconf("low")
        .send("GET", "data")
        .error(409, "too-many-sessions")["error-message"]
    )
    assert b"a client may have up to 2" in receive(connect(agent, "low"))
    held.append(agent.netconf("high"))
    assert (
        "up to 4"
        in agent.restconf("peer")
        .send("GET", "data")
        .error(409, "too-many-sessions")["error-message"]
    )
    held.append(agent.netconf("admin", "tls"))
    assert (
        len(json.loads(agent.ok("get", "--json", "overpane-agent:sessions/session")).popitem()[1])
        == 6
    )
    held.pop().close_session()
    held.pop().close_session()
    eventually(lambda: agent.restconf("peer").send("GET", "data").status == 200)


def test_subscriptions(agent):
    agent.admin.merge(
        RUNNING,
        {
            "overpane-agent:notifications": {
                "max-subscriptions": 3,
                "max-subscriptions-per-client": 2,
            }
        },
    ).expect()
    low, high = agent.restconf("low"), agent.restconf("high")
    held = [low.subscribe(), low.subscribe()]
    low.send("GET", "streams/NETCONF/json").error(409, "resource-denied")
    held.append(high.subscribe())
    high.send("GET", "streams/NETCONF/json").error(409, "resource-denied")


def test_silent_connections_give_way_to_clients(agent):
    agent.limits(strangers=3, handshake_time=3600)
    silent = [socket.create_connection(("127.0.0.1", agent.port("netconf-ssh"))) for _ in range(3)]
    assert all(connection.recv(100).startswith(b"SSH") for connection in silent)
    agent.admin.read(f"data/{TEMP}")
    assert not select.select(silent, [], [], 0)[0]
    assert agent.restconf("low").send("GET", "data").status == 200
    assert len(eventually(lambda: select.select(silent, [], [], 0)[0])) == 1


def test_handshake_and_idle_time(agent):
    agent.limits(handshake_time=3, idle_time=3)
    agent.admin.connection.close()
    silent = [
        socket.create_connection(("127.0.0.1", agent.port(name)), PATIENCE)
        for name in ("restconf", "netconf-ssh", "netconf-tls")
    ]
    subscriber, busy, mute, idle, lazy, slow = (
        agent.netconf("low"),
        agent.restconf("low"),
        connect(agent),
        connect(agent),
        agent.restconf("low"),
        agent.restconf("low"),
    )
    subscriber.create_subscription(filter=("xpath", "/overpane-i2rs:preempted"))
    busy.merge(EPHEMERAL, {TEMP: 60}).expect()
    idle.sendall(hello("1.0"))
    lazy.read(f"data/{TEMP}")
    slow.connection.request("PATCH", f"/restconf/{EPHEMERAL}", "{", {"Content-Length": "9"})
    kept = busy.connection.sock
    eventually(lambda: [one["client"] for one in busy.read(SESSIONS)] == ["low", "low"])
    assert slow.connection.getresponse().status == 408 and busy.connection.sock is kept
    assert all(map(is_closed, [*silent, mute, idle, lazy.connection.sock]))
    agent.restconf("high").merge(EPHEMERAL, {TEMP: 70}).expect()
    assert "high" in notified(subscriber, "preempted")


def test_a_client_waits_only_for_its_own_requests_and_leaves_nothing_behind(agent):
    agent.limits(requests_per_client=2, handshake_time=3600)
    eventually(lambda: list(agent.folder.glob("trace/*")))  # The log is opened at its first record.
    before, body = agent.descriptors(), json.dumps({TEMP: 70})
    hogs = [agent.restconf("low").connection for _ in range(3)]
    for hog in hogs:
        hog.request(
            "PATCH",
            f"/restconf/{EPHEMERAL}",
            body,
            {
                "Content-Type": "application/json",
                "Content-Length": len(body) + 1,
                "Expect": "100-continue",
            },
        )
        assert hog is hogs[2] or b"100 Continue" in hog.sock.recv(100)
    high = agent.restconf("high")
    high.merge(EPHEMERAL, {"sampler:sampler": {"small": 1}}).expect()
    hogs[2].sock.settimeout(0.2)
    with pytest.raises(TimeoutError):
        hogs[2].sock.recv(100)
    hogs[0].close()
    hogs[2].sock.settimeout(PATIENCE)
    assert b"100 Continue" in hogs[2].sock.recv(100)

    with connect(agent) as tls:
        receive(tls)
        tls.sendall(hello("1.0") + message("<lock><target><running/></target></lock>") + END)
        assert b"<ok/>" in receive(tls)
        tls.sendall(
            message(f"<edit-config><target><running/></target>{config(temp(60))}</edit-config>")
        )
    for connection in [*hogs, high.connection]:
        connection.close()
    eventually(lambda: agent.descriptors() <= before and len(agent.admin.read(SESSIONS)) == 1)
    assert agent.admin.read(f"data/{TEMP}") is None
    agent.admin.merge(RUNNING, {TEMP: 61}).expect()
