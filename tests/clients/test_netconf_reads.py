"""Filters, defaults, origins and schemas, through ncclient."""

import pytest
from harness import EPHEMERAL, RUNNING, TEMP, config, outline, refused, rpc, shop

NMDA = 'xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"'
DRILL = "tool(name=drill kind=power serial=1 site(bay=1 shelf=1))"
FILE = "tool(name=file kind=hand serial=2 site(bay=2 shelf=2))"
SAW = "tool(name=saw kind=hand serial=3 site(bay=2 shelf=3))"


def get_data(session, datastore, rest):
    module = "overpane-i2rs" if datastore in ("ephemeral", "effective") else "ietf-datastores"
    return outline(
        rpc(
            session,
            f"<get-data {NMDA}><datastore>{module}:{datastore}</datastore>{rest}</get-data>",
        )[0]
    )


@pytest.mark.parametrize("transport", ["ssh", "tls"])
def test_subtree_filters_select_as_rfc_6241_section_6_4_shows(agent, transport):
    session = agent.netconf("low", transport)

    def tools(content):
        found = outline(
            session.get_config("running", ("subtree", shop(f"<tools>{content}</tools>"))).data
        )
        return found.removeprefix("workshop(tools(").removesuffix("))")

    everything = outline(session.get().data)
    assert DRILL in everything and "actual-temp=65" in everything
    assert outline(rpc(session, '<get><filter type="subtree"> </filter></get>')) == "data"
    assert tools("") == tools("<tool/>") == f"{DRILL} {FILE} {SAW}"
    assert tools("<tool><name/></tool>") == "tool(name=drill) tool(name=file) tool(name=saw)"
    assert tools("<tool><name> file </name></tool>") == FILE
    assert tools("<tool><kind>hand</kind></tool>") == f"{FILE} {SAW}"
    assert (
        tools("<tool><name>file</name><kind/><serial/></tool>")
        == "tool(name=file kind=hand serial=2)"
    )
    assert tools("<tool><name>absent</name></tool>") == ""
    assert (
        tools(
            "<tool><name>drill</name><site/></tool><tool><name>file</name><site><shelf/></site></tool>"
            "<tool><name>saw</name><kind>power</kind><site><bay/></site></tool>"
        )
        == "tool(name=drill site(bay=1 shelf=1)) tool(name=file site(shelf=2))"
    )

    agent.admin.shop(
        RUNNING, tools={"tool": [{"name": "saw", "@": {"workshop:colour": "red"}}]}
    ).expect()
    assert (
        tools('<tool xmlns:w="urn:example:workshop" w:colour="red"><kind/></tool>')
        == "tool@colour:red(name=saw kind=hand)"
    )


def test_a_filter_on_an_unknown_node_selects_nothing_and_no_namespace_matches_any(agent):
    session = agent.netconf()
    assert outline(session.get(("subtree", '<nothing xmlns="urn:example:none"/>')).data) == ""
    assert outline(session.get(("subtree", "<actual-temp/>")).data) == "actual-temp=65"


def test_xpath_filters_take_attributes_with_or_without_a_prefix(agent):
    session = agent.netconf()
    declared = 'xmlns:x="urn:example:workshop" xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0"'
    for prefix in ["", "nc:"]:
        for select, expected in {
            "/x:workshop/x:tools/x:tool[x:name='saw']": SAW,
            "/workshop:workshop/tools/tool[site/bay=2]/serial": "tool(name=file serial=2) tool(name=saw serial=3)",
            "//tool[serial = count(/workshop/tools/tool)] | //tool[1]/kind": f"tool(name=drill kind=power) {SAW}",
        }.items():
            request = (
                f'<get><filter {declared} {prefix}type="xpath" {prefix}select="{select}"/></get>'
            )
            assert outline(rpc(session, request)[0]) == f"workshop(tools({expected}))"
    refused("invalid-value", session.get, ("xpath", "count(/*)"))
    refused("invalid-value", session.get, ("xpath", "/workshop["))
    refused("missing-attribute", rpc, session, '<get><filter type="xpath"/></get>')


def test_each_mode_of_with_defaults(agent):
    session = agent.netconf()
    agent.admin.shop(RUNNING, settings={"hours": 8, "motto": "m"}).expect()
    for mode, expected in {
        None: "hours=8 motto=m",
        "explicit": "hours=8 motto=m",
        "trim": "motto=m",
        "report-all": "hours=8 shifts=1 motto=m",
        "report-all-tagged": "hours=8 shifts@default:true=1 motto=m",
    }.items():
        reply = session.get_config("running", ("subtree", shop("<settings/>")), with_defaults=mode)
        assert outline(reply.data) == f"workshop(settings({expected}))"

    tagged = '<settings><hours xmlns:wd="urn:ietf:params:xml:ns:netconf:default:1.0" wd:default="true">{}</hours></settings>'
    refused("invalid-value", session.edit_config, config(shop(tagged.format(9))), target="running")
    session.edit_config(config(shop(tagged.format(8))), target="running")
    assert agent.admin.read(f"{RUNNING}/workshop:workshop/settings") == {"motto": "m"}


def test_get_data_shows_and_filters_origins(agent):
    session = agent.netconf("low")
    agent.admin.shop(RUNNING, settings={"hours": 6, "motto": "local"}).expect()
    agent.admin.shop(EPHEMERAL, settings={"hours": 9}).expect()
    settings = f"<subtree-filter>{shop('<settings/>')}</subtree-filter>"
    assert get_data(session, "operational", f"{settings}<with-origin/>") == (
        "workshop@origin:intended(settings(hours@origin:ephemeral-origin=9 shifts@origin:default=1 motto=local))"
    )
    dynamic = 'xmlns:o="urn:ietf:params:xml:ns:yang:ietf-origin">o:dynamic'
    assert (
        get_data(session, "operational", f"{settings}<origin-filter {dynamic}</origin-filter>")
        == "workshop(settings(hours=9))"
    )
    negated = f"<negated-origin-filter {dynamic}</negated-origin-filter><with-defaults>trim</with-defaults>"
    assert get_data(session, "operational", settings + negated) == "workshop(settings(motto=local))"
    assert get_data(session, "intended", settings) == "workshop(settings(hours=6 motto=local))"
    assert get_data(session, "effective", settings) == "workshop(settings(hours=9 motto=local))"
    assert (
        get_data(
            session, "running", "<xpath-filter>/workshop</xpath-filter><max-depth>2</max-depth>"
        )
        == "workshop(tools settings)"
    )

    agent.admin.merge(RUNNING, {TEMP: 65}).expect()
    both = "<xpath-filter>/thermostat:*</xpath-filter><config-filter>{}</config-filter>"
    assert get_data(session, "operational", both.format("true")) == "desired-temp=65"
    assert get_data(session, "operational", both.format("false")) == "actual-temp=65"
    refused("invalid-value", get_data, session, "running", "<with-origin/>")
    refused("invalid-value", get_data, session, "startup", "")


def test_monitoring_lists_sessions_locks_and_schemas_that_can_be_fetched(agent):
    first, second = agent.netconf(), agent.netconf("low", "tls")
    first.lock("running")
    refused("lock-denied", second.lock, "running")
    state = agent.admin.read("data/ietf-netconf-monitoring:netconf-state")
    sessions = [
        (one["username"], one["transport"].split(":")[1], one["in-rpcs"], one["out-rpc-errors"])
        for one in state["sessions"]["session"]
    ]
    assert sessions == [("admin", "netconf-ssh", 1, 0), ("low", "netconf-tls", 1, 1)]
    locks = {one["name"]: one.get("locks") for one in state["datastores"]["datastore"]}
    assert locks["running"]["global-lock"]["locked-by-session"] == int(first.session_id)
    assert sorted(state["capabilities"]["capability"]) == sorted(first.server_capabilities)

    assert "workshop" in [one["identifier"] for one in state["schemas"]["schema"]]
    assert (
        second.get_schema("workshop").data == (agent.folder / "plugins/workshop.yang").read_text()
    )
    assert "module ietf-i2rs-rib" in second.get_schema("ietf-i2rs-rib", "2018-09-13", "yang").data
    refused("invalid-value", second.get_schema, "workshop", "1999-01-01")
    refused("invalid-value", second.get_schema, "workshop", format="yin")

    library = agent.admin.read("data/ietf-yang-library:yang-library/content-id")
    assert any(one.endswith(f"&content-id={library}") for one in first.server_capabilities)
