//! The recent events of each stream, and the notices that wait for each client.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use jiff::{SignedDuration, Timestamp};

use super::{Flow, Stream};
use crate::Client;

/// How long a notice that has been delivered stays, for the client's other subscriptions.
const GRACE: SignedDuration = SignedDuration::from_secs(60);

/// One notification. It is text, so that it keeps no old schema alive.
#[derive(Debug)]
pub(super) struct Event {
    pub(super) time: Timestamp,
    /// Its instance identifier.
    pub(super) path: String,
    /// Its content, as a JSON object.
    pub(super) members: String,
    /// The client, if it is a notice.
    pub(super) to: Option<Client>,
    pub(super) is_delivered: AtomicBool,
}

impl Event {
    pub(super) fn new(
        time: Timestamp,
        path: String,
        members: String,
        to: Option<Client>,
    ) -> Arc<Self> {
        Arc::new(Self { time, path, members, to, is_delivered: AtomicBool::new(false) })
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.path.len() + self.members.len()
    }
}

/// Events, numbered in order.
#[derive(Default)]
pub(super) struct Log {
    events: VecDeque<Arc<Event>>,
    size: usize,
    pub(super) first: u64,
    /// The time of the last event that was dropped.
    pub(super) aged: Option<Timestamp>,
    /// How many notices were dropped before they were delivered.
    pub(super) lost: u64,
}

impl Log {
    pub(super) fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }

    /// The number of the first event that is not before `time`.
    pub(super) fn at(&self, time: Timestamp) -> u64 {
        self.first + self.events.partition_point(|event| event.time < time) as u64
    }

    pub(super) fn from(&self, cursor: u64, most: usize) -> Vec<(u64, Arc<Event>)> {
        let start = cursor.clamp(self.first, self.end());
        (start..)
            .zip(self.events.range((start - self.first) as usize..).take(most).cloned())
            .collect()
    }

    fn push(&mut self, event: Arc<Event>, limit: usize, is_spent: impl Fn(&Event) -> bool) {
        self.size += event.size();
        while let Some(old) = self.events.pop_front_if(|old| self.size > limit || is_spent(old)) {
            (self.size, self.first, self.aged) =
                (self.size - old.size(), self.first + 1, Some(old.time));
            self.lost += u64::from(!old.is_delivered.load(Relaxed));
        }
        self.events.push_back(event);
    }
}

#[derive(Default)]
pub(super) struct Logs {
    pub(super) streams: [Log; 2],
    pub(super) mailboxes: HashMap<Client, Log>,
}

impl Logs {
    pub(super) fn append(&mut self, stream: Stream, event: Arc<Event>, flow: &Flow) {
        self.post(event.clone(), flow);
        self.streams[stream as usize].push(event, flow.replay_size, |_| false);
    }

    /// Puts a notice in its client's mailbox.
    pub(super) fn post(&mut self, event: Arc<Event>, flow: &Flow) {
        let (Some(client), now) = (event.to, event.time) else { return };
        let is_spent =
            |old: &Event| old.is_delivered.load(Relaxed) && now.duration_since(old.time) > GRACE;
        self.mailboxes.entry(client).or_default().push(event, flow.mailbox_size, is_spent);
    }
}
