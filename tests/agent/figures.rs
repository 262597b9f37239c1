//! The worked examples of draft-hares-i2rs-protocol-strawman-03.

use overpane_harness::rib::{self, MAIN, route};
use overpane_harness::{Client, eventually};
use serde_json::{Value, json};

use crate::{EFFECTIVE, EPHEMERAL, OVERPANE, RUNNING};

const LOCAL: &str = "data/thermostat:desired-temp";
const LAID_OVER: &str = "data/thermostat:desired-temp?context=ephemeral";
const PREFIX: &str = "128.2.0.0/16";

/// Local, ephemeral and effective.
fn panes(client: &Client, path: &str) -> Value {
    [RUNNING, EPHEMERAL, EFFECTIVE]
        .map(|datastore| client.read(&format!("{datastore}/{path}")))
        .into()
}

fn temperatures(client: &Client) -> Value {
    panes(client, "thermostat:desired-temp")
}

fn room_reaches(client: &Client, degrees: i32) {
    eventually("the room", || {
        (client.read("data/thermostat:actual-temp") == degrees).then_some(())
    });
}

#[test]
fn figure_7_one_client_over_local_configuration() {
    let agent = OVERPANE.start(&["client1:1"]);
    let (admin, client) = (agent.admin(), agent.client("client1"));
    assert_eq!(admin.read("data/thermostat:actual-temp"), 65);
    admin.send("PUT", LOCAL, json!({"desired-temp": 68})).is(201);
    room_reaches(&admin, 68);

    client.send("PUT", LAID_OVER, json!({"desired-temp": 70})).is(201);
    assert_eq!(temperatures(&client), json!([68, 70, 70]));
    assert_eq!(client.read(LOCAL), 70);
    room_reaches(&admin, 70);

    client.delete(LAID_OVER).is(204);
    assert_eq!(temperatures(&client), json!([68, null, 68]));
    room_reaches(&admin, 68);
}

#[test]
fn figure_8_the_higher_priority_wins_and_the_loser_hears_of_it() {
    let agent = OVERPANE.start(&["client1:1", "client2:10"]);
    let (admin, first, second) = (agent.admin(), agent.client("client1"), agent.client("client2"));
    let mut events = first.subscribe("json");
    admin.send("PUT", LOCAL, json!({"desired-temp": 68})).ok();
    first.send("PUT", LAID_OVER, json!({"desired-temp": 70})).ok();

    second.send("PUT", LAID_OVER, json!({"desired-temp": 72})).is(204);
    assert_eq!(temperatures(&admin), json!([68, 72, 72]));
    assert_eq!(
        events.expect("overpane-i2rs:preempted"),
        json!({"client": "client1", "path": ["/thermostat:desired-temp"], "winner": "client2", "winner-priority": 10})
    );
    let error = first.send("PUT", LAID_OVER, json!({"desired-temp": 70})).error(409, "in-use");
    assert_eq!(error["error-app-tag"], "outranked");
    assert_eq!(error["error-path"], "/thermostat:desired-temp");
    assert_eq!(
        error["error-info"],
        json!({"overpane-i2rs:owner": "client2", "overpane-i2rs:owner-priority": 10})
    );

    second.delete(LAID_OVER).ok();
    assert_eq!(temperatures(&admin), json!([68, null, 68]));
    assert_eq!(
        events.expect("overpane-i2rs:released"),
        json!({"client": "client1", "path": ["/thermostat:desired-temp"]})
    );
    first.send("PUT", LAID_OVER, json!({"desired-temp": 70})).ok();
    assert_eq!(temperatures(&admin), json!([68, 70, 70]));
    first.delete(LAID_OVER).ok();
    assert_eq!(temperatures(&admin), json!([68, null, 68]));
}

#[test]
fn figure_12_two_clients_compete_for_a_route() {
    let agent = OVERPANE.start(&["client1:1", "client2:5"]);
    let (admin, first, second) = (agent.admin(), agent.client("client1"), agent.client("client2"));
    let mut events = first.subscribe("json");
    let path = format!("{MAIN}/route-list=1");
    let check = |local: &str, ephemeral: Option<&str>| {
        let effective = ephemeral.unwrap_or(local);
        assert_eq!(
            panes(&admin, &format!("{path}/nexthop/nexthop-base/ipv4-address")),
            json!([local, ephemeral, effective])
        );
        assert_eq!(rib::installed(&admin, PREFIX), effective);
        assert_eq!(
            admin.read(&format!("data/{path}/route-status/route-installed-state")),
            "ietf-i2rs-rib:installed"
        );
    };
    let done = json!({"success-count": 1, "failed-count": 0});
    admin.send("PATCH", "data", rib::table(0..0)).ok();
    admin
        .send(
            "POST",
            &format!("data/{MAIN}"),
            json!({"route-list": [route(1, PREFIX, "192.11.1.1")]}),
        )
        .is(201);
    check("192.11.1.1", None);

    assert_eq!(rib::add(&first, &[route(1, PREFIX, "192.11.1.2")]), done);
    check("192.11.1.1", Some("192.11.1.2"));

    assert_eq!(rib::add(&second, &[route(1, PREFIX, "192.11.1.3")]), done);
    check("192.11.1.1", Some("192.11.1.3"));
    let unit = json!([
        "/ietf-i2rs-rib:routing-instance/rib-list[name='main']/route-list[route-index='1']"
    ]);
    assert_eq!(events.expect("overpane-i2rs:preempted")["path"], unit);

    assert_eq!(rib::delete(&second, &[1]), done);
    assert_eq!(events.expect("overpane-i2rs:released")["path"], unit);
    assert_eq!(rib::add(&first, &[route(1, PREFIX, "192.11.1.2")]), done);
    check("192.11.1.1", Some("192.11.1.2"));

    assert_eq!(rib::delete(&first, &[1]), done);
    check("192.11.1.1", None);
    assert_eq!(admin.read(EPHEMERAL), json!({}));
    assert_eq!(rib::operations(&admin), 6, "each step replaces the route in place");
}

#[test]
fn a_restart_keeps_local_configuration_and_drops_ephemeral_data() {
    let mut agent = OVERPANE.start(&["client1:1"]);
    agent.admin().send("PUT", LOCAL, json!({"desired-temp": 68})).ok();
    agent.admin().send("PATCH", "data", rib::table(0..3)).ok();
    let local = agent.admin().read(RUNNING);
    for stop in [overpane_harness::Agent::stop, overpane_harness::Agent::kill] {
        let client = agent.client("client1");
        client.send("PUT", LAID_OVER, json!({"desired-temp": 70})).ok();
        rib::add(&client, &[rib::numbered(7)]);
        assert_eq!(rib::count(&client), 4);
        stop(&mut agent);
        agent.start();

        let admin = agent.admin();
        assert_eq!(admin.read(RUNNING), local);
        assert_eq!(admin.read(EPHEMERAL), json!({}));
        assert_eq!(temperatures(&admin), json!([68, null, 68]));
        assert_eq!(rib::count(&admin), 3);
    }
}
