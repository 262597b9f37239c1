//! New revisions of a module, and the data that was written for the old.

use overpane_harness::rogue::{self, Rogue};
use serde_json::json;

use super::{data, with_rogue};
use crate::{EPHEMERAL, OVERPANE, RUNNING};

/// Its handler's migration moves `size` to `volume`.
fn second_revision() -> Rogue {
    OVERPANE
        .rogue("rogue")
        .version("2.0.0")
        .replacing("revision 2026-01-01", "revision 2026-02-01")
        .replacing("leaf size", "leaf volume")
}

#[test]
fn an_upgrade_migrates_both_panes_and_keeps_the_owners() {
    let (mut agent, admin) = with_rogue();
    let low = agent.client("low");
    rogue::put(&low, EPHEMERAL, "rogue", "local", json!({"size": 3})).ok();
    let before = data(&admin);
    second_revision().install(&agent).ok();
    let items = |datastore| agent.admin().read(&format!("{datastore}/rogue:box/item"));
    assert_eq!(items(RUNNING), json!([{"name": "local", "volume": 1}]));
    assert_eq!(
        items(EPHEMERAL),
        json!([{"name": "local", "volume": 3}, {"name": "passing", "volume": 2}])
    );
    assert_eq!(rogue::memory(&admin, "rogue")["rogue:box/item=local"]["volume"], 3);
    rogue::put(&low, EPHEMERAL, "rogue", "passing", json!({"volume": 9})).error(409, "in-use");
    rogue::put(&low, EPHEMERAL, "rogue", "local", json!({"volume": 3})).ok();

    agent.run("plugin rollback rogue").ok();
    assert_eq!(data(&admin), before);
    agent.run("plugin rollback rogue").ok();
    agent.kill();
    agent.start();
    assert_eq!(agent.admin().read(&format!("{RUNNING}/rogue:box/item=local/volume")), 1);
}

#[test]
fn a_file_that_was_replaced_while_the_agent_was_down_migrates_too() {
    let (mut agent, _) = with_rogue();
    agent.stop();
    second_revision().copy(&agent);
    agent.start();
    assert_eq!(
        agent.admin().read(&format!("{RUNNING}/rogue:box/item")),
        json!([{"name": "local", "volume": 1}])
    );
}

#[test]
fn a_failed_upgrade_names_the_step_and_changes_nothing() {
    let (mut agent, admin) = with_rogue();
    let same_revision = || OVERPANE.rogue("rogue").version("2.0.0");
    let (migrating, checking) =
        ("migrating the data failed", "checking the data against the new schema failed");
    for (datastore, name, members, next, phrases) in [
        (
            RUNNING,
            "refused",
            json!({"size": 1}),
            second_revision(),
            [migrating, "cannot be migrated"],
        ),
        (EPHEMERAL, "fatal", json!({"size": 1}), second_revision(), [migrating, "panicked"]),
        (
            EPHEMERAL,
            "garbled",
            json!({"size": 1}),
            second_revision(),
            [migrating, "item[name='garbled']/volume"],
        ),
        (
            RUNNING,
            "big",
            json!({"size": 300}),
            same_revision().replacing("type uint16", "type uint8"),
            [checking, "item[name='big']/size"],
        ),
        (
            EPHEMERAL,
            "a",
            json!({"on-state": ""}),
            same_revision().replacing("leaf on-state", "leaf other"),
            [checking, "item[name='a']/on-state"],
        ),
        (
            RUNNING,
            "b",
            json!({}),
            same_revision().replacing("type uint16;", "type uint16; mandatory true;"),
            [checking, "item[name='b']"],
        ),
        (
            RUNNING,
            "c",
            json!({"size": 1}),
            same_revision().replacing("i2rs:ephemeral \"true\";", ""),
            [checking, "item[name='passing']"],
        ),
    ] {
        rogue::put(&admin, datastore, "rogue", name, members).ok();
        let (before, memory) = (data(&admin), rogue::memory(&admin, "rogue"));
        next.install(&agent).fails_with(&[
            "rogue 2.0.0 was not loaded; 1.0.0 is still serving",
            phrases[0],
            phrases[1],
        ]);
        assert_eq!((data(&admin), rogue::memory(&admin, "rogue")), (before, memory));
        admin.delete(&format!("{datastore}/rogue:box/item={name}")).ok();
    }
    assert_eq!(rogue::counter(&admin, "rogue", "loads"), 1);
    let stored = admin.read(RUNNING);
    agent.kill();
    agent.start();
    assert_eq!(agent.admin().read(RUNNING), stored);
    assert_eq!(rogue::status(&agent.admin(), "rogue")["version"], "1.0.0");
}

#[test]
fn a_handler_that_refuses_the_stored_data_is_not_swapped_in() {
    let agent = OVERPANE.start(&[]);
    let admin = agent.admin();
    agent.run("plugin grant rogue store").ok();
    OVERPANE.rogue("rogue").needs("store = true").install(&agent).ok();
    rogue::put(&admin, RUNNING, "rogue", "a", json!({"on-validate": "keys"})).ok();
    OVERPANE
        .rogue("rogue")
        .version("2.0.0")
        .install(&agent)
        .fails_with(&["replaying the configuration failed", "/rogue:box/item[name='a']"]);
    assert_eq!(rogue::status(&admin, "rogue")["version"], "1.0.0");
}
