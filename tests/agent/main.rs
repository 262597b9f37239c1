//! Black-box tests of the `overpane` binary.

mod arbitration;
mod authoring;
mod commands;
mod docs;
mod eviction;
mod figures;
mod restconf;
mod rib;
mod sandbox;

use overpane_harness::{Agent, Overpane};

const OVERPANE: Overpane = Overpane(env!("CARGO_BIN_EXE_overpane"));

const RUNNING: &str = "ds/ietf-datastores:running";
const EPHEMERAL: &str = "ds/overpane-i2rs:ephemeral";
const EFFECTIVE: &str = "ds/overpane-i2rs:effective";

/// An agent with the bare module `campus`, and the clients low, peer (both 1) and high (10).
fn campus() -> Agent {
    let mut agent = OVERPANE.init(&["low:1", "peer:1", "high:10"]);
    std::fs::write(agent.file("plugins/campus.yang"), include_str!("yang/campus.yang")).unwrap();
    agent.start();
    agent
}
