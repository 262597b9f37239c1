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
    Restconf,
    output,
)

PUBLIC = {"motto": "open", "shelf": [{"name": "top", "stock": 3}]}


@pytest.fixture
def agent(make_agent):
    agent = make_agent(modules=["kiosk"]).start("--insecure-http", "127.0.0.1:0")
    kiosk = PUBLIC | {
        "shelf": [PUBLIC["shelf"][0] | {"supplier": "HIDDEN"}],
        "customer": [{"name": "HIDDEN", "visits": 1}],
        "alarm": {},
    }
    for datastore in (RUNNING, EPHEMERAL):
        agent.admin.merge(datastore, {"kiosk:kiosk": kiosk, TEMP: 60}).expect()
    return agent


@pytest.fixture
def plain(agent):
    return Restconf(agent.endpoints["insecure-http"], None)


def test_it_is_off_by_default(make_agent):
    assert "insecure-http" not in make_agent().start().endpoints


@pytest.mark.parametrize("nacm", [True, False])
def test_reads_show_what_is_marked_and_nothing_else(agent, plain, nacm):
    agent.admin.merge(RUNNING, {"ietf-netconf-acm:nacm": {"enable-nacm": nacm}}).expect()
    for datastore in ["data", RUNNING, EPHEMERAL, EFFECTIVE, OPERATIONAL]:
        for query in ["", "?with-defaults=report-all", "?content=config&depth=9"]:
            assert plain.read(datastore + query) == {"kiosk:kiosk": PUBLIC}
    assert plain.read("data/kiosk:kiosk?fields=till;motto") == {"motto": "open"}
    assert not {"etag", "last-modified", "ephemeral-data"} & {
        name.lower() for name in plain.send("GET", "data/kiosk:kiosk").headers
    }

    inside = "/till /absent /customer /customer=HIDDEN/visits /customer=other/visits /alarm /shelf=top/supplier /shelf=x,y ?fields=absent ?with-owner ?depth=0"
    others = f"data/{TEMP} data/ietf-yang-library:yang-library operations yang/kiosk.yang streams/trace/json ds/ietf-datastores:candidate subscriptions/1 {EFFECTIVE}?link-ephemeral=candidate"
    replies = [
        plain.send("GET", url)
        for url in [f"data/kiosk:kiosk{rest}" for rest in inside.split()] + others.split()
    ]
    assert len({reply.expect(404).text for reply in replies}) == 1


def test_it_accepts_no_write_and_is_traced(agent, plain):
    for method, url in [
        (method, f"{EPHEMERAL}/kiosk:kiosk/motto")
        for method in ("PUT", "PATCH", "POST", "DELETE", "OPTIONS")
    ] + [("POST", "operations/overpane-i2rs:withdraw")]:
        Restconf(plain.address, None).send(method, url, {"motto": "shut"}).expect(405)
    assert plain.read("data/kiosk:kiosk/motto") == "open"
    agent.stop()
    lines = agent.ok("trace", "--client", "'anonymous'").splitlines()
    assert [line.split()[2] for line in lines] == [
        "PUT",
        "PATCH",
        "POST",
        "DELETE",
        "OPTIONS",
        "POST",
        "GET",
    ]


def test_its_stream_carries_only_marked_notifications(agent, plain, rogue):
    project = agent.scratch / "marked"
    shutil.copytree(ROOT / "tests/plugins/rogue/yang", project / "yang")
    marks = '[[mark]]\npath = "/rogue:alarm"\nnon-secure-ok = true\n'
    (project / "plugin.toml").write_text(
        (ROOT / "tests/plugins/rogue/plugin.toml").read_text() + marks
    )
    output(OVERPANE, "plugin", "pack", project, "--component", rogue)
    live = plain.subscribe()
    agent.ok("plugin", "install", project / "dist/rogue.wasm")
    agent.admin.merge(RUNNING, {"rogue:box": {"item": [{"name": "a"}]}}).expect()
    agent.admin.call(
        "rogue:run", {"script": 'notify rogue:box/item=a/poked {}; notify rogue:alarm {"level": 1}'}
    ).expect()
    assert live.next() == ("alarm", {"level": 1})
    replay = plain.subscribe("streams/NETCONF/json?start-time=2020-01-01T00:00:00Z&filter=true()")
    assert [name for name, _ in replay.before("replayComplete")] == ["alarm", "replayComplete"]
