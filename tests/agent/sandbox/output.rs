//! What a plugin hands to the agent is checked like a client's input.

use overpane_harness::rogue::{self, says};
use serde_json::json;

use super::{data, other_modules_are_writable, with_rogue};
use crate::RUNNING;

#[test]
fn oversized_output_is_refused() {
    let (_agent, admin) = with_rogue();
    rogue::limit(&admin, "rogue", json!({"output": 1}));
    rogue::await_loads(&admin, "rogue", 2);
    let before = data(&admin);
    assert_eq!(rogue::ask(&admin, "rogue", "say 1000000").len(), 1_000_000);
    let error = rogue::run(&admin, "rogue", "say 1100000").error(500, "operation-failed");
    says(&error["error-message"], "1 MiB of output");
    assert_eq!(rogue::ask(&admin, "rogue", "say 1"), "x");
    assert_eq!(data(&admin), before);
}

#[test]
fn ill_typed_output_never_reaches_the_client() {
    let (_agent, admin) = with_rogue();
    let before = data(&admin);
    for script in [
        r#"output {"result": 7}"#,
        r#"output {"result": "x", "extra": 1}"#,
        "output {}",
        r#"edit rogue:box/item=local {"size": "large"}"#,
        "edit rogue:box/item=local/level 1",
    ] {
        let error = rogue::run(&admin, "rogue", script).error(500, "operation-failed");
        assert_eq!(error["error-app-tag"], "plugin-misbehaved", "{script}");
    }
    assert_eq!(data(&admin), before);
}

#[test]
fn state_that_is_ill_typed_or_not_its_own_is_left_out() {
    let (agent, admin) = with_rogue();
    let item_with = |script: &str| {
        rogue::put(&admin, RUNNING, "rogue", "local", json!({"size": 1, "on-state": script})).ok();
        let all = admin.read("data");
        assert_eq!(all["thermostat:actual-temp"], 65);
        let item = &all["rogue:box"]["item"][0];
        json!([item["size"], item["level"]])
    };
    assert_eq!(item_with("state rogue:box/item=local/level 3"), json!([1, 3]));
    for script in [
        "state rogue:box/item=local/level 300",
        "state rogue:box/item=local/size 9",
        "state thermostat:actual-temp 99",
        "state rogue:box/item=local {",
        "panic",
    ] {
        assert_eq!(item_with(script), json!([1, null]), "{script}");
    }
    assert!(agent.log().contains("the state of rogue was left out"));
}

#[test]
fn a_notification_must_be_valid_and_the_plugins_own() {
    let (_agent, admin) = with_rogue();
    let mut events = admin.subscribe("json");
    rogue::run(&admin, "rogue", r#"notify rogue:alarm {"level": 300}"#).error(400, "invalid-value");
    rogue::run(&admin, "rogue", "notify rogue:alarm {}").is(400);
    rogue::run(&admin, "rogue", r#"notify overpane-i2rs:released {"client": "low"}"#)
        .error(403, "access-denied");
    rogue::ask(&admin, "rogue", "notify rogue:box/item=local/poked {}");
    assert_eq!(events.expect("rogue:box"), json!({"item": [{"name": "local", "poked": {}}]}));
}

#[test]
fn floods_of_notifications_and_log_lines_are_cut_to_their_rates() {
    let (agent, admin) = with_rogue();
    rogue::limit(
        &admin,
        "rogue",
        json!({"notification-rate": 10, "log-rate": 10, "call-time": 60_000}),
    );
    rogue::await_loads(&admin, "rogue", 2);
    let (before, mut events) = (data(&admin), admin.subscribe("json"));
    let sent: u64 = rogue::ask(&admin, "rogue", r#"repeat 100000 notify rogue:alarm {"level":1}"#)
        .parse()
        .unwrap();
    assert!((10..=610).contains(&sent), "{sent}");
    assert_eq!(rogue::counter(&admin, "rogue", "dropped-notifications"), 100_000 - sent);
    (0..sent).for_each(|_| drop(events.until("rogue:alarm")));

    let logged =
        rogue::heard(&agent, || drop(rogue::ask(&admin, "rogue", "repeat 100000 log noise")));
    assert!(logged.len() <= 610 && rogue::counter(&admin, "rogue", "dropped-log-lines") >= 99_390);
    other_modules_are_writable(&admin);
    assert_eq!(data(&admin), before);
}

#[test]
fn a_plugins_text_cannot_forge_a_log_line() {
    let (agent, admin) = with_rogue();
    rogue::ask(&admin, "rogue", "log one\nERROR two");
    assert!(agent.log().contains(r"one\nERROR two"));
}
