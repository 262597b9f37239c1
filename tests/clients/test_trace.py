import json
import subprocess

import pytest
from harness import EPHEMERAL, RUNNING, TEMP, config, eventually, free_port, routes, run, temp

FIELDS = """event-id starting-timestamp request-state client-identity client-priority secondary-identity
    client-address requested-operation applied-operation operation-data-present requested-operation-data
    applied-operation-data result-code timeout-occurred ending-timestamp"""


def records(agent, *flags):
    """Stops the agent, so that all is written."""
    agent.stop()
    return [json.loads(line) for line in agent.ok("trace", "--json", *flags).splitlines()]


def test_successes_refusals_and_sessions_are_traced_with_every_field(agent):
    events, session = agent.admin.subscribe("streams/trace/json"), agent.netconf("high")
    session.edit_config(config(temp(72)), target="ephemeral")
    session.close_session()
    agent.restconf("low").merge(f"{EPHEMERAL}?secondary-identity=app", {TEMP: 70}).expect(409)
    run(*agent.ssh("peer")[:-1], "nobody@127.0.0.1", input="")
    while (streamed := events.until("trace-record"))["result-code"] != "in-use":
        pass
    found = records(agent)
    assert streamed in found and all(set(FIELDS.split()) <= set(record) for record in found)
    login, edit, *_ = high = [record for record in found if record["client-identity"] == "high"]
    assert {record["requested-operation"] for record in high} == {
        "CLIENT AUTHENTICATE",
        "edit-config",
        "close-session",
        "CLIENT DISCONNECT",
    }
    assert (login["requested-operation-data"], edit["applied-operation-data"]) == (
        "priority 10",
        f"create /{TEMP} 72",
    )
    assert (streamed["secondary-identity"], streamed["applied-operation"], streamed["path"]) == (
        "app",
        "",
        [f"/{TEMP}"],
    )
    assert any("nobody" in record.get("result-detail", "") for record in found)

    assert [
        line.split()[1]
        for line in agent.ok("trace", "--path", f"/{TEMP}", "--since", "10m").splitlines()
    ] == ["high", "low"]
    assert agent.ok("trace", "--client", "low", "--until", edit["ending-timestamp"]) == ""
    assert (
        len(agent.ok("trace", "--path", "/workshop:workshop/tools/tool[name='saw']").splitlines())
        == 1
    )


def test_secrets_are_masked_bulk_is_cut_and_text_forges_nothing(agent):
    admin, forged = agent.admin, '"}\n{"client-identity":"forged"}\u2028'
    admin.shop(
        RUNNING, settings={"code": "s3cret", "motto": forged}, step=[forged.replace('"', "")]
    ).expect()
    admin.merge(
        RUNNING, {"overpane-agent:clients": {"client": [{"name": "low", "password": "s3cret"}]}}
    ).expect(400)
    admin.send("PATCH", RUNNING, '{"workshop:workshop": {"settings": {"code": s3cret').expect(400)
    admin.merge(EPHEMERAL, routes(range(5000))).expect()
    found = records(agent)
    text = json.dumps(found)
    assert "s3cret" not in text and r"\"code\":\"***\"" in text
    assert {record["client-identity"] for record in found} == {"admin"}
    (bulk,) = [record for record in found if record.get("datastore") == "ephemeral"]
    assert bulk["requested-operation-data"].endswith("(cut)") and len(json.dumps(bulk)) < 7000
    assert len(agent.ok("trace").splitlines()) == len(found)


def test_files_rotate_and_outlast_a_restart(agent):
    agent.admin.merge(
        RUNNING, {"overpane-agent:trace": {"file-size": 4, "files": 3, "reads": False}}
    ).expect()
    for degrees in range(40):
        agent.admin.merge(EPHEMERAL, {TEMP: degrees}).expect()
    agent.stop()
    agent.start().admin.read("data/thermostat:actual-temp")
    found, files = records(agent), list((agent.folder / "trace").iterdir())
    assert len(files) == 3 and all(file.stat().st_size <= 4096 for file in files)
    assert {record["event-id"].split("-")[0] for record in found} == {"1", "2"}
    assert "GET" not in {record["requested-operation"] for record in found}


@pytest.mark.parametrize("transport", ["udp", "tls"])
def test_rsyslog_parses_the_records(agent, transport):
    port, pki, received = free_port(), agent.folder / "pki", agent.scratch / "received"
    listener = {
        "udp": f'module(load="imudp") input(type="imudp" address="127.0.0.1" port="{port}")',
        "tls": f"""global(defaultNetstreamDriverCAFile="{pki}/ca.pem" defaultNetstreamDriverCertFile="{pki}/agent.pem"
                   defaultNetstreamDriverKeyFile="{pki}/agent-key.pem")
            module(load="imtcp" streamDriver.name="ossl" streamDriver.mode="1" streamDriver.authMode="x509/certvalid")
            input(type="imtcp" address="127.0.0.1" port="{port}")""",
    }[transport]
    (agent.scratch / "rsyslog.conf").write_text(f"""global(maxMessageSize="64k") {listener}
        template(name="t" type="string" string="%protocol-version% %syslogfacility% %syslogseverity% %app-name% %msgid% %msg%\\n")
        action(type="omfile" file="{received}" template="t")""")
    collector = {"name": "c", "host": "127.0.0.1", "port": port} | (
        {"authority": "own"} if transport == "tls" else {}
    )
    truststore = {"authority": [{"name": "own", "certificates": (pki / "ca.pem").read_text()}]}
    agent.admin.merge(
        RUNNING,
        {"overpane-agent:truststore": truststore, "overpane-agent:trace": {"syslog": [collector]}},
    ).expect()
    status = "data/overpane-agent:trace/syslog=c/status"
    eventually(lambda: "refused" in (agent.admin.read(status) or {}).get("last-error", ""))

    def refusals():
        agent.admin.merge(f"{EPHEMERAL}?secondary-identity=caf%C3%A9", {TEMP: 99}).expect(400)
        lines = received.read_text().split("\n")[:-1] if received.exists() else []
        return [
            line for line in lines if line.startswith("1 13 4 overpane TRACE ") and "PATCH" in line
        ]

    rsyslog = subprocess.Popen(
        ["/usr/sbin/rsyslogd", "-n", "-iNONE", "-f", agent.scratch / "rsyslog.conf"]
    )
    try:
        line = eventually(refusals)[0]
    finally:
        rsyslog.kill()
        rsyslog.wait()
    assert json.loads(line[line.index("{") :])["secondary-identity"] == "café"
