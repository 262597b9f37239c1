"""The commands that operators use on a running agent."""

import json
import os
import pty
import subprocess

import cbor2
from harness import (
    EPHEMERAL,
    OVERPANE,
    RUNNING,
    TEMP,
    Restconf,
    eventually,
    output,
    routes,
    run,
    shop,
    temp,
)
from prometheus_client.openmetrics.parser import text_string_to_metric_families

SHOP = "workshop:workshop"
ROUTE = "ietf-i2rs-rib:routing-instance/rib-list=main/route-list=1"


def words(text):
    return [line.split() for line in text.splitlines()]


def test_values_of_any_type_are_set_read_and_deleted(make_agent):
    agent, top = make_agent(modules=["sampler"]).start(), "sampler:sampler"
    values = {
        "small": 7,
        "negative": "-300",
        "text": "42",
        "truth": True,
        "identity": "sampler:pear",
        "address": "2001:db8::1",
    }
    for leaf, value in values.items():
        agent.ok("set", f"/{top}/{leaf}", str(value).lower())
    agent.ok("set", f"{top}/present")
    agent.ok("set", f"{top}/mixed=1", '{"value": "a <b>"}')
    agent.ok("set", f"{top}/numbers=5", 5)
    assert json.loads(agent.ok("get", "--json", top))[top] == values | {
        "present": [None],
        "mixed": [{"id": 1, "value": "a <b>"}],
        "numbers": [5],
    }
    agent.ok("set", f"{top}/text", "a\n\x9bb & c")
    assert agent.ok("get", f"{top}/text") == "sampler:text  a\\n\\u{9b}b & c\n"
    agent.ok("delete", top)
    assert [agent.command(verb, top).returncode for verb in ("get", "delete", "why")] == [3, 3, 3]


def test_lists_are_tables_and_mistakes_have_their_own_exit_codes(agent):
    assert words(agent.ok("get", f"{SHOP}/tools"))[1:3] == [
        ["NAME", "KIND", "SERIAL", "BAY", "SHELF"],
        ["drill", "power", "1", "1", "1"],
    ]
    agent.ok("set", "-e", TEMP, 70, "--as", "high")
    for command, code, message in [
        (f"get {SHOP}/tols", 3, "did you mean tools?"),
        ("get desired-tmp", 3, f"did you mean {TEMP}?"),
        ("rpc ietf-i2rs-rib:route-ad", 3, "did you mean ietf-i2rs-rib:route-add?"),
        (f'set {SHOP}/settings {{"moto":"x"}}', 1, "did you mean motto?"),
        (f"set {TEMP} 99", 1, "above the limit"),
        (f"set -e {TEMP} 60 --as low", 4, "high owns it"),
        (f"set {TEMP} 60 --as low", 5, "-e writes to ephemeral"),
        ("set thermostat:actual-temp 5", 1, "state cannot be written"),
        ("get thermostat", 3, "did you mean thermostat:"),
        ("why thermostat:nope", 3, "no node"),
        (f"get {SHOP}/tools/tool[name=saw]", 2, "list[name='key']"),
        (f"watch -e /{SHOP}/tools/tool=saw", 2, "list[name='key']"),
        ("rpc ietf-netconf:commit", 1, "needs a NETCONF session"),
        ("get --url https://127.0.0.1:1", 2, "needs --keys"),
        ("get --as nobody", 5, "not listed"),
        ("get --depth x", 2, "invalid value"),
    ]:
        done = agent.command(*command.split())
        assert (done.returncode, done.stdout) == (code, "") and message in done.stderr, done
    assert "outranked" in json.dumps(
        json.loads(agent.command("set", "--json", "-e", TEMP, 60, "--as", "low").stdout)
    )
    agent.kill()
    assert [agent.command(*verb).returncode for verb in (["status"], ["plugin", "list"])] == [6, 6]


def test_a_path_may_be_given_as_the_agent_prints_it(agent):
    forms = ["tool=a/1%2C b", "tool[name='a/1, b']", 'tool[name="a/1, b"]']
    paths = [f"/{SHOP}/tools/{form}" for form in forms]
    agent.ok("set", paths[0], '{"name": "a/1, b"}')
    for path in paths:
        assert agent.ok("get", f"{path}/name") == "workshop:name  a/1, b\n"
        assert "local" in agent.ok("why", path)
        eventually(lambda path=path: " PUT " in agent.ok("trace", "--path", path[1:]))
    assert " PUT " not in agent.ok("trace", "--path", f"{SHOP}/tools/tool=a")


def test_a_flag_beats_the_environment_and_a_remote_mistake_names_its_flag(agent, make_agent):
    other, url = make_agent().folder, f"https://127.0.0.1:{agent.port('restconf')}"

    def status(keys, ca, *flags):
        names = {"URL": url, "KEYS": keys / "clients/admin", "CA": ca / "pki/ca.pem"}
        return run(OVERPANE, "status", *flags, env={f"OVERPANE_{k}": v for k, v in names.items()})

    assert status(agent.folder, agent.folder).returncode == 0
    assert "not running" in status(agent.folder, agent.folder, "--agent", other).stderr
    assert "--ca must" in status(agent.folder, other).stderr
    assert "--keys" in status(other, agent.folder).stderr


def test_a_replace_does_not_empty_the_agent_by_mistake(agent):
    before = agent.admin.read(RUNNING)
    for flags, content, message in [
        ([], temp(60), "add --force"),
        (["--force"], '<?xml version="1.0"?>', "no XML element"),
    ]:
        assert message in agent.command("load", "--replace", *flags, "-", input=content).stderr
    assert agent.command("load", "--replace", "-", input=json.dumps(before)).returncode == 0
    assert agent.admin.read(RUNNING) == before
    assert agent.command("load", "--replace", "--force", "-", input=temp(60)).returncode == 0
    assert agent.admin.read(RUNNING) == {TEMP: 60}


def test_files_load_in_each_encoding_with_progress_on_a_terminal(agent, tmp_path):
    file = tmp_path / "data"
    for degrees, content in enumerate(
        [
            json.dumps({TEMP: 60}).encode("utf-16"),
            temp(61).encode("utf-8-sig"),
            cbor2.dumps({TEMP: 62}),
        ],
        60,
    ):
        file.write_bytes(content)
        assert agent.ok("load", "-e", file) == "" and agent.admin.read(f"data/{TEMP}") == degrees
    assert (
        agent.command("load", "-e", "--replace", "-", input=shop("<step>a</step>")).returncode == 0
    )
    assert agent.admin.read(EPHEMERAL) == {SHOP: {"step": ["a"]}}
    file.write_text(json.dumps(routes(range(50000))))
    screen, terminal = pty.openpty()
    subprocess.run([OVERPANE, "load", "-a", agent.folder, "-e", file], stderr=terminal, check=True)
    shown = os.read(screen, 1 << 16)
    assert b" MB" in shown and b"Loaded" in shown
    deleted = agent.ok(
        "rpc",
        "ietf-i2rs-rib:route-delete",
        '{"rib-name": "main", "routes": {"route-list": [{"route-index": "1"}]}}',
    )
    assert words(deleted) == [["success-count", "1"], ["failed-count", "0"]]


def test_why_and_diff_show_the_panes_within_the_callers_rights(agent):
    def why(path, *flags):
        return json.loads(agent.ok("why", "--json", path, *flags))["unit"]

    assert agent.ok("diff", SHOP) == ""
    agent.admin.merge(
        RUNNING, {TEMP: 68, SHOP: {"settings": {"code": "1234"}}} | routes([1])
    ).expect()
    for name in ("low", "high"):
        agent.restconf(name).merge(EPHEMERAL, {TEMP: 70} | routes([1], preference=5)).expect()
    (unit,) = why(TEMP)
    assert "ephemeral-overrides-local" in unit["rule"] and "2 holders" in unit.pop("rule")
    assert unit == {
        "path": f"/{TEMP}",
        "local": "68",
        "ephemeral": "70",
        "effective": "70",
        "owner": "high",
        "priority": 10,
        "winner": "ephemeral",
    }
    assert [
        (one["local"], one["effective"], one["owner"])
        for one in why(f"{ROUTE}/route-attributes/route-preference")
    ] == [("10", "5", "high")]
    assert why(f"{SHOP}/settings/hours")[0]["winner"] == "default"
    assert "1234" in str(why(SHOP)) and "1234" not in str(why(SHOP, "--as", "low"))
    assert (
        "1234"
        not in agent.command("diff", "--as", "low", "--to", "ephemeral").stdout
        + agent.command("why", "--as", "low", f"{SHOP}/settings/code").stdout
    )
    done = agent.command("diff", TEMP)
    assert (done.returncode, words(done.stdout)) == (
        7,
        [["-", f"/{TEMP}", "68"], ["+", f"/{TEMP}", "70"]],
    )


def test_watch_prints_notifications_and_changes(agent):
    def watch(*flags):
        watcher = subprocess.Popen(
            [OVERPANE, "watch", "-a", agent.folder, "-n", "1", *flags],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        assert "Watching" in watcher.stderr.readline()
        return watcher

    agent.ok("set", "-e", TEMP, 60, "--as", "low")
    watchers = [
        watch("--as", "low", "--json", "/overpane-i2rs:preempted"),
        watch("-d", "effective", f"/{TEMP}"),
    ]
    degrees = iter(range(61, 1000))
    eventually(
        lambda: (
            agent.ok("set", "-e", TEMP, 61 + next(degrees) % 9, "--as", "high")
            or watchers[1].poll() is not None
        )
    )
    notice, change = (watcher.communicate()[0] for watcher in watchers)
    assert (
        json.loads(notice)["ietf-restconf:notification"]["overpane-i2rs:preempted"]["winner"]
        == "high"
    )
    assert change.split()[1:3] == ["replace", f"/{TEMP}"]


def test_metrics_health_and_structured_logs(make_agent):
    agent = make_agent().start("--metrics", "127.0.0.1:0", "--log-format", "json")
    scraper = Restconf(agent.endpoints["metrics"], None)
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    agent.admin.merge(EPHEMERAL, {TEMP: 99}).expect(400)
    agent.admin.merge(EPHEMERAL, {TEMP: 61}).expect()
    families = text_string_to_metric_families(scraper.send("GET", "/metrics").text)
    values = {
        (sample.name.removeprefix("overpane_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    assert (
        values["plugin_events_total", "thermostat", "refusal"]
        == values["requests_total", "restconf", "invalid-value"]
        == 1
    )
    assert (
        values["plugin_call_seconds_count", "thermostat", "apply"] == 2
        and values[("ephemeral_units",)] == 1
    )
    assert all(
        values["write_phase_seconds_sum", phase] > 0
        for phase in ("arbitrate", "validate", "handlers-apply", "store")
    )
    assert scraper.send("GET", "/health").status == 200 and "is healthy" in agent.ok("status")
    (agent.folder / "plugins/broken.wasm").write_text("no")
    eventually(lambda: scraper.send("GET", "/health").status == 503)
    done = agent.command("status")
    assert (
        done.returncode == 7
        and "broken" in done.stdout
        and ["high", "10", "0"] in words(done.stdout)
    )
    lines = [json.loads(line) for line in agent.log().splitlines()]
    assert {"level": "INFO", "listener": "metrics"}.items() <= next(
        line for line in lines if line.get("listener") == "metrics"
    ).items()


def test_completions_and_the_man_page_know_the_commands():
    script = output(OVERPANE, "completions", "bash")
    offered = run(
        "bash",
        input=script
        + "\nCOMP_WORDS=(overpane wh); COMP_CWORD=1; _overpane overpane wh overpane; echo ${COMPREPLY[*]}",
    )
    assert offered.stdout == "why\n" and "overpane\\-why(1)" in output(OVERPANE, "man")
