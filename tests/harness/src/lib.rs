//! Starts the real `overpane` binary for tests and benchmarks, and talks to it over HTTPS.
//!
//! Its functions panic where a test should fail.

mod agent;
mod client;
pub mod docs;
mod events;
mod registry;
pub mod rib;
pub mod rogue;

use std::time::{Duration, Instant};

pub use agent::{Agent, Overpane, Run};
pub use client::{Client, Reply};
pub use events::Events;
pub use registry::Registry;

/// How long anything may take before a test gives up. It is never a measure of speed.
const PATIENCE: Duration = Duration::from_secs(120);

/// Waits until `probe` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
