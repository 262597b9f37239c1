//! Real components that misbehave, and real reloads.

mod capabilities;
mod faults;
mod loading;
mod output;
mod reach;
mod upgrades;

use overpane_harness::{Agent, Client};
use serde_json::{Value, json};

use crate::{EPHEMERAL, OVERPANE, RUNNING};

const TEMPERATURE: &str = "ds/ietf-datastores:running/thermostat:desired-temp";

/// An agent with the plugin `rogue`, which has one local item and one ephemeral item.
fn with_rogue() -> (Agent, Client) {
    let agent = OVERPANE.start(&["low:1", "high:10"]);
    OVERPANE.rogue("rogue").install(&agent).ok();
    let admin = agent.admin();
    overpane_harness::rogue::put(&admin, RUNNING, "rogue", "local", json!({"size": 1})).ok();
    overpane_harness::rogue::put(
        &agent.client("high"),
        EPHEMERAL,
        "rogue",
        "passing",
        json!({"size": 2}),
    )
    .ok();
    (agent, admin)
}

/// An agent whose `rogue` asks for `needs`, and has these grants.
fn granting(needs: &str, grants: &[&str]) -> (Agent, Client) {
    let agent = OVERPANE.start(&[]);
    grants.iter().for_each(|grant| drop(agent.run(&format!("plugin grant rogue {grant}")).ok()));
    OVERPANE.rogue("rogue").needs(needs).install(&agent).ok();
    let admin = agent.admin();
    (agent, admin)
}

/// Both panes.
fn data(admin: &Client) -> [Value; 2] {
    [RUNNING, EPHEMERAL].map(|datastore| admin.read(datastore))
}

#[track_caller]
fn other_modules_are_writable(admin: &Client) {
    admin.send("PUT", TEMPERATURE, json!({"desired-temp": 60})).ok();
    admin.delete(TEMPERATURE).ok();
}
