import pytest
from harness import (
    EFFECTIVE,
    EPHEMERAL,
    OPERATIONAL,
    RUNNING,
    TEMP,
    config,
    outline,
    refused,
    routes,
    rpc,
    temp,
)

I2RS = 'xmlns="urn:overpane:i2rs"'
YARD = f"{EPHEMERAL}/yard:yard"


@pytest.fixture
def agent(make_agent):
    return make_agent(modules=["yard", "gauge"]).start()


@pytest.fixture
def low(agent):
    return agent.restconf("low")


@pytest.fixture
def high(agent):
    return agent.restconf("high")


def write(client, query="", datastore=EPHEMERAL, **members):
    return client.merge(datastore + query, {"yard:yard": members})


def test_the_drafts_exclusive_container_in_an_entry(low, high):
    events = high.subscribe()
    write(low, track=[{"name": "t", "length": 1, "signal": {"aspect": "red"}}]).expect()
    write(high, track=[{"name": "t", "length": 2}]).expect()
    for signal in [{"aspect": "red"}, {"note": "mine"}]:
        write(high, track=[{"name": "t", "signal": signal}]).error(409, "exclusive")
    error = high.send("DELETE", f"{YARD}/track=t").error(409, "exclusive")
    assert error["error-info"]["overpane-i2rs:owner"] == "low"
    assert high.read(f"{YARD}/track=t/signal") == {"cname": "low", "aspect": "red"}
    low.send("DELETE", f"{YARD}/track=t/signal/aspect").expect()
    assert events.until("released")["path"] == ["/yard:yard/track[name='t']/signal"]
    write(high, track=[{"name": "t", "signal": {"aspect": "green"}}]).expect()


def test_the_drafts_exclusive_entry_with_cname_as_a_key(agent, low, high):
    write(low, path=[{"to": "x", "via": "a"}]).expect()
    path = '<yard xmlns="urn:example:yard"><path><to>x</to><via>b</via></path></yard>'
    agent.netconf("high").edit_config(config(path), target="ephemeral")
    assert low.read(f"{EFFECTIVE}/yard:yard/path") == [
        {"to": "x", "cname": "high", "via": "b"},
        {"to": "x", "cname": "low", "via": "a"},
    ]
    write(high, path=[{"to": "x", "cname": "low", "via": "c"}]).error(409, "exclusive")
    write(high, path=[{"to": "y", "cname": "low"}]).error(409, "exclusive")
    write(agent.admin, datastore=RUNNING, path=[{"to": "x"}]).error(400, "ephemeral-only")
    agent.admin.call("overpane-i2rs:withdraw", {"client": "low"}).expect()
    assert low.read(f"{YARD}/path=x,low") is None


def test_the_drafts_exclusive_list(low, high):
    write(low, timetable={"train": [{"number": 1}]}).expect()
    write(high, timetable={"train": [{"number": 2}]}).error(409, "exclusive")
    write(low, timetable={"train": [{"number": 2}]}).expect()
    assert high.read(f"{YARD}/timetable") == {
        "cname": "low",
        "train": [{"number": 1}, {"number": 2}],
    }


def test_a_lower_level_needs_the_model_the_operator_and_the_request(agent, low, high):
    loose, bare = [{"name": "w", "weight": 1, "track": "none"}], [{"name": "bare"}]
    referential, syntax = "?ephemeral-validation=no-referential", "?ephemeral-validation=no-check"
    write(low, referential, wagon=loose).error(403, "validation-level-denied")
    agent.policy(ephemeral_validation="no-referential")
    write(low, wagon=loose).error(409, "instance-required")
    write(low, syntax, wagon=bare).error(403, "validation-level-denied")
    assert write(low, referential, wagon=bare).status >= 400
    write(low, referential, wagon=loose, crane=loose).expect()
    agent.policy(ephemeral_validation="syntax")
    write(low, syntax, crane=bare).error(403, "validation-level-denied")
    write(low, referential, shunter="none").error(403, "validation-level-denied")
    write(agent.admin, syntax, RUNNING, wagon=bare).error(400, "invalid-value")
    write(high, syntax, wagon=[{"name": "held", "weight": 1}, *bare]).expect()

    write(low, syntax, wagon=[{"name": "v", "weight": 256}]).error(400, "invalid-value")
    write(low, syntax, wagon=[{"name": "held", "weight": 2}]).error(409, "outranked")
    agent.admin.merge(
        RUNNING, {"ietf-netconf-acm:nacm": {"overpane-agent:ephemeral-write-default": "deny"}}
    ).expect()
    write(low, syntax, wagon=[{"name": "v"}]).error(403, "access-denied")


def test_a_later_validate_tells_each_writer_what_it_broke(agent, low):
    agent.policy(ephemeral_validation="syntax")
    events, session = low.subscribe(), agent.netconf("low")
    wagon = '<yard xmlns="urn:example:yard"><wagon><name>w</name><weight>1</weight><track>t</track></wagon></yard>'
    target = "<target><ephemeral/><ephemeral-validation>syntax</ephemeral-validation></target>"
    rpc(session, f"<edit-config>{target}{config(wagon)}</edit-config>")
    write(agent.restconf("high"), track=[{"name": "other"}]).expect()
    refused("data-missing", agent.netconf().validate, "ephemeral")
    told = events.until("constraint-violated")
    assert (told["path"], told["rpc"]) == (["/yard:yard/wagon[name='w']/track"], "edit-config")
    assert (
        low.read(f"{YARD}/wagon=w?with-owner")[0]["@track"]["overpane-i2rs:write-id"]
        == told["write-id"]
    )
    write(agent.admin, datastore=RUNNING, track=[{"name": "t"}]).expect()
    low.call("overpane-i2rs:validate-ephemeral").expect()


def test_a_constraint_on_state_is_checked_at_the_write_and_watched(agent, low):
    events = low.subscribe()
    assert (
        "too cold"
        in low.merge(EPHEMERAL, {"gauge:fan": 99}).error(412, "must-violation")["error-message"]
    )
    low.merge(EPHEMERAL, {"gauge:fan": 65}).expect()
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()
    assert events.until("constraint-violated")["path"] == ["/gauge:fan"]
    assert low.read("data/gauge:fan") == 65


def test_local_configuration_cannot_be_constrained_by_ephemeral_only_data(agent):
    module = agent.scratch / "bad.yang"
    module.write_text(
        'module bad { yang-version 1.1; namespace urn:bad; prefix b; import gauge { prefix g; } leaf x { type uint8; must "/g:fan"; } }'
    )
    done = agent.command("plugin", "install", module)
    assert done.returncode == 1 and "/bad:x" in done.stderr and "ephemeral" in done.stderr


@pytest.mark.parametrize(
    ("option", "kept", "failures"),
    [("rollback", [], 2), ("stop", ["a"], 1), ("continue", ["a", "c"], 2)],
)
def test_error_options(low, option, kept, failures):
    wagons = [
        {"name": name, "weight": 1} | ({"track": "none"} if name in "bd" else {}) for name in "abcd"
    ]
    errors = write(low, f"?error-option={option}-on-error", wagon=wagons).errors(409)
    assert [error["error-path"] for error in errors] == [
        f"/yard:yard/wagon[name='{name}']/track" for name in "bd"[:failures]
    ]
    assert [wagon["name"] for wagon in low.read(f"{YARD}/wagon") or []] == kept


def test_an_asynchronous_write_is_answered_first_and_its_outcome_follows(agent, low, rogue):
    agent.ok("plugin", "install", rogue)
    events, url = low.subscribe(), f"{EPHEMERAL}?apply=async&secondary-identity=app"
    reply = low.merge(url, {TEMP: 70}).expect(202)
    assert events.until("write-completed") == {
        "client": "low",
        "write-id": reply.headers["Write-Id"],
        "secondary-identity": "app",
    }
    low.merge(url, {TEMP: 99}).error(400, "invalid-value")

    reply = low.merge(url, {"rogue:box": {"item": [{"name": "a", "on-apply": "sleep"}]}}).expect(
        202
    )
    assert low.read(f"{EFFECTIVE}/rogue:box/item=a")
    assert low.read(f"{OPERATIONAL}/rogue:box/item=a?content=config") is None
    assert events.until("write-failed")["write-id"] == reply.headers["Write-Id"]
    assert low.read(f"{EFFECTIVE}/rogue:box/item=a") is None

    reply = rpc(
        agent.netconf("low"),
        f"<edit-config><target><ephemeral/></target><apply {I2RS}>async</apply>{config(temp(71))}</edit-config>",
    )
    assert outline(reply) == f"write-id={events.until('write-completed')['write-id']}"


def test_with_owner_on_both_protocols(agent, low):
    low.merge(f"{EPHEMERAL}?secondary-identity=%3Capp%3E", {TEMP: 70}).expect()
    notes = low.send("GET", f"data/{TEMP}?with-owner").expect().text
    assert all(text in notes for text in [':owner":"low"', ':priority":1', '"<app>"', ':time":"20'])
    reply = rpc(
        agent.netconf(),
        f"<get-config><source><ephemeral/></source><with-owner {I2RS}/></get-config>",
    )
    assert "desired-temp@owner:low@priority:1@secondary-identity:<app>" in outline(reply)
    assert "owner" not in low.send("GET", f"data/{TEMP}").text


def test_link_ephemeral_shows_what_a_commit_would_evict(agent, low):
    write(agent.admin, datastore=RUNNING, track=[{"name": "t"}]).expect()
    write(low, shunter="t").expect()
    session, other = agent.netconf(), agent.netconf()
    session.edit_config(
        config('<yard xmlns="urn:example:yard" nc:operation="delete"/>'), target="candidate"
    )
    session.validate("candidate")
    rpc(session, f"<link-ephemeral {I2RS}><target>candidate</target></link-ephemeral>")
    error = refused("operation-failed", session.validate, "ephemeral")
    assert (error.app_tag, error.path.strip()) == ("would-evict", "/y:yard/y:shunter")
    get = '<get-data xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"><datastore>overpane-i2rs:effective</datastore></get-data>'
    assert "shunter" not in outline(rpc(session, get)) and "shunter" in outline(rpc(other, get))
    assert agent.admin.read(f"{EFFECTIVE}/yard:yard/shunter?link-ephemeral=candidate") is None
    assert low.read(f"{YARD}/shunter") == "t"


def test_a_returning_controller_resynchronises_with_no_flap(low):
    def load(*indexes):
        low.merge(EPHEMERAL, routes(indexes)).expect()

    def operations():
        return int(low.read("data/overpane-agent:fib/operations"))

    load(1, 2, 3)
    before = operations()
    low.call("overpane-i2rs:sweep").error(400, "invalid-value")
    low.call("overpane-i2rs:mark-stale").expect()
    load(1, 2)
    assert operations() == before
    low.call("overpane-i2rs:sweep").expect()
    left = low.read(f"{EPHEMERAL}/ietf-i2rs-rib:routing-instance/rib-list=main/route-list")
    assert ([route["route-index"] for route in left], operations()) == (["1", "2"], before + 1)


def test_the_library_describes_ephemeral_support(agent, low):
    library = low.read("data/ietf-yang-library:yang-library")
    modules = {module["name"]: module for module in library["module-set"][0]["module"]}
    assert [
        modules[name]["overpane-agent:ephemeral"] for name in ["gauge", "yard", "ietf-netconf-acm"]
    ] == ["all", "part", "none"]
    assert {
        "path": "/yard:yard/path",
        "panes": "only",
        "ephemeral-validation": "full-check",
    } in modules["yard"]["overpane-agent:ephemeral-node"]
    ports = {endpoint["port"] for endpoint in library["overpane-agent:i2rs"]["endpoint"]}
    assert ports == {agent.port(name) for name in agent.endpoints if name != "console"}
