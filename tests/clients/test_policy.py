import shutil

import pytest
from harness import (
    EFFECTIVE,
    EPHEMERAL,
    OPERATIONAL,
    OVERPANE,
    ROOT,
    RUNNING,
    TEMP,
    eventually,
    output,
)

PATH = [f"/{TEMP}"]


@pytest.fixture
def low(agent):
    """A client of an agent whose operator has set 68 degrees."""
    agent.admin.merge(RUNNING, {TEMP: 68}).expect()
    return agent.restconf("low")


def degrees(agent):
    return agent.admin.read(f"{EFFECTIVE}/{TEMP}")


def test_the_drafts_monitoring_only(agent, low):
    events = low.subscribe()
    low.merge(EPHEMERAL, {TEMP: 70}).expect()
    agent.policy(ephemeral_overrides_local=False, local_update_overrides_ephemeral=True)
    assert (events.until("evicted")["path"], degrees(agent)) == (PATH, 68)
    low.merge(EPHEMERAL, {TEMP: 70}).error(409, "local-wins")
    low.merge(EPHEMERAL, {"workshop:sign": "open"}).expect()
    agent.policy(ephemeral_writes=False)
    low.merge(EPHEMERAL, {"workshop:sign": "shut"}).error(403, "ephemeral-writes-off")
    assert low.read("data/overpane-agent:policy/ephemeral-writes") is False
    low.call("overpane-i2rs:withdraw").expect()
    assert low.read(EPHEMERAL) == {}


def test_the_drafts_normal_case(agent, low):
    low.merge(EPHEMERAL, {TEMP: 70}).expect()
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    assert degrees(agent) == 70
    low.send("DELETE", f"{EPHEMERAL}/{TEMP}").expect()
    assert degrees(agent) == 60


def test_the_drafts_change_until_the_next_configuration_update(agent, low):
    agent.policy(local_update_overrides_ephemeral=True)
    events = low.subscribe()
    low.merge(EPHEMERAL, {TEMP: 70, "workshop:sign": "open"}).expect()
    assert degrees(agent) == 70
    agent.admin.merge(RUNNING, {TEMP: 68}).expect()
    assert (events.until("evicted")["path"], degrees(agent)) == (PATH, 68)
    assert low.read(EPHEMERAL) == {"workshop:sign": "open"}


def test_a_module_overrides_the_agents_knobs(agent, low):
    agent.admin.merge(RUNNING, {"workshop:sign": "shut"}).expect()
    agent.policy(module=[{"name": "thermostat", "local-priority": 5}])
    low.merge(EPHEMERAL, {"workshop:sign": "open"}).expect()
    low.merge(EPHEMERAL, {TEMP: 70}).error(409, "local-wins")
    agent.restconf("high").merge(EPHEMERAL, {TEMP: 70}).expect()


def test_retained_values_come_back_best_first_and_follow_priorities(agent, low):
    agent.policy(retain_preempted=True)
    agent.priority("peer", 5)
    peer, high, events = agent.restconf("peer"), agent.restconf("high"), low.subscribe()
    for client, value in [(low, 61), (peer, 62), (high, 63)]:
        client.merge(EPHEMERAL, {TEMP: value}).expect()
    high.send("DELETE", f"{EPHEMERAL}/{TEMP}").expect()
    assert degrees(agent) == 62
    agent.priority("low", 7)
    told = events.before("reevaluation-completed")
    assert [name for name, _ in told if not name.startswith(("netconf", "agent"))] == [
        "preempted",
        "priority-changed",
        "reevaluation-started",
        "released",
        "reevaluation-completed",
    ]
    assert (told[-2][1]["restored"], degrees(agent)) == ([None], 61)
    agent.policy(retain_preempted=False)
    low.call("overpane-i2rs:withdraw").expect()
    assert degrees(agent) == 68


def test_a_client_that_loses_the_right_to_its_data_loses_the_data(agent, low):
    events = low.subscribe()
    low.merge(EPHEMERAL, {TEMP: 70, "workshop:sign": "open"}).expect()
    rule = {
        "name": "no",
        "module-name": "thermostat",
        "access-operations": "create update",
        "action": "deny",
    }
    nacm = {
        "groups": {"group": [{"name": "g", "user-name": ["low"], "overpane-agent:priority": 3}]},
        "rule-list": [{"name": "g", "group": ["g"], "rule": [rule]}],
    }
    agent.admin.merge(RUNNING, {"ietf-netconf-acm:nacm": nacm}).expect()
    assert dict(events.before("reevaluation-completed"))["evicted"]["path"] == PATH
    assert low.read(EPHEMERAL) == {"workshop:sign": "open"}
    agent.ok("client", "remove", "low")
    assert agent.admin.read(EPHEMERAL) == {}


def test_quotas_and_max_clients_refuse_a_whole_write(agent, low):
    agent.policy(max_units=2, max_clients=1)
    low.shop(EPHEMERAL, step=["a", "b", "c"]).error(409, "quota-exceeded")
    low.shop(EPHEMERAL, step=["a", "b"]).expect()
    assert low.read("data/overpane-agent:clients/client=low/units") == "2"
    agent.restconf("high").merge(EPHEMERAL, {TEMP: 70}).error(409, "too-many-clients")
    own = {"client": [{"name": "low", "max-units": 3}]}
    agent.admin.merge(RUNNING, {"overpane-agent:clients": own}).expect()
    low.shop(EPHEMERAL, step=["c"]).expect()
    agent.admin.call("overpane-i2rs:withdraw", {"client": "low"}).expect()
    agent.restconf("high").merge(EPHEMERAL, {TEMP: 70}).expect()
    low.call("overpane-i2rs:withdraw", {"client": "high"}).error(403, "access-denied")


def test_learned_values_lie_between_the_panes_or_on_top(agent, rogue, low):
    project = agent.scratch / "learner"
    shutil.copytree(ROOT / "tests/plugins/rogue/yang", project / "yang")
    (project / "plugin.toml").write_text(
        'name = "rogue"\nversion = "1.0.0"\n[[module]]\nname = "rogue"\n[needs]\nlearn = true\n'
    )
    output(OVERPANE, "plugin", "pack", project, "--component", rogue)
    assert "learn" in agent.command("plugin", "install", project / "dist/rogue.wasm").stderr
    agent.ok("plugin", "grant", "rogue", "learn")
    agent.ok("plugin", "install", project / "dist/rogue.wasm")

    def size(value):
        return {"rogue:box": {"item": [{"name": "a", "size": value}]}}

    def shown():
        (item,) = low.read(f"{OPERATIONAL}/rogue:box/item=a?with-origin")
        return item["size"], item.get("@size", item.get("@"))["ietf-origin:origin"].split(":")[1]

    agent.admin.merge(RUNNING, size(1)).expect()
    low.call("rogue:run", {"script": "learn rogue:box/item=a/size 2"}).expect()
    assert eventually(lambda: shown() == (2, "learned"))
    low.merge(EPHEMERAL, size(3)).expect()
    assert shown() == (3, "ephemeral-origin")
    agent.policy(ephemeral_overrides_dynamic=False)
    assert shown() == (2, "learned")
    low.call("rogue:run", {"script": f"learn {TEMP} 60"}).error(403, "access-denied")
    low.call("rogue:run", {"script": "learn"}).expect()
    assert eventually(lambda: shown() == (3, "ephemeral-origin"))
