"""Edits, RPCs and actions, and the ephemeral datastore, through ncclient."""

import pytest
from harness import (
    EFFECTIVE,
    EPHEMERAL,
    RUNNING,
    TEMP,
    TOOLS,
    config,
    outline,
    refused,
    rpc,
    shop,
    temp,
)


def edit(session, content, target="<running/>", options=""):
    return rpc(
        session, f"<edit-config><target>{target}</target>{options}{config(content)}</edit-config>"
    )


def tool(operation, content):
    return shop(f'<tools><tool nc:operation="{operation}">{content}</tool></tools>')


@pytest.mark.parametrize(
    ("target", "datastore"), [("<running/>", RUNNING), ("<ephemeral/>", EPHEMERAL)]
)
def test_each_operation_of_edit_config(agent, target, datastore):
    session = agent.netconf()

    def vice():
        return agent.admin.read(f"{datastore}/workshop:workshop/tools/tool=vice")

    edit(session, tool("create", "<name>vice</name><kind>hand</kind>"), target)
    refused("data-exists", edit, session, tool("create", "<name>vice</name>"), target)
    edit(session, tool("merge", "<serial>9</serial><name>vice</name>"), target)
    assert vice() == [{"name": "vice", "kind": "hand", "serial": 9}]
    edit(
        session,
        tool("merge", '<name>vice</name><serial nc:operation="delete"/><site><bay>4</bay></site>'),
        target,
    )
    assert vice() == [{"name": "vice", "kind": "hand", "site": {"bay": 4}}]
    edit(session, tool("replace", "<name>vice</name><kind>big</kind>"), target)
    assert vice() == [{"name": "vice", "kind": "big"}]

    none = "<default-operation>none</default-operation>"
    inner = '<tools><tool><name>{}</name><kind>ignored</kind><serial nc:operation="create">7</serial></tool></tools>'
    refused("data-missing", edit, session, shop(inner.format("absent")), target, none)
    edit(session, shop(inner.format("vice")), target, none)
    assert vice() == [{"name": "vice", "kind": "big", "serial": 7}]

    edit(session, tool("delete", "<name>vice</name>"), target)
    refused("data-missing", edit, session, tool("delete", "<name>vice</name>"), target)
    edit(session, tool("remove", "<name>vice</name>"), target)
    refused("bad-attribute", edit, session, tool("erase", "<name>vice</name>"), target)
    assert vice() is None

    edit(session, shop("<settings><mains>230</mains></settings>"), target)
    edit(
        session,
        shop('<settings><mains nc:operation="delete"/><diesel>5</diesel></settings>'),
        target,
    )
    assert agent.admin.read(f"{datastore}/workshop:workshop/settings") == {"diesel": 5}


def test_insert_attributes_order_lists_and_leaf_lists(agent):
    session = agent.netconf()
    edit(session, shop("<job><id>2</id></job><job><id>1</id></job><step>b</step>"))
    edit(
        session,
        shop(
            '<job yang:insert="first"><id>3</id></job>'
            """<job xmlns:w="urn:example:workshop" yang:insert="after" yang:key="[w:id='1']"><id>4</id></job>"""
            '<job><id>5</id></job><step yang:insert="before" yang:value="b">a</step>'
        ),
    )
    found = agent.admin.read(f"{RUNNING}/workshop:workshop")
    assert ([job["id"] for job in found["job"]], found["step"]) == ([3, 2, 1, 4, 5], ["a", "b"])
    error = refused(
        "bad-attribute", edit, session, shop('<step yang:insert="after" yang:value="z">c</step>')
    )
    assert error.app_tag == "missing-instance"


def test_an_error_undoes_the_whole_edit_unless_the_client_asks_to_go_on(agent):
    session = agent.netconf()
    jobs = config(
        temp(60)
        + shop("<job><id>1</id><tool>saw</tool></job><job><id>2</id><tool>absent</tool></job>")
    )
    for option in [None, "rollback-on-error", "stop-on-error"]:
        error = refused(
            "data-missing", session.edit_config, jobs, target="running", error_option=option
        )
        assert error.path == "/w:workshop/w:job[w:id='2']/w:tool"
    refused(
        "invalid-value",
        session.edit_config,
        config(temp(99)),
        target="running",
        test_option="test-only",
    )
    session.edit_config(config(temp(60)), target="running", test_option="test-only")
    assert agent.admin.read(RUNNING + "/workshop:workshop") == {"tools": {"tool": TOOLS}}
    assert agent.admin.read(f"{RUNNING}/{TEMP}") is None

    refused(
        "data-missing",
        session.edit_config,
        jobs,
        target="running",
        error_option="continue-on-error",
    )
    assert agent.admin.read(f"{RUNNING}/workshop:workshop/job") == [{"id": 1, "tool": "saw"}]
    assert agent.admin.read(f"{RUNNING}/{TEMP}") == 60


def test_a_config_in_no_namespace_is_accepted(agent):
    agent.netconf().edit_config(f"<config>{temp(61)}</config>", target="running")
    assert agent.admin.read(f"{RUNNING}/{TEMP}") == 61


def test_two_spellings_of_a_prefix_are_one_entry_with_one_owner(agent):
    def network(prefix, label):
        return shop(f"<network><prefix>{prefix}</prefix><label>{label}</label></network>")

    edit(agent.netconf("low"), network("198.51.100.7/24", "first"), "<ephemeral/>")
    error = refused(
        "in-use", edit, agent.netconf("peer"), network("198.51.100.0/24", "second"), "<ephemeral/>"
    )
    assert error.app_tag == "outranked" and ">low<" in error.info
    assert agent.admin.read(f"{EPHEMERAL}/workshop:workshop/network") == [
        {"prefix": "198.51.100.0/24", "label": "first"}
    ]


def test_every_spelling_of_the_ephemeral_datastore(agent):
    session, degrees = agent.netconf("low"), 50
    for namespace in ["", ' xmlns="urn:overpane:i2rs"']:
        for spelling in [
            "<ephemeral{}/>",
            "<ephemeral{}> true </ephemeral>",
            "<ephemeral-datastore{}/>",
        ]:
            place, degrees = spelling.format(namespace), degrees + 1
            edit(
                session,
                temp(degrees),
                place,
                "<default-operation>merge-priority</default-operation>",
            )
            for request in [
                "<get-config><source>{}</source></get-config>",
                "<get><source>{}</source></get>",
                "<get><target>{}</target></get>",
                "<get>{}</get>",
            ]:
                assert (
                    outline(rpc(session, request.format(place))) == f"data(desired-temp={degrees})"
                )
            assert outline(rpc(session, f"<validate><source>{place}</source></validate>")) == "ok"
    edit(
        session, temp(60).replace("xmlns", 'nc:operation="replace-priority" xmlns'), "<ephemeral/>"
    )
    rpc(
        session,
        '<edit-data xmlns="urn:ietf:params:xml:ns:yang:ietf-netconf-nmda">'
        f'<datastore xmlns:i="urn:overpane:i2rs">i:ephemeral</datastore><config>{shop("<step>a</step>")}</config></edit-data>',
    )
    rpc(session, "<close-session><target><ephemeral/></target></close-session>")
    assert agent.admin.read(EPHEMERAL) == {TEMP: 60, "workshop:workshop": {"step": ["a"]}}


def test_the_ephemeral_datastore_is_copied_and_deleted_with_filters(agent):
    session = agent.netconf()
    hand = f"<filter>{shop('<tools><tool><kind>hand</kind></tool></tools>')}</filter>"
    rpc(
        session,
        f"<copy-config><target><ephemeral/></target><source><running/></source>{hand}</copy-config>",
    )
    assert agent.admin.read(EPHEMERAL) == {"workshop:workshop": {"tools": {"tool": TOOLS[1:]}}}
    rpc(
        session,
        """<delete-config><target><ephemeral/></target><filter type="xpath" select="//tool[name='saw']"/></delete-config>""",
    )
    assert agent.admin.read(EPHEMERAL) == {"workshop:workshop": {"tools": {"tool": TOOLS[1:2]}}}

    agent.restconf("high").merge(EPHEMERAL, {TEMP: 70}).expect()
    refused("in-use", session.delete_config, "ephemeral")
    agent.restconf("high").send("DELETE", f"{EPHEMERAL}/{TEMP}").expect()
    session.delete_config("ephemeral")
    assert agent.admin.read(EPHEMERAL) == {}
    refused("invalid-value", session.delete_config, "running")


def test_the_ephemeral_datastore_is_never_locked_or_held_up(agent):
    operator = agent.netconf()
    for call in [operator.lock, operator.unlock]:
        refused("operation-not-supported", call, "ephemeral")
    refused(
        "operation-not-supported",
        rpc,
        operator,
        "<commit><confirmed/><target><ephemeral/></target></commit>",
    )
    operator.lock("running")
    operator.commit(confirmed=True)
    edit(agent.netconf("low"), temp(70), "<ephemeral/>")
    operator.cancel_commit()
    assert agent.admin.read(f"{EFFECTIVE}/{TEMP}") == 70


@pytest.mark.parametrize("on_netconf", ["low", "high"])
def test_figure_8_with_one_client_on_each_protocol(agent, on_netconf):
    session, events = agent.netconf(on_netconf), agent.restconf("low").subscribe()

    def write(name, degrees, effective):
        if name == on_netconf:
            edit(
                session,
                temp(degrees)
                if degrees
                else temp("").replace("xmlns", 'nc:operation="delete" xmlns'),
                "<ephemeral/>",
            )
        else:
            agent.restconf(name).send(
                "PUT" if degrees else "DELETE", f"{EPHEMERAL}/{TEMP}", degrees and {TEMP: degrees}
            ).expect()
        assert agent.admin.read(f"{EFFECTIVE}/{TEMP}") == effective

    edit(agent.netconf(), temp(68))
    write("low", 70, 70)
    write("high", 72, 72)
    assert events.until("preempted")["winner"] == "high"
    write("high", None, 68)
    assert events.until("released")["path"] == [f"/{TEMP}"]
    write("low", 70, 70)
    write("low", None, 68)


def test_rpcs_and_actions_reach_their_plugins(agent, rogue):
    session = agent.netconf("low")
    added = rpc(
        session,
        '<rib-add xmlns="urn:ietf:params:xml:ns:yang:ietf-i2rs-rib"><name>main</name><address-family>ipv4-address-family</address-family></rib-add>',
    )
    assert outline(added) == "result=true"
    refused("operation-not-supported", rpc, session, '<dance xmlns="urn:example:workshop"/>')
    refused("unknown-element", rpc, session, "<get><colour/></get>")

    agent.ok("plugin", "install", rogue)
    agent.admin.merge(RUNNING, {"rogue:box": {"item": [{"name": "a"}]}}).expect()
    poke = '<action xmlns="urn:ietf:params:xml:ns:yang:1"><box xmlns="urn:example:rogue"><item><name>{}</name><poke>{}</poke></item></box></action>'
    assert "rogue:box" in outline(rpc(session, poke.format("a", "<script>memory</script>")))
    refused("data-missing", rpc, session, poke.format("b", "<script>memory</script>"))
    refused("unknown-element", rpc, session, poke.format("a", "<other/>"))


def test_a_merge_that_only_removes_a_leaf_makes_its_entry_in_running_alone(agent):
    session, content = (
        agent.netconf(),
        tool("merge", '<name>new</name><kind nc:operation="remove"/>'),
    )
    for target in ["<running/>", "<ephemeral/>"]:
        edit(session, content, target)
    assert agent.admin.read(f"{RUNNING}/workshop:workshop/tools/tool=new") == [{"name": "new"}]
    assert agent.admin.read(EPHEMERAL) == {}


def test_a_value_that_was_set_to_its_default_is_not_tagged_and_cannot_be_created(agent):
    session, tag = (
        agent.netconf(),
        'xmlns:wd="urn:ietf:params:xml:ns:netconf:default:1.0" wd:default="true"',
    )
    edit(session, shop("<settings><hours>8</hours></settings>"))
    found = session.get(("subtree", shop("<settings/>")), with_defaults="report-all-tagged").data
    assert outline(found) == "workshop(settings(hours=8 shifts@default:true=1))"
    refused(
        "data-exists",
        edit,
        session,
        shop(f'<settings><hours nc:operation="create" {tag}>8</hours></settings>'),
    )
