//! The sessions that are open, and `/netconf-state` (RFC 6022).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use jiff::Timestamp;
use overpane_agent::{Caller, Datastore, Pane, Service, SessionId, Snapshot};
use overpane_data::Path;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::hello;

/// Why a session ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Closed,
    Killed(SessionId),
    Dropped,
    Timeout,
    BadHello,
    /// The agent is stopping, or the client has lost its access.
    Other,
}

impl Ending {
    /// Its `termination-reason` (RFC 6470).
    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Killed(_) => "killed",
            Self::Dropped => "dropped",
            Self::Timeout => "timeout",
            Self::BadHello => "bad-hello",
            Self::Other => "other",
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Rpcs,
    BadRpcs,
    Errors,
    Notifications,
}

#[derive(Default)]
struct Counters([AtomicU32; 4]);

impl Counters {
    fn add_to(&self, mut object: Value) -> Value {
        for (name, count) in ["in-rpcs", "in-bad-rpcs", "out-rpc-errors", "out-notifications"]
            .into_iter()
            .zip(&self.0)
        {
            object[name] = count.load(Relaxed).into();
        }
        object
    }
}

pub(crate) struct Record {
    pub(crate) id: SessionId,
    pub(crate) caller: Caller,
    pub(crate) transport: &'static str,
    since: Timestamp,
    counters: Counters,
    /// Whether it sees the ephemeral datastore over `candidate`.
    pub(crate) is_linked: AtomicBool,
    /// Set from outside the session's own task, to end it.
    pub(crate) ending: watch::Sender<Option<Ending>>,
}

pub(crate) struct Sessions {
    started: Timestamp,
    open: Mutex<BTreeMap<SessionId, Arc<Record>>>,
    opened: AtomicU32,
    bad_hellos: AtomicU32,
    dropped: AtomicU32,
    counters: Counters,
}

impl Sessions {
    pub(crate) fn new(started: Timestamp) -> Self {
        let [opened, bad_hellos, dropped] = Default::default();
        Self {
            started,
            open: Mutex::default(),
            opened,
            bad_hellos,
            dropped,
            counters: Counters::default(),
        }
    }

    pub(crate) fn open(
        &self,
        mut caller: Caller,
        transport: &'static str,
        since: Timestamp,
    ) -> Arc<Record> {
        let mut open = self.open.lock();
        let id = loop {
            let id = SessionId(self.opened.fetch_add(1, Relaxed).wrapping_add(1));
            if id.0 != 0 && !open.contains_key(&id) {
                break id;
            }
        };
        caller.session = Some(id);
        let record = Arc::new(Record {
            id,
            caller,
            transport,
            since,
            counters: Counters::default(),
            is_linked: AtomicBool::new(false),
            ending: watch::Sender::new(None),
        });
        open.insert(id, record.clone());
        record
    }

    /// Takes a session off the list, and tells it to stop.
    pub(crate) fn close(&self, id: SessionId, ending: Ending) -> Option<Arc<Record>> {
        let record = self.open.lock().remove(&id)?;
        record.ending.send_replace(Some(ending));
        match ending {
            Ending::Closed | Ending::Killed(_) => 0,
            Ending::BadHello => self.bad_hellos.fetch_add(1, Relaxed),
            _ => self.dropped.fetch_add(1, Relaxed),
        };
        Some(record)
    }

    pub(crate) fn count(&self, record: &Record, counter: Counter) {
        for counters in [&self.counters, &record.counters] {
            counters.0[counter as usize].fetch_add(1, Relaxed);
        }
    }
}

impl Service for Sessions {
    fn serves(&self) -> &[&'static str] {
        &["/ietf-netconf-monitoring:netconf-state"]
    }

    fn state(&self, snapshot: &Snapshot, _: &Path) -> Value {
        let datastore = |datastore: Datastore| match snapshot
            .locks()
            .iter()
            .find(|lock| lock.datastore == datastore)
        {
            Some(lock) => {
                json!({"name": datastore.name(), "locks": {"global-lock": {"locked-by-session": lock.session.0, "locked-time": lock.since.to_string()}}})
            }
            None => json!({"name": datastore.name()}),
        };
        let datastores: Value = snapshot
            .datastores()
            .filter(|datastore| datastore.pane() == Some(Pane::Local))
            .map(datastore)
            .collect();
        let schemas = snapshot.model().texts().map(|(name, revision, module, _)| {
            json!({"identifier": name, "version": revision, "format": "yang", "namespace": module.namespace.as_str(), "location": ["NETCONF"]})
        });
        let session = |record: &Arc<Record>| {
            let mut session = json!({"session-id": record.id.0, "transport": record.transport, "username": record.caller.client.name(), "login-time": record.since.to_string()});
            record.caller.peer.inspect(|peer| {
                session["source-host"] = peer.ip().to_canonical().to_string().into()
            });
            record.counters.add_to(session)
        };
        json!({"ietf-netconf-monitoring:netconf-state": {
            "capabilities": {"capability": hello::capabilities(snapshot)},
            "datastores": {"datastore": datastores},
            "schemas": {"schema": schemas.collect::<Value>()},
            "sessions": {"session": self.open.lock().values().map(session).collect::<Value>()},
            "statistics": self.counters.add_to(json!({
                "netconf-start-time": self.started.to_string(),
                "in-bad-hellos": self.bad_hellos.load(Relaxed),
                "in-sessions": self.opened.load(Relaxed),
                "dropped-sessions": self.dropped.load(Relaxed),
            })),
        }})
    }
}
