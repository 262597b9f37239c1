//! The `rib` plugin.

use overpane_harness::rib::{self, MAIN, numbered, route};
use overpane_harness::{Agent, Client};
use serde_json::{Value, json};

use crate::{EFFECTIVE, EPHEMERAL, OVERPANE};

fn with_rib() -> (Agent, Client, Client) {
    let agent = OVERPANE.start(&["low:1", "high:10"]);
    let (low, high) = (agent.client("low"), agent.client("high"));
    let output = low.call(
        "ietf-i2rs-rib:rib-add",
        json!({"name": "main", "address-family": "ipv4-address-family"}),
    );
    assert_eq!(output.value(), json!({"result": true}));
    (agent, low, high)
}

fn ipv6(index: u64) -> Value {
    let mut route = numbered(index);
    route["match"] = json!({"ipv6": {"dest-ipv6-prefix": "2001:db8::/32"}});
    route
}

fn codes(output: &Value) -> Vec<[u64; 2]> {
    let failed = output["failure-detail"]["failed-routes"].as_array().unwrap();
    failed
        .iter()
        .map(|route| ["route-index", "error-code"].map(|name| route[name].as_u64().unwrap()))
        .collect()
}

#[test]
fn the_rpcs_answer_route_by_route() {
    let (_agent, low, high) = with_rib();
    rib::add(&low, &[numbered(1)]);
    rib::add(&high, &[numbered(2)]);
    let output =
        rib::add(&low, &[numbered(1), route(2, "10.9.0.0/16", "192.0.2.9"), ipv6(3), numbered(4)]);
    assert_eq!([&output["success-count"], &output["failed-count"]], [1, 3]);
    assert_eq!(codes(&output), [[1, 1], [2, 4], [3, 3]]);
    assert_eq!(rib::count(&low), 3);

    assert_eq!(codes(&rib::delete(&low, &[1, 2, 9])), [[2, 4], [9, 2]]);
    assert_eq!(rib::count(&low), 2);
    let elsewhere = json!({"return-failure-detail": true, "rib-name": "other", "routes": {"route-list": [numbered(1)]}});
    assert_eq!(codes(&low.call("ietf-i2rs-rib:route-add", elsewhere).value()), [[1, 5]]);
}

#[test]
fn a_route_of_the_wrong_family_refuses_the_whole_edit() {
    let (_agent, low, _) = with_rib();
    let before = low.read(EFFECTIVE);
    let edit = json!({"rib-list": [{"name": "main", "route-list": [numbered(1), ipv6(2)]}]});
    let error = low.send("PATCH", &format!("{EPHEMERAL}/{MAIN}"), edit).error(400, "invalid-value");
    assert_eq!(error["error-app-tag"], "wrong-address-family");
    assert_eq!(
        error["error-path"],
        "/ietf-i2rs-rib:routing-instance/rib-list[name='main']/route-list[route-index='2']"
    );
    assert_eq!((low.read(EFFECTIVE), rib::operations(&low)), (before, 0));
    assert_eq!(rib::add(&low, &[numbered(1)])["success-count"], 1);
}

#[test]
fn preference_then_priority_choose_among_the_routes_to_a_prefix() {
    let (_agent, low, high) = with_rib();
    let to = |index| route(index, "10.0.0.0/8", &format!("192.0.2.{index}"));
    let mut preferred = to(3);
    preferred["route-attributes"]["route-preference"] = 5.into();
    rib::add(&low, &[to(1), preferred]);
    rib::add(&high, &[to(2)]);
    assert_eq!(
        low.read(&format!("data/{MAIN}/route-list=1/route-status/route-installed-state")),
        "ietf-i2rs-rib:uninstalled"
    );
    for best in [3, 2, 1] {
        assert_eq!(rib::installed(&low, "10.0.0.0/8"), format!("192.0.2.{best}"));
        rib::delete(&high, &[best]);
    }
    assert_eq!(rib::count(&low), 0);
}

#[test]
fn a_rib_goes_only_with_the_right_to_all_its_routes() {
    let (_agent, low, high) = with_rib();
    rib::add(&high, &[numbered(1)]);
    let delete =
        |client: &Client| client.call("ietf-i2rs-rib:rib-delete", json!({"name": "main"})).value();
    assert_eq!(delete(&low)["result"], false);
    assert_eq!(delete(&high), json!({"result": true}));
    assert_eq!((low.read(EPHEMERAL), rib::count(&low)), (json!({}), 0));
}

#[test]
fn a_large_table_is_read_back_whole_with_its_state() {
    let agent = OVERPANE.start(&[]);
    let admin = agent.admin();
    admin.send("PATCH", EPHEMERAL, rib::table(0..5000)).ok();
    let routes = admin.read(&format!("data/{MAIN}/route-list"));
    assert_eq!(routes.as_array().unwrap().len(), 5000);
    for (index, read) in (0..).zip(routes.as_array().unwrap()) {
        let mut expected = numbered(index);
        expected["route-status"] = json!({"route-state": "ietf-i2rs-rib:active", "route-installed-state": "ietf-i2rs-rib:installed"});
        assert_eq!(*read, expected);
    }
}

#[test]
fn invalid_input_is_refused_before_the_plugin_sees_it() {
    let (_agent, low, _) = with_rib();
    let error = low.call("ietf-i2rs-rib:route-add", json!({})).error(400, "missing-element");
    assert_eq!(error["error-path"], "/ietf-i2rs-rib:input/rib-name");
}
