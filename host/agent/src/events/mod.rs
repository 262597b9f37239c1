//! Notifications, and subscriptions to them and to datastores.
//!
//! A writer only appends to a bounded log. Two threads turn logs and snapshots into messages, for
//! each subscription as fast as its reader takes them, so no reader can hold a writer up.

mod base;
mod churn;
mod log;
mod message;
mod outbox;
mod publisher;
mod push;
mod requests;
mod stream;
mod subscription;
mod terms;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use jiff::Timestamp;
use overpane_data::codec::{Encoder, Format};
use overpane_data::{Members, Model, Node, Path};
use parking_lot::Mutex;

pub use outbox::{Feed, Outbox};
pub use terms::{Selection, StreamRequest, tag_bad_filter};

use crate::{Agent, Client, Snapshot};
use log::{Event, Logs};
use subscription::Subscription;

/// A sequence of events that can be subscribed to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    /// Every notification.
    Netconf,
    /// The records of the trace log.
    Trace,
}

impl Stream {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Netconf, Self::Trace];

    /// Its name.
    pub fn name(self) -> &'static str {
        ["NETCONF", "trace"][self as usize]
    }

    /// What it carries.
    pub fn description(self) -> &'static str {
        ["Everything that the client may see", "Who did what (RFC 7922)"][self as usize]
    }
}

/// The operator's limits. Sizes are in bytes.
#[derive(Default)]
pub(crate) struct Flow {
    replay_size: usize,
    mailbox_size: usize,
    backlog: usize,
    max_update: usize,
    /// In centiseconds.
    min_period: u32,
    max_subscriptions: usize,
    max_per_client: usize,
    /// Each client's rate and priority.
    receivers: HashMap<String, (Option<u32>, u8)>,
}

impl Flow {
    pub(crate) fn read(settings: Members) -> Self {
        let number = |name| settings.at(name).number::<usize>().unwrap_or_default();
        let receivers = settings.at("receiver").entries().map(|one| {
            (
                one.at("client").text().into(),
                (one.at("rate").number(), one.at("priority").number().unwrap_or(0)),
            )
        });
        Self {
            replay_size: number("replay-size") << 10,
            mailbox_size: number("mailbox-size") << 10,
            backlog: number("backlog") << 10,
            max_update: number("max-update-size") << 10,
            min_period: number("min-period") as u32,
            max_subscriptions: number("max-subscriptions"),
            max_per_client: number("max-subscriptions-per-client"),
            receivers: receivers.collect(),
        }
    }

    fn of(&self, client: Client) -> (Option<u32>, u8) {
        self.receivers.get(client.name()).copied().unwrap_or_default()
    }
}

/// The two kinds of subscription, each with a thread of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Class {
    Events,
    Telemetry,
}

pub(crate) struct Hub {
    started: Timestamp,
    logs: Mutex<Logs>,
    subscriptions: Mutex<BTreeMap<u32, Arc<Subscription>>>,
    last_id: AtomicU32,
    /// The snapshots that the telemetry thread has yet to see, while it wants them.
    versions: Mutex<Option<Vec<Arc<Snapshot>>>>,
    threads: OnceLock<[Thread; 2]>,
    /// Whether each thread has subscriptions.
    is_busy: [AtomicBool; 2],
    is_closing: AtomicBool,
}

impl Hub {
    pub(crate) fn new(started: Timestamp) -> Self {
        Self {
            started,
            logs: Mutex::default(),
            subscriptions: Mutex::default(),
            last_id: AtomicU32::new(0),
            versions: Mutex::default(),
            threads: OnceLock::new(),
            is_busy: Default::default(),
            is_closing: AtomicBool::new(false),
        }
    }
}

impl Agent {
    /// Sends a notification that is defined in the node at `parent`, to every subscriber.
    pub fn notify(&self, model: &Model, parent: &Path, notification: &Node) {
        let mut members = Vec::new();
        Encoder::new(model, Format::Json).push_value(notification, &mut members);
        let path = parent.join(notification.id()).display(model).to_string();
        self.record(Stream::Netconf, path, String::from_utf8(members).unwrap_or_default(), None);
    }

    /// Sends one of the agent's own notifications, given its schema path and its members.
    pub fn announce(&self, name: &str, members: &serde_json::Value) {
        self.record(Stream::Netconf, name.to_owned(), members.to_string(), None);
    }

    /// Whether a NETCONF session has a subscription.
    pub fn is_subscribed(&self, session: crate::SessionId) -> bool {
        self.events.subscriptions.lock().values().any(|one| one.caller.session == Some(session))
    }

    /// Puts a record on the `trace` stream.
    pub fn publish_trace(&self, members: String) {
        self.record(Stream::Trace, terms::TRACE_RECORD.to_owned(), members, None);
    }

    pub(crate) fn record(&self, stream: Stream, path: String, members: String, to: Option<Client>) {
        let snapshot = self.snapshot();
        let mut logs = self.events.logs.lock();
        logs.append(stream, Event::new(self.now(), path, members, to), &snapshot.clients.flow);
        drop(logs);
        self.events.nudge(Class::Events);
    }

    /// The last `limit` of Overpane's own notifications from `cursor` on, each with the client that
    /// it was for. Whoever may read the `trace` stream sees every client's. None counts as delivered.
    pub fn timeline(
        &self,
        client: Client,
        cursor: &mut u64,
        limit: usize,
    ) -> Vec<serde_json::Value> {
        const WINDOW: u64 = 5000;
        let (snapshot, logs) = (self.snapshot(), self.events.logs.lock());
        let (log, model) = (&logs.streams[0], snapshot.model());
        let events = log.from(
            std::mem::replace(cursor, log.end()).max(log.end().saturating_sub(WINDOW)),
            usize::MAX,
        );
        drop(logs);
        let audits = model
            .find(terms::TRACE_RECORD)
            .is_some_and(|id| snapshot.may_read(client, crate::Datastore::Effective, &[id.into()]));
        let heard = events.into_iter().rev().map(|(_, event)| event).filter(|event| {
            event.path.starts_with("/overpane-")
                && (audits || event.to.is_none_or(|to| to == client))
        });
        let heard = heard
            .filter_map(|event| message::Decoded::new(model, event))
            .filter(|found| found.is_for(&snapshot, client));
        let entry = |found: message::Decoded| {
            let (event, members) = (
                &found.event,
                serde_json::from_str::<serde_json::Value>(&found.event.members).unwrap_or_default(),
            );
            serde_json::json!({"time": event.time.to_string(), "name": model[found.path.id()].name.as_str(), "to": event.to.map(Client::name), "members": members})
        };
        heard.take(limit).map(entry).collect()
    }

    /// The members of the next notification at `path` that a client may hear, from `cursor` on.
    pub fn next_notification(&self, client: Client, path: &Path, cursor: &mut u64) -> Option<Node> {
        let (snapshot, events) =
            (self.snapshot(), self.events.logs.lock().streams[0].from(*cursor, usize::MAX));
        events.into_iter().find_map(|(at, event)| {
            *cursor = at + 1;
            let found = message::Decoded::new(snapshot.model(), event)?;
            let is_heard =
                found.event.to.is_none_or(|to| to == client) && found.is_for(&snapshot, client);
            found.node().filter(|_| is_heard && found.path.id() == path.id()).cloned()
        })
    }
}
