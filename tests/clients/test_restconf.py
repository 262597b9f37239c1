"""The exchanges of RFC 8040 appendix B and RFC 8072 appendix A, in both panes."""

import json

import pytest
from harness import EPHEMERAL, OPERATIONAL, RUNNING, TEMP, TOOLS, output, shop

SHOP = "workshop:workshop"
LONG_AGO = "Thu, 26 Jan 2017 20:56:30 GMT"


@pytest.fixture(params=["data", EPHEMERAL])
def root(request, make_agent):
    """A client, and the URL of a datastore that has the three tools."""
    admin = make_agent().start().admin
    admin.shop(request.param, tools={"tool": TOOLS}).expect()
    return admin, request.param


def patch(client, url, *edits):
    entries = [
        {"edit-id": f"e{at}", "operation": operation, "target": target, **rest}
        for at, (operation, target, rest) in enumerate(edits)
    ]
    reply = client.send(
        "PATCH",
        url,
        {"ietf-yang-patch:yang-patch": {"patch-id": "p", "comment": "c", "edit": entries}},
        Content_Type="application/yang-patch+json",
    )
    return reply.status, json.loads(reply.text)["ietf-yang-patch:yang-patch-status"]


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_curl_discovers_the_api_and_downloads_a_schema(agent, version):
    def get(url):
        body, used = output(
            *agent.curl("low", url, f"--http{version}", "-w", "%{http_version}")
        ).rsplit("}", 1)
        assert used.strip() == version
        return body + "}"

    assert json.loads(get("")) == {
        "ietf-restconf:restconf": {
            "data": {},
            "operations": {},
            "yang-library-version": "2019-01-04",
        }
    }
    assert json.loads(get("?fields=data")) == {"ietf-restconf:restconf": {"data": {}}}
    capabilities = get("data/ietf-restconf-monitoring:restconf-state/capabilities")
    assert all(
        f":{name}:1.0" in capabilities
        for name in ["depth", "fields", "with-defaults", "with-origin", "yang-patch"]
    )
    modules = json.loads(get("data/ietf-yang-library:modules-state"))[
        "ietf-yang-library:modules-state"
    ]["module"]
    for module in modules:
        assert f"module {module['name']}" in get(module["schema"].split("/restconf/", 1)[1])
    (location,) = agent.admin.read(
        "data/ietf-yang-library:yang-library/module-set=complete/module=workshop/location"
    )
    assert (
        agent.admin.send("GET", "/" + location.split("/", 3)[3]).headers["Content-Type"]
        == "application/yang"
    )
    assert json.loads(get(f"data/{SHOP}?depth=1&")) == {SHOP: {}}


def test_depth_and_fields(root):
    client, datastore = root
    url = f"{datastore}/{SHOP}"
    assert client.read(f"{url}?depth=unbounded") == {"tools": {"tool": TOOLS}}
    assert client.read(f"{url}?depth=1") == {}
    assert client.read(f"{url}?depth=2") == {"tools": {}}
    assert client.read(f"{url}/tools/tool=saw?depth=2") == [TOOLS[2] | {"site": {}}]
    assert client.read(f"{url}/tools/tool=saw?fields=kind;site/bay") == [
        {"name": "saw", "kind": "hand", "site": {"bay": 2}}
    ]
    assert client.read(f"{url}/tools/tool?fields=site&depth=1") == [
        {"name": one["name"], "site": {}} for one in TOOLS
    ]
    picked = client.read(f"{datastore}?fields={SHOP}/tools/tool(serial;site(shelf))")
    assert picked == {
        SHOP: {
            "tools": {
                "tool": [
                    {"name": one["name"], "serial": one["serial"], "site": {"shelf": one["serial"]}}
                    for one in TOOLS
                ]
            }
        }
    }
    for query in [
        "depth=0",
        "fields=colour",
        "fields=tools(tool",
        "with-origin",
        "with-defaults=some",
    ]:
        client.send("GET", f"{url}?{query}").error(400, "invalid-value")
    client.send("DELETE", f"{url}?depth=1").error(400, "invalid-value")


def test_with_defaults(root):
    client, datastore = root
    client.shop(datastore, settings={"hours": 8, "motto": "m"}).expect()
    url = f"{datastore}/{SHOP}/settings"
    assert (
        client.read(url)
        == client.read(f"{url}?with-defaults=explicit")
        == {"hours": 8, "motto": "m"}
    )
    assert client.read(f"{url}?with-defaults=trim") == {"motto": "m"}
    assert client.read(f"{url}?with-defaults=report-all") == {"hours": 8, "shifts": 1, "motto": "m"}
    assert client.read(f"{url}?with-defaults=report-all-tagged")["@shifts"] == {
        "ietf-netconf-with-defaults:default": True
    }


def test_content_and_origins(agent):
    agent.admin.merge(RUNNING, {TEMP: 65}).expect()
    agent.admin.shop(EPHEMERAL, tools={"tool": [{"name": "saw", "kind": "new"}]}).expect()
    both = f"data?fields={TEMP};thermostat:actual-temp&content="
    assert [list(agent.admin.read(both + content)) for content in ("config", "nonconfig")] == [
        [TEMP],
        ["thermostat:actual-temp"],
    ]
    assert len(agent.admin.read(both + "all")) == 2
    (saw,) = agent.admin.read(f"{OPERATIONAL}/{SHOP}/tools/tool=saw?with-origin")
    assert [saw[name]["ietf-origin:origin"] for name in ("@", "@kind")] == [
        "ietf-origin:intended",
        "overpane-i2rs:ephemeral-origin",
    ]
    assert agent.admin.read(f"{OPERATIONAL}/{SHOP}/settings/hours") == 8
    assert agent.admin.read(f"{RUNNING}/{SHOP}/settings/hours") is None


def test_conditional_requests(root):
    client, datastore = root
    url, body = f"{datastore}/{SHOP}/tools/tool=saw", {"tool": [{"kind": "new"}]}
    seen, whole = client.send("HEAD", url).headers, client.send("HEAD", datastore).headers["ETag"]
    assert (
        seen["ETag"] != client.send("HEAD", url, Accept="application/yang-data+xml").headers["ETag"]
    )
    client.send("GET", url, If_None_Match=seen["ETag"]).expect(304)
    client.send("GET", url, If_Modified_Since=seen["Last-Modified"]).expect(304)
    client.send("GET", url, If_Modified_Since=LONG_AGO).expect(200)
    client.send("PATCH", url, body, If_Unmodified_Since=LONG_AGO).error(412, "operation-failed")
    client.send("PUT", url, body, If_None_Match="*").error(412, "operation-failed")

    client.merge(datastore, {TEMP: 60}).expect()
    client.send("PATCH", datastore, {TEMP: 61}, If_Match=whole).error(412, "operation-failed")
    written = client.send("PATCH", url, body, If_Match=seen["ETag"]).expect(204)
    assert written.headers["ETag"] == client.send("GET", url).headers["ETag"] != seen["ETag"]
    client.send("DELETE", url, If_Match=seen["ETag"]).error(412, "operation-failed")
    client.send("DELETE", url, If_Match=written.headers["ETag"]).expect(204)
    client.send("PUT", url, body, If_Match="*").error(412, "operation-failed")


def test_a_datastore_is_merged_and_replaced_and_entries_are_inserted(root):
    client, datastore = root
    client.merge(datastore, {"ietf-restconf:data": {TEMP: 60, "workshop:sign": "open"}}).expect(204)
    client.send("PUT", datastore, {"ietf-restconf:data": {"workshop:sign": "shut"}}).expect(204)
    assert [client.read(f"{datastore}/{path}") for path in (TEMP, SHOP, "workshop:sign")] == [
        None,
        None,
        "shut",
    ]
    for number, query in [
        (1, "last"),
        (2, "first"),
        (3, "after&point=%2Fworkshop%3Aworkshop%2Fjob%3D2"),
    ]:
        created = client.send(
            "POST", f"{datastore}/{SHOP}?insert={query}", {"job": [{"id": number}]}
        ).expect(201)
        assert (
            created.headers["Location"].endswith(f"/{SHOP}/job={number}")
            and created.headers["ETag"]
        )
    assert client.read(f"{datastore}/{SHOP}/job") == [{"id": 2}, {"id": 3}, {"id": 1}]


def test_yang_patch(root):
    client, datastore = root
    url, done = f"{datastore}/{SHOP}", (200, {"patch-id": "p", "ok": [None]})

    def job(number):
        return {"value": {"workshop:job": [{"id": number}]}}

    assert patch(client, url, ("create", "/job=1", job(1)), ("create", "/job=2", job(2))) == done
    status, failed = patch(client, url, ("create", "/job=9", job(9)), ("create", "/job=1", job(1)))
    (edit,) = failed["edit-status"]["edit"]
    assert (status, edit["edit-id"], edit["errors"]["error"][0]["error-tag"]) == (
        409,
        "e1",
        "data-exists",
    )
    assert (
        patch(client, url, ("insert", "/job=3", job(3) | {"where": "after", "point": "/job=1"}))
        == done
    )
    assert (
        patch(
            client,
            url,
            ("move", "/job=1", {"where": "after", "point": "/job=2"}),
            ("remove", "/job=7", {}),
        )
        == done
    )
    assert client.read(f"{url}/job") == [{"id": 3}, {"id": 2}, {"id": 1}]
    assert patch(client, url, ("delete", "/job=7", {}))[0] == 404
    assert patch(client, url, ("merge", "/job", job(1)))[0] == 400
    assert patch(client, f"{url}/job=7", ("remove", "/tool", {}))[0] == 404

    assert done == patch(
        client,
        datastore,
        ("create", f"/{TEMP}", {"value": {TEMP: 60}}),
        ("merge", f"/{SHOP}/settings", {"value": {"workshop:settings": {"hours": 5}}}),
        ("replace", f"/{SHOP}/tools/tool=saw", {"value": {"tool": [{"name": "saw"}]}}),
    )
    assert client.read(f"{url}/tools/tool=saw") == [{"name": "saw"}]

    edit = f"<edit><edit-id>a&lt;</edit-id><operation>create</operation><target>/</target><value>{shop('<step>x</step>')}</value></edit>"
    for operation, status, expected in [
        ("create", 409, "<edit-id>a&lt;</edit-id><errors><error>"),
        ("merge", 200, "<ok/>"),
    ]:
        xml = f'<yang-patch xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-patch"><patch-id>x</patch-id>{edit.replace("create", operation)}</yang-patch>'
        assert (
            expected
            in client.send("PATCH", url, xml, Content_Type="application/yang-patch+xml")
            .expect(status)
            .text
        )


def test_head_and_options_tell_whether_a_resource_is_or_can_be_ephemeral(agent):
    agent.admin.merge(EPHEMERAL, {TEMP: 60}).expect()
    for path, expected in {
        TEMP: ("all", "true"),
        SHOP: ("all", "false"),
        "": ("part", "true"),
        "overpane-agent:clients": ("none", "false"),
    }.items():
        for method in ["HEAD", "OPTIONS"]:
            headers = agent.admin.send(method, f"data/{path}").expect(200).headers
            assert (headers["Ephemeral-Support"], headers["Ephemeral-Data"]) == expected
    assert "application/yang-patch+json" in headers["Accept-Patch"]


def test_pruning_leaves_the_target_and_state_is_never_cached(agent):
    saw = f"data/{SHOP}/tools/tool=saw"
    assert agent.admin.read(f"{saw}?content=nonconfig") == [{"name": "saw"}]
    agent.admin.shop(RUNNING, settings={"motto": "m"}).expect()
    assert agent.admin.read(f"data/{SHOP}/settings?fields=mains") == {}
    tag = agent.admin.send("HEAD", "data").headers["ETag"]
    agent.admin.send("GET", "data", If_None_Match=tag).expect(200)
    agent.admin.send("GET", "data?content=config", If_None_Match=tag).expect(304)
