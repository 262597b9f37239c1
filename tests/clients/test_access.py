"""Access control (RFC 8341), and clients that come and go."""

import hashlib
import shutil
import ssl

import pytest
from harness import (
    EFFECTIVE,
    EPHEMERAL,
    RUNNING,
    TEMP,
    TOOLS,
    config,
    eventually,
    outline,
    output,
    refused,
    rpc,
    shop,
    temp,
)
from ncclient.transport.errors import AuthenticationError

CLIENTS = "data/overpane-agent:clients"
TOOL = "/workshop:workshop/tools/tool"


def rules(agent, group, *entries, **defaults):
    """Puts low and peer in `guest`, and high in `limited`. Each entry is an action and a rule."""
    groups = [
        {"name": "guest", "user-name": ["low", "peer"]},
        {"name": "limited", "user-name": ["high"]},
    ]
    listed = [
        {"name": str(at), "action": action, **rule} for at, (action, rule) in enumerate(entries)
    ]
    nacm = {
        "groups": {"group": groups},
        "rule-list": [{"name": group, "group": [group], "rule": listed}],
    }
    nacm |= {name.replace("_", "-"): value for name, value in defaults.items()}
    agent.admin.merge(RUNNING, {"ietf-netconf-acm:nacm": nacm}).expect()


def test_by_default_a_client_reads_what_is_not_sensitive_and_writes_only_ephemeral_data(agent):
    low, session = agent.restconf("low"), agent.netconf("low")
    agent.admin.shop(RUNNING, settings={"code": "4711", "motto": "m"}).expect()
    for everything in [low.send("GET", "data").text, session.get().xml]:
        assert "drill" in everything and not any(
            secret in everything for secret in [">4711<", '"4711"', "ssh-ed25519", "write-default"]
        )
    low.merge(EPHEMERAL, {TEMP: 60}).expect()
    low.shop(EPHEMERAL, settings={"code": "1"}).error(403, "access-denied")
    low.merge(RUNNING, {TEMP: 60}).error(403, "access-denied")
    refused("access-denied", session.edit_config, config(temp(60)), target="candidate")
    refused("access-denied", session.kill_session, agent.netconf().session_id)
    refused("access-denied", session.delete_config, "ephemeral")
    low.call("overpane-agent:reload-plugin", {"name": "rib"}).error(403, "access-denied")
    counters = agent.admin.read("data/ietf-netconf-acm:nacm")
    assert (counters["denied-operations"], counters["denied-data-writes"]) == (3, 3)

    agent.admin.merge(RUNNING, {"ietf-netconf-acm:nacm": {"enable-nacm": False}}).expect()
    low.merge(RUNNING, {TEMP: 60}).expect()


def test_module_rules_as_in_appendix_a_2(agent):
    monitoring = {"module-name": "ietf-netconf-monitoring"}
    rules(agent, "guest", ("deny", monitoring))
    rules(
        agent,
        "limited",
        ("permit", monitoring | {"access-operations": "read"}),
        ("permit", {"access-operations": "exec"}),
    )
    assert agent.restconf("low").read("data/ietf-netconf-monitoring:netconf-state") is None
    refused("access-denied", agent.netconf("low").get_schema, "workshop")
    assert agent.restconf("high").read("data/ietf-netconf-monitoring:netconf-state")
    agent.netconf("high").kill_session(agent.netconf("low").session_id)
    agent.restconf("high").merge(RUNNING, {TEMP: 60}).error(403, "access-denied")
    rules(agent, "*", ("permit", {}))
    agent.restconf("high").merge(RUNNING, {TEMP: 60}).expect()
    assert agent.restconf("low").read("data/ietf-netconf-monitoring:netconf-state") is None


def test_operation_rules_as_in_appendix_a_3(agent):
    base = {"module-name": "ietf-netconf", "access-operations": "exec"}
    rules(
        agent,
        "limited",
        ("deny", base | {"rpc-name": "kill-session"}),
        ("permit", base | {"rpc-name": "edit-config"}),
        exec_default="deny",
    )
    guest, limited = agent.netconf("low"), agent.netconf("high")
    limited.edit_config(config(temp(60)), target="ephemeral")
    refused("access-denied", limited.kill_session, guest.session_id)
    assert refused(
        "access-denied", guest.edit_config, config(temp(60)), target="ephemeral"
    ).path.endswith("edit-config")
    agent.restconf("low").merge(EPHEMERAL, {TEMP: 60}).error(403, "access-denied")
    assert guest.close_session().ok


def test_data_rules_as_in_appendix_a_4(agent):
    path = "<path xmlns:t=\"urn:example:workshop\">/t:workshop/t:tools/t:tool[t:name='saw']</path>"
    rules(
        agent,
        "limited",
        (
            "permit",
            {
                "path": "/workshop:workshop/settings",
                "access-operations": "read create update delete",
            },
        ),
    )
    rule = f"<rule><name>saw</name>{path}<access-operations>read update</access-operations><action>permit</action></rule>"
    nacm = f'<nacm xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-acm"><rule-list><name>g</name><group>guest</group>{rule}</rule-list></nacm>'
    agent.netconf().edit_config(config(nacm), target="running")
    guest, limited = agent.restconf("low"), agent.restconf("high")

    limited.shop(RUNNING, settings={"code": "1", "mains": 230}).expect()
    assert limited.read("data/workshop:workshop/settings/code") == "1"
    guest.shop(RUNNING, tools={"tool": [{"name": "saw", "kind": "blunt"}, TOOLS[0]]}).expect()
    guest.shop(RUNNING, tools={"tool": [{"name": "drill", "kind": "blunt"}]}).error(
        403, "access-denied"
    )
    guest.send("DELETE", "data/workshop:workshop/tools/tool=saw").error(403, "access-denied")

    session = agent.netconf("low")
    session.edit_config(
        config(shop("<tools><tool><name>saw</name><kind>sharp</kind></tool></tools>")),
        target="candidate",
    )
    session.commit()
    agent.netconf().edit_config(config(temp(60)), target="candidate")
    refused("access-denied", session.commit)


def test_notification_and_action_rules_as_in_appendix_a_5(agent, rogue):
    rules(
        agent,
        "guest",
        (
            "deny",
            {
                "module-name": "overpane-i2rs",
                "notification-name": "preempted",
                "access-operations": "read",
            },
        ),
        ("deny", {"path": "/rogue:box/item[name='a']/poke", "access-operations": "exec"}),
    )
    low, high = agent.restconf("low"), agent.restconf("high")
    events = low.subscribe()
    low.merge(EPHEMERAL, {TEMP: 60}).expect()
    high.merge(EPHEMERAL, {TEMP: 61}).expect()
    high.send("DELETE", f"{EPHEMERAL}/{TEMP}").expect()
    assert "preempted" not in dict(events.before("released"))
    assert agent.admin.read("data/ietf-netconf-acm:nacm/denied-notifications") >= 1

    agent.ok("plugin", "install", rogue)
    agent.admin.merge(RUNNING, {"rogue:box": {"item": [{"name": "a"}, {"name": "b"}]}}).expect()
    agent.restart()
    for name, status in [("a", 403), ("b", 200)]:
        agent.restconf("low").send(
            "POST", f"data/rogue:box/item={name}/poke", {"input": {"script": "memory"}}
        ).expect(status)


def test_a_rule_can_name_a_datastore_and_the_user(agent):
    rules(
        agent,
        "guest",
        ("permit", {"path": f"{TOOL}[name=$USER]", "overpane-agent:datastore": "ephemeral"}),
        ("deny", {"path": TOOL, "overpane-agent:datastore": "ephemeral"}),
    )
    low = agent.restconf("low")
    agent.admin.shop(EPHEMERAL, tools={"tool": [{"name": "saw", "kind": "hidden"}]}).expect()
    low.shop(EPHEMERAL, tools={"tool": [{"name": "low", "kind": "own"}]}).expect()
    low.shop(EPHEMERAL, tools={"tool": [{"name": "peer", "kind": "own"}]}).error(
        403, "access-denied"
    )
    low.shop(RUNNING, tools={"tool": [{"name": "low"}]}).error(403, "access-denied")
    assert low.read(RUNNING + TOOL) == TOOLS
    assert (
        low.read(EPHEMERAL + TOOL) == low.read(EFFECTIVE + TOOL) == [{"name": "low", "kind": "own"}]
    )


def test_errors_and_filters_reveal_nothing_that_the_client_may_not_read(agent):
    rules(
        agent,
        "guest",
        ("deny", {"path": f"{TOOL}[name='saw']"}),
        ("deny", {"path": f"{TOOL}[name='none']"}),
        ("permit", {"path": TOOL}),
    )
    agent.admin.shop(RUNNING, settings={"code": "4711", "motto": "m"}).expect()
    low, session = agent.restconf("low"), agent.netconf("low")
    for filter in [
        ("subtree", shop("<settings><code>4711</code><motto/></settings>")),
        ("xpath", "//settings[code='4711']"),
        ("xpath", "//tools[count(tool)=3]"),
    ]:
        assert outline(session.get(filter).data) == ""

    def outcomes(name, code):
        url = f"data/workshop:workshop/tools/tool={name}"
        replies = [
            low.send("GET", url),
            low.send("DELETE", url),
            low.send("PATCH", url, {"tool": [{"kind": "hand"}]}),
            low.send("PUT", url, {"tool": [{"name": name}]}, If_Match="*"),
            low.send("POST", "data/workshop:workshop/tools", {"tool": [{"name": name}]}),
            low.shop(RUNNING, settings={"code": code}),
        ]
        return [(reply.status, reply.text.replace(name, "")) for reply in replies]

    assert outcomes("saw", "4711") == outcomes("none", "0000")
    clash = low.shop(RUNNING, tools={"tool": [{"name": "vice", "serial": 3}]})
    assert clash.status >= 400 and "saw" not in clash.text
    assert "saw" not in low.send("DELETE", "data/workshop:workshop/tools").expect(403).text
    rpc(
        session,
        "<copy-config><target><ephemeral/></target><source><running/></source><filter><workshop/></filter></copy-config>",
    )
    assert agent.admin.read(EPHEMERAL) == {
        "workshop:workshop": {"tools": {"tool": TOOLS[:2]}, "settings": {"motto": "m"}}
    }


def test_a_client_without_a_priority_takes_the_highest_of_its_groups(agent):
    agent.ok("client", "add", "new")
    new, groups = agent.restconf("new"), "data/ietf-netconf-acm:nacm/groups"
    agent.restconf("high").merge(EPHEMERAL, {TEMP: 60}).expect()
    new.merge(EPHEMERAL, {TEMP: 61}).error(409, "in-use")
    ranks = [
        {"name": str(rank), "user-name": ["new", "low"], "overpane-agent:priority": rank}
        for rank in (5, 20)
    ]
    agent.admin.send("PUT", groups, {"groups": {"group": ranks}}).expect()
    agent.restconf("low").merge(EPHEMERAL, {TEMP: 61}).error(409, "in-use")
    new.merge(EPHEMERAL, {TEMP: 61}).expect()


def test_removing_a_client_ends_its_sessions_and_its_old_keys_stay_revoked(agent):
    old, sessions = agent.restconf("low"), [agent.netconf("low"), agent.netconf("low", "tls")]
    events = old.subscribe()
    sessions[0].lock("candidate")
    key = shutil.copy(agent.folder / "clients/low/ssh_key", agent.scratch)
    agent.ok("client", "remove", "low")
    eventually(lambda: events.next() is None)
    eventually(lambda: not any(session.connected for session in sessions))
    eventually(
        lambda: (
            "locks"
            not in str(agent.admin.read("data/ietf-netconf-monitoring:netconf-state/datastores"))
        )
    )

    agent.ok("client", "add", "low:3")
    old.send("GET", "data").error(401, "access-denied")
    with pytest.raises(AuthenticationError):
        agent.netconf("low", key_filename=key)
    agent.restconf("low").merge(EPHEMERAL, {TEMP: 60}).expect()
    assert "exists" in agent.command("client", "add", "low").stderr
    assert "does not exist" in agent.command("client", "remove", "nobody").stderr


def test_revoking_one_key_ends_only_the_sessions_that_used_it(agent):
    over_ssh, over_tls = agent.netconf("low"), agent.netconf("low", "tls")
    agent.admin.send("DELETE", f"{CLIENTS}/client=low/ssh-key=ssh_key").expect()
    eventually(lambda: not over_ssh.connected)
    assert over_tls.get_config("running").ok


def test_no_configuration_locks_the_administrator_out(agent):
    agent.admin.send(
        "PUT", RUNNING, {"ietf-netconf-acm:nacm": {"read-default": "deny", "exec-default": "deny"}}
    ).expect()
    assert "read-default" in agent.netconf().get_config("running").xml


def test_both_protocols_share_the_mapping_from_certificates_to_names(agent):
    def fingerprint(file):
        return "04:" + hashlib.sha256(ssl.PEM_cert_to_DER_cert(file.read_text())).digest().hex(":")

    keys, pki = agent.folder / "clients/device", agent.folder / "pki"
    keys.mkdir()
    output(
        *[
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-subj",
            "/CN=unlisted",
        ],
        *[
            "-addext",
            "basicConstraints=CA:FALSE",
            "-addext",
            "subjectAltName=DNS:Box.Example,email:Ops@Example.NET,IP:192.0.2.1",
        ],
        *[
            "-CA",
            pki / "ca.pem",
            "-CAkey",
            pki / "ca-key.pem",
            "-keyout",
            keys / "key.pem",
            "-out",
            keys / "cert.pem",
        ],
    )
    agent.restconf("device").send("GET", "data").error(401, "access-denied")
    for file, map_type, name in [
        (pki / "ca.pem", "san-rfc822-name", "Ops@example.net"),
        (pki / "ca.pem", "san-dns-name", "box.example"),
        (pki / "ca.pem", "san-ip-address", "192.0.2.1"),
        (pki / "ca.pem", "san-any", "box.example"),
        (keys / "cert.pem", "specified", "chosen"),
    ]:
        entry = {
            "id": 1,
            "fingerprint": fingerprint(file),
            "map-type": f"ietf-x509-cert-to-name:{map_type}",
        }
        entry |= {"name": name} if map_type == "specified" else {}
        agent.admin.send(
            "PATCH", CLIENTS, {"clients": {"client": [{"name": name}], "cert-to-name": [entry]}}
        ).expect()
        assert (
            agent.restconf("device")
            .merge(RUNNING, {TEMP: 60})
            .error(403, "access-denied")["error-message"]
            .startswith(name)
        )
        assert refused(
            "access-denied", agent.netconf("device", "tls").delete_config, "ephemeral"
        ).message.startswith(name)
