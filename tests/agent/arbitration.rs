//! Priority, ownership and overlay.

use overpane_harness::{Client, Reply};
use serde_json::{Value, json};

use crate::{EFFECTIVE, EPHEMERAL, RUNNING, campus};

const NETWORK: &str = "campus:campus/network";

pub(crate) fn merge(client: &Client, datastore: &str, members: Value) -> Reply {
    client.send("PATCH", &format!("{datastore}/{NETWORK}"), json!({"network": members}))
}

pub(crate) fn network(client: &Client, datastore: &str) -> Value {
    client.read(&format!("{datastore}/{NETWORK}"))
}

fn delete(client: &Client, below: &str) -> Reply {
    client.delete(&format!("{EPHEMERAL}/{NETWORK}{below}"))
}

#[test]
fn a_tie_keeps_the_first_owner_and_the_refused_client_is_released() {
    let agent = campus();
    let (low, peer) = (agent.client("low"), agent.client("peer"));
    let mut events = peer.subscribe("json");
    merge(&low, EPHEMERAL, json!({"floor": 1})).ok();
    merge(&peer, EPHEMERAL, json!({"floor": 2, "ceiling": 9})).error(409, "in-use");
    delete(&peer, "/floor").error(409, "in-use");
    assert_eq!(network(&peer, EPHEMERAL), json!({"floor": 1}), "nothing of a refused write stays");
    delete(&low, "/floor").ok();
    assert_eq!(
        events.expect("overpane-i2rs:released")["path"],
        json!(["/campus:campus/network/floor"])
    );
}

#[test]
fn writing_the_same_value_shares_it_and_the_strongest_holder_owns_it() {
    let agent = campus();
    let [low, peer, high] = ["low", "peer", "high"].map(|name| agent.client(name));
    let mut events = [&low, &peer].map(|client| client.subscribe("json"));
    for client in [&low, &high, &peer] {
        merge(client, EPHEMERAL, json!({"floor": 1})).ok();
    }
    let error = merge(&low, EPHEMERAL, json!({"floor": 2})).error(409, "in-use");
    assert_eq!(error["error-info"]["overpane-i2rs:owner"], "high");
    merge(&high, EPHEMERAL, json!({"floor": 3})).ok();
    for (events, name) in events.iter_mut().zip(["low", "peer"]) {
        assert_eq!(
            events.expect("overpane-i2rs:preempted")["client"],
            name,
            "each hears only its own"
        );
    }
}

#[test]
fn priority_is_looked_up_when_it_is_used() {
    let agent = campus();
    let (low, high) = (agent.client("low"), agent.client("high"));
    merge(&high, EPHEMERAL, json!({"floor": 1})).ok();
    agent
        .admin()
        .send("PUT", "data/overpane-agent:clients/client=low/priority", json!({"priority": 11}))
        .ok();
    merge(&low, EPHEMERAL, json!({"floor": 2})).ok();
    merge(&high, EPHEMERAL, json!({"floor": 1})).error(409, "in-use");
}

#[test]
fn leaves_of_one_entry_have_their_own_owners_and_ancestors_go_with_the_last() {
    let agent = campus();
    let (low, high) = (agent.client("low"), agent.client("high"));
    merge(&high, EPHEMERAL, json!({"subnet": [{"prefix": "198.51.100.7/24", "label": "lab"}]}))
        .ok();
    merge(&low, EPHEMERAL, json!({"subnet": [{"prefix": "198.51.100.0/24", "vlan": 5}]})).ok();
    assert_eq!(
        network(&low, EPHEMERAL),
        json!({"subnet": [{"prefix": "198.51.100.0/24", "label": "lab", "vlan": 5}]})
    );

    delete(&low, "").error(409, "in-use");
    low.send("PUT", &format!("{EPHEMERAL}/{NETWORK}"), json!({"network": {"floor": 1}}))
        .error(409, "in-use");
    delete(&high, "/subnet=198.51.100.0%2F24/label").ok();
    delete(&low, "/subnet=198.51.100.0%2F24/vlan").ok();
    assert_eq!(low.read(EPHEMERAL), json!({}));
}

#[test]
fn a_presence_container_and_an_entry_of_only_keys_are_units() {
    let agent = campus();
    let (low, high) = (agent.client("low"), agent.client("high"));
    let bare = json!({"guest": {}, "subnet": [{"prefix": "10.0.0.0/8"}]});
    merge(&high, EPHEMERAL, bare.clone()).ok();
    merge(
        &low,
        EPHEMERAL,
        json!({"guest": {"quota": 5}, "subnet": [{"prefix": "10.0.0.0/8", "vlan": 5}]}),
    )
    .ok();
    for (unit, leaf) in [("/guest", "quota"), ("/subnet=10.0.0.0%2F8", "vlan")] {
        delete(&low, &format!("{unit}/{leaf}")).ok();
        delete(&low, unit).error(409, "in-use");
    }
    assert_eq!(network(&low, EPHEMERAL), bare);
}

#[test]
fn implicit_deletes_need_the_same_right_as_explicit_ones() {
    let agent = campus();
    let (low, high) = (agent.client("low"), agent.client("high"));
    let mut events = low.subscribe("json");
    merge(&low, EPHEMERAL, json!({"mode": "tagged", "radio": "west"})).ok();
    merge(&high, EPHEMERAL, json!({"tag": 7, "fibre": "east"})).ok();
    assert_eq!(
        events.expect("overpane-i2rs:preempted")["path"],
        json!(["/campus:campus/network/radio"])
    );

    let path = |members| merge(&low, EPHEMERAL, members).error(409, "in-use")["error-path"].clone();
    assert_eq!(path(json!({"radio": "west"})), "/campus:campus/network/fibre");
    assert_eq!(path(json!({"mode": "plain"})), "/campus:campus/network/tag");
    merge(&high, EPHEMERAL, json!({"mode": "plain"})).ok();
    assert_eq!(network(&low, EPHEMERAL), json!({"mode": "plain", "fibre": "east"}));
    merge(&high, EPHEMERAL, json!({"tag": 7})).error(400, "unknown-element");
}

#[test]
fn panes_merge_unit_by_unit() {
    let agent = campus();
    let (admin, low) = (agent.admin(), agent.client("low"));
    let local = json!({
        "fibre": "east",
        "resolver": ["192.0.2.2", "192.0.2.1"],
        "subnet": [{"prefix": "10.0.0.0/8", "label": "core", "vlan": 1}],
        "rule": [{"id": "b", "from": "x", "to": "y"}, {"id": "a", "from": "x", "to": "y"}],
    });
    merge(&admin, RUNNING, local.clone()).ok();
    let over = json!({
        "radio": "west",
        "resolver": ["192.0.2.9", "192.0.2.1"],
        "subnet": [{"prefix": "10.0.0.0/8", "vlan": 2}],
        "rule": [{"id": "a", "to": "z"}],
    });
    merge(&low, EPHEMERAL, over).ok();
    let pressed = json!({
        "radio": "west",
        "resolver": ["192.0.2.9", "192.0.2.1", "192.0.2.2"],
        "subnet": [{"prefix": "10.0.0.0/8", "label": "core", "vlan": 2}],
        "rule": [{"id": "a", "to": "z"}, {"id": "b", "from": "x", "to": "y"}],
    });
    assert_eq!(network(&low, EFFECTIVE), pressed);
    assert_eq!(network(&low, "ds/ietf-datastores:operational"), pressed);
    assert_eq!(network(&low, RUNNING), local);
    delete(&low, "").ok();
    assert_eq!(network(&low, EFFECTIVE), local);
}

#[test]
fn create_fails_on_what_the_ephemeral_pane_has_whoever_owns_it() {
    let agent = campus();
    let post = |name| {
        agent.client(name).send("POST", &format!("{EPHEMERAL}/{NETWORK}"), json!({"floor": 1}))
    };
    merge(&agent.admin(), RUNNING, json!({"floor": 5})).ok();
    post("low").is(201);
    post("high").error(409, "data-exists");
}

#[test]
fn marks_decide_which_pane_takes_a_node() {
    let agent = campus();
    let (admin, low) = (agent.admin(), agent.client("low"));
    let put = |client: &Client, datastore, below: &str, body| {
        client.send("PUT", &format!("{datastore}/campus:campus/{below}"), body)
    };
    assert_eq!(
        put(&low, EPHEMERAL, "motto", json!({"motto": "x"})).error(400, "invalid-value")["error-app-tag"],
        "not-ephemeral"
    );
    assert_eq!(
        put(&admin, RUNNING, "siren", json!({"siren": true})).error(400, "invalid-value")["error-app-tag"],
        "ephemeral-only"
    );
    put(&low, EPHEMERAL, "siren", json!({"siren": true})).ok();

    put(&low, EPHEMERAL, "building=a/lights", json!({"lights": true})).error(409, "data-missing");
    put(&low, EPHEMERAL, "building=a", json!({"building": [{"name": "a"}]}))
        .error(400, "invalid-value");
    put(&admin, RUNNING, "building=a", json!({"building": [{"name": "a"}]})).ok();
    put(&low, EPHEMERAL, "building=a/lights", json!({"lights": true})).ok();
}

#[test]
fn an_ephemeral_write_must_leave_effective_valid_and_running_is_valid_alone() {
    let agent = campus();
    let (admin, low) = (agent.admin(), agent.client("low"));
    merge(&admin, RUNNING, json!({"ceiling": 5})).ok();
    assert_eq!(
        merge(&low, EPHEMERAL, json!({"floor": 6})).error(412, "operation-failed")["error-app-tag"],
        "must-violation"
    );
    merge(&low, EPHEMERAL, json!({"ceiling": 9})).ok();
    merge(&admin, RUNNING, json!({"floor": 6})).error(412, "operation-failed");

    let temperature = |datastore, degrees| {
        admin.send(
            "PUT",
            &format!("{datastore}/thermostat:desired-temp"),
            json!({"desired-temp": degrees}),
        )
    };
    temperature(EPHEMERAL, 70).ok();
    assert_eq!(
        temperature(RUNNING, 90).error(400, "invalid-value")["error-message"],
        "90 is above the limit of 72"
    );
}
