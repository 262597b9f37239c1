//! The agent's core: datastores, arbitration, transactions and notifications.
//!
//! It knows no socket, no WebAssembly and no plugin's module. It reaches handlers through
//! [`Handler`], and takes its clock as an argument. It depends on `overpane-data` and
//! `overpane-schema`.
//!
//! Readers take a [`Snapshot`] and never wait. Writers take turns.

mod access;
mod agent;
mod changes;
mod clients;
mod constraints;
mod conventional;
mod events;
mod handler;
mod i2rs;
mod layout;
mod library;
mod login;
mod metrics;
mod operation;
mod options;
mod overlay;
mod panes;
mod policy;
mod read;
mod reconfigure;
mod sessions;
mod snapshot;
mod store;
mod trail;
mod vault;
mod write;

pub use agent::{Agent, Clock, Startup, core_modules};
pub use changes::{Change, Origin, Run, Source};
pub use clients::{ADMIN, Client, Priority};
pub use conventional::{Confirm, Lock, Probation, SessionId};
pub use events::{Feed, Outbox, Selection, Stream, StreamRequest, tag_bad_filter};
pub use handler::{
    Call, Failure, Handler, Outcome, Progress, RESTARTING, Request, Service, Transaction, Views,
};
pub use layout::Layout;
pub use library::MODULE_SET;
pub use login::{AltName, Caller, Certificate, Credential};
pub use metrics::Metrics;
pub use options::Options;
pub use panes::Panes;
pub use read::{Defaults, Origins, Reading};
pub use reconfigure::{Lineup, Setback, Stage};
pub use sessions::{Limits, Seat};
pub use snapshot::{Datastore, Pane, Snapshot, Stamp};
pub use trail::{Trace, Trail};
pub use vault::{StoreError, Vault};
pub use write::{OnError, Refusal, Write};
