//! Runs plugins in WebAssembly under the operator's grants and limits, and loads, replaces and
//! restarts them while the agent serves.
//!
//! It depends on `overpane-agent`, `overpane-package` and `overpane-dataplane`.

mod batches;
mod compiler;
mod effects;
mod engines;
mod fib_state;
mod guest;
mod learning;
mod loader;
mod meter;
mod plugin;
mod settings;
mod storage;
mod transaction;
mod wire;

use std::path::PathBuf;
use std::sync::{Weak, mpsc};

use overpane_agent::Agent;
use overpane_dataplane::Dataplane;

pub use compiler::{Compiler, serve_compilation};
pub use loader::{Folders, Loader, StartError};
pub use settings::{describe_needs, grants_for};

/// What every plugin's host functions share.
struct Host {
    agent: Weak<Agent>,
    metrics: std::sync::Arc<overpane_agent::Metrics>,
    dataplane: std::sync::Arc<Dataplane>,
    storage: storage::Storage,
    engines: engines::Engines,
    runtime: tokio::runtime::Handle,
    /// The agent's own folder, which no plugin may be granted.
    home: PathBuf,
    /// The instances that have been swapped in.
    serving: parking_lot::Mutex<
        std::collections::BTreeMap<overpane_dataplane::Owner, Weak<plugin::Plugin>>,
    >,
    lessons: learning::Lessons,
    /// Wakes the loader.
    nudge: mpsc::SyncSender<()>,
}
