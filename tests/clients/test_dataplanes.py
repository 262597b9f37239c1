"""What holds on both data planes. On Linux, the tables are read from the kernel."""

from types import SimpleNamespace

import pytest
from harness import EFFECTIVE, EPHEMERAL, OPERATIONAL, RUNNING, eventually
from routing import INTERFACES, PREFIX, RIBS, add, becomes, call, interface, rib, route, status, via

KINDS = {"blackhole": "discard", "unreachable": "reject", "local": "receive"}


@pytest.fixture(params=["memory", "linux"])
def plane(request, make_agent):
    network = request.getfixturevalue("network") if request.param == "linux" else None
    agent, links = (
        make_agent().start("--dataplane", request.param),
        ["to1", "to2"] if network else ["eth0", "eth1"],
    )
    for n, link in enumerate(links, 1):
        agent.admin.merge(
            RUNNING,
            interface(link, f"192.11.{n}.1/24", f"2001:db8:{n}::1/64")
            | rib(route(0, "10.99.0.0/16", f"192.11.{n}.2")),
        ).expect()
        becomes(agent.admin, 0, "active installed")

    def installed(prefix, table=254):
        """A special action, or the weight of each gateway or link."""
        if network:
            found = network.ours("main" if table == 254 else str(table)).get(prefix)
            hops = found and found.get("nexthops", [found])
            return found and (
                KINDS.get(found.get("type"))
                or {
                    hop.get("gateway") or hop.get("via", {}).get("host") or hop["dev"]: hop.get(
                        "weight", 1
                    )
                    for hop in hops
                }
            )
        (found,) = agent.admin.read(
            f"data/overpane-agent:fib/table={table}/route={prefix.replace('/', '%2F')}"
        ) or [None]
        return found and (
            {
                hop.get("address") or hop["interface"]: hop["weight"]
                for hop in found.get("next-hop", [])
            }
            or found["action"]
        )

    def enable(n, enabled):
        agent.admin.merge(EPHEMERAL, interface(links[n - 1], enabled=enabled)).expect()

    return SimpleNamespace(
        agent=agent, low=agent.restconf("low"), links=links, installed=installed, enable=enable
    )


def test_each_kind_of_next_hop(plane):
    link = plane.links[0]
    for hop, expected in [
        ({"special": "discard"}, "discard"),
        ({"ipv4-address": "192.11.1.2"}, {"192.11.1.2": 1}),
        ({"special": "discard-with-error"}, "reject"),
        ({"ipv6-address": "2001:db8:1::2"}, {"2001:db8:1::2": 1}),
        ({"special": "receive"}, "receive"),
        ({"outgoing-interface": link}, {link: 1}),
        (
            {
                "egress-interface-ipv4-address": {
                    "outgoing-interface": link,
                    "ipv4-address": "198.51.100.9",
                }
            },
            {"198.51.100.9": 1},
        ),
    ]:
        plane.low.send(
            "PUT",
            f"{EPHEMERAL}/{RIBS}/rib-list=main/route-list=1",
            {"route-list": [route(1, PREFIX, {"nexthop-base": hop})]},
        ).expect()
        assert (plane.installed(PREFIX), status(plane.low, 1)) == (expected, "active installed")
    for hop, name in [
        ({"nexthop-base": {"rib-name": "other"}}, "rib-name"),
        ({"nexthop-base": {"special": "cos-value"}}, "cos-value"),
        ({"nexthop-chain": {}}, "nexthop-chain"),
    ]:
        assert name in plane.low.merge(EPHEMERAL, rib(route(2, PREFIX, hop))).expect(400, 501).text


def test_ipv6_in_a_table_that_the_operator_maps(plane):
    prefix = "2001:db8:f00::/48"
    plane.low.merge(
        EPHEMERAL, rib(route(1, prefix, "2001:db8:1::2"), name="six", family="ipv6")
    ).expect()
    assert plane.installed(prefix) is None
    plane.agent.ok("plugin", "grant", "rib", "fib", "--table", "100", "--name", "six")
    assert eventually(lambda: plane.installed(prefix, 100)) == {"2001:db8:1::2": 1}
    plane.low.merge(
        EPHEMERAL,
        rib(route(1, prefix, {"nexthop-base": {"special": "discard"}}), name="six", family="ipv6"),
    ).expect()
    assert plane.installed(prefix, 100) == "discard"
    assert plane.low.call("ietf-i2rs-rib:rib-delete", {"name": "six"}).value["result"]
    assert plane.installed(prefix, 100) is None


def test_named_next_hops_balance_and_protect(plane):
    low = plane.low
    one, two = (
        call(low, "nh-add", **via(f"192.11.{n}.2"), sharing_flag=True)["nexthop-id"] for n in (1, 2)
    )
    assert (
        call(plane.agent.restconf("peer"), "nh-add", **via("192.11.1.2"), sharing_flag=True)[
            "nexthop-id"
        ]
        == one
        != two
    )

    def group(kind, leaf, *values):
        return {
            kind: {
                "nexthop-list": [
                    {"nexthop-member-id": id, leaf: value}
                    for id, value in zip((one, two), values, strict=True)
                ]
            }
        }

    prefixes = [f"10.{n}.0.0/16" for n in (1, 2, 3)]
    hops = [
        group("nexthop-lb", "nexthop-lb-weight", 20, 80),
        group("nexthop-protection", "nexthop-preference", 2, 1),
        {"nexthop-base": {"nexthop-ref": two}},
    ]
    add(
        low,
        *(
            route(n, prefix, hop)
            for n, (prefix, hop) in enumerate(zip(prefixes, hops, strict=True), 1)
        ),
    )
    both = [{"192.11.1.2": 20, "192.11.2.2": 80}, {"192.11.2.2": 1}, {"192.11.2.2": 1}]
    assert [plane.installed(prefix) for prefix in prefixes] == both

    events = low.subscribe()
    plane.enable(2, False)
    told = events.until("nexthop-resolution-status-change")
    assert told == {
        "nexthop": {"nexthop-id": two, **via("192.11.2.2")},
        "nexthop-state": "ietf-i2rs-rib:unresolved",
    }
    assert [plane.installed(prefix) for prefix in prefixes] == [
        {"192.11.1.2": 1},
        {"192.11.1.2": 1},
        None,
    ]
    plane.enable(2, True)
    eventually(lambda: [plane.installed(prefix) for prefix in prefixes] == both)

    assert not call(low, "nh-delete", nexthop_id=two)["result"]
    assert (
        call(
            low,
            "route-add",
            routes={"route-list": [route(9, PREFIX, {"nexthop-base": {"nexthop-ref": 99}})]},
        )["failed-count"]
        == 1
    )
    call(low, "route-delete", routes={"route-list": [{"route-index": "3"}]})
    assert call(low, "nh-delete", **via("192.11.2.2"))["result"]
    assert plane.installed(prefixes[1]) == {"192.11.1.2": 1}


def test_recursion_follows_routes_within_the_limit_and_catches_loops(plane):
    low = plane.low
    add(
        low,
        route(1, PREFIX, "10.1.0.1"),
        route(2, "10.1.0.0/16", "10.2.0.1"),
        route(3, "10.2.0.0/16", "192.11.1.2"),
    )
    assert plane.installed(PREFIX) == {"192.11.1.2": 1}
    add(low, route(4, "10.2.0.0/24", {"nexthop-base": {"outgoing-interface": plane.links[1]}}))
    assert plane.installed(PREFIX) == {"10.2.0.1": 1}
    low.merge(EPHEMERAL, {RIBS: {"lookup-limit": 1}}).expect()
    assert [status(low, n) for n in (1, 2)] == [
        "inactive uninstalled unresolved-nexthop",
        "active installed",
    ]
    low.merge(EPHEMERAL, {RIBS: {"lookup-limit": 9}}).expect()
    add(low, route(5, "10.5.0.0/16", "10.6.0.1"), route(6, "10.6.0.0/16", "10.5.0.1"))
    assert [status(low, n).split()[0] for n in (1, 5, 6)] == ["active", "inactive", "inactive"]


def test_route_update_by_index_attributes_and_next_hop(plane):
    low, events = plane.low, plane.low.subscribe()
    add(low, route(1, PREFIX, "192.11.1.2", 20), route(2, PREFIX, "192.11.1.3", 30))
    worse = {"updated-route-attr": {"route-preference": 40, "local-only": False}}
    output = call(
        low,
        "route-update",
        return_failure_detail=True,
        input_routes={"route-list": [{"route-index": n, **worse} for n in "19"]},
    )
    assert (output["success-count"], output["failure-detail"]["failed-routes"]) == (
        1,
        [{"route-index": 9, "error-code": 2}],
    )
    while (told := events.until("route-change"))[
        "route-installed-state"
    ] != "ietf-i2rs-rib:installed" or told["route-index"] == "0":
        pass
    assert (told["route-index"], told["route-change-reasons"]) == (
        "2",
        [{"route-change-reason": "ietf-i2rs-rib:lower-route-preference"}],
    )
    call(
        low,
        "route-update",
        input_route_attributes={"route-preference": 30, "local-only": False},
        update_parameters={"updated-nexthop": via("192.11.1.2")},
    )
    assert plane.installed(PREFIX) == {"192.11.1.2": 1}
    assert (
        call(
            low,
            "route-update",
            input_nexthop=via("192.11.1.2"),
            update_parameters_nexthop={"updated-nexthop": via("192.11.2.9")},
        )["success-count"]
        == 2
    )
    assert (plane.installed(PREFIX), status(low, 1)) == (
        {"192.11.2.9": 1},
        "active uninstalled higher-route-preference",
    )


def test_interfaces_in_either_pane_with_state_and_refusals(plane):
    low, link = plane.low, plane.links[0]
    low.merge(EPHEMERAL, interface(link, "198.51.100.1/24", enabled=False)).expect()
    (state,) = low.read(f"{OPERATIONAL}/{INTERFACES}/interface={link}")
    assert (state["admin-status"], state["oper-status"]) == (
        "down",
        "down",
    ) and "in-octets" in state["statistics"]
    assert [(one["ip"], one["origin"]) for one in state["ietf-ip:ipv4"]["address"]] == [
        ("192.11.1.1", "static"),
        ("198.51.100.1", "static"),
    ]
    low.call("overpane-i2rs:withdraw").expect()
    becomes(low, 0, "active installed")
    assert low.read(f"data/{INTERFACES}/interface={link}/admin-status") == "up"

    error = low.merge(
        EPHEMERAL, interface(link, "198.51.100.1/24", **{"ietf-ip:ipv6": {"mtu": 70000}})
    ).error(400, "invalid-value")
    assert "mtu greater than device maximum" in error["error-message"]
    assert "198.51.100.1" not in low.send("GET", f"data/{INTERFACES}").text
    low.merge(EPHEMERAL, interface("lo")).error(400, "invalid-value")
    low.merge(EPHEMERAL, interface("later")).expect()
    assert low.read(f"data/{INTERFACES}/interface=later/oper-status") == "not-present"


def test_topology_reports_this_node_and_takes_ephemeral_additions(plane):
    low, local = plane.low, "ietf-network:networks/network=network:local"
    prefixes = (
        f"{EFFECTIVE}/{local}/node=node:self/ietf-l3-unicast-topology:l3-node-attributes/prefix"
    )
    eventually(lambda: {"prefix": "192.11.2.0/24"} in (low.read(prefixes) or []))
    events, link = (
        low.subscribe(),
        {
            "link-id": "link:x",
            "source": {"source-node": "node:self"},
            "destination": {"dest-node": "node:far"},
        },
    )
    addition = {
        "ietf-network:networks": {
            "network": [
                {
                    "network-id": "network:local",
                    "node": [{"node-id": "node:far"}],
                    "ietf-network-topology:link": [link],
                }
            ]
        }
    }
    plane.agent.admin.merge(RUNNING, addition).error(400, "ephemeral-only")
    low.merge(EPHEMERAL, addition).expect()
    assert events.until("l3-node-event")["node-ref"] == "node:far"
    (network,) = low.read(f"{OPERATIONAL}/{local}?with-origin")
    assert network["@"] == {"ietf-origin:origin": "ietf-origin:learned"}
    assert {f"link:node:self/interface:{plane.links[0]},subnet:192.11.1.0/24", "link:x"} <= {
        link["link-id"] for link in network["ietf-network-topology:link"]
    }
