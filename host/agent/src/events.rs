//! Notifications, and those who listen for them.

use std::sync::Arc;

use jiff::Timestamp;
use overpane_data::{Model, Node, Path};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::{Caller, Client};

/// How many events may wait for one subscriber. One that falls further behind is cut off.
const BACKLOG: usize = 4096;

/// One notification.
#[derive(Debug)]
pub struct Event {
    /// When it happened.
    pub time: Timestamp,
    /// The schema that it is in.
    pub model: Arc<Model>,
    /// The notification, inside the nodes that it is defined in.
    pub tree: Node,
}

impl Event {
    pub(crate) fn new(
        time: Timestamp,
        model: Arc<Model>,
        parent: &Path,
        notification: Node,
    ) -> Self {
        let tree = parent.iter().rev().fold(notification, |inner, step| {
            let mut children = Node::bare(&model, step).children().to_vec();
            children.push(inner);
            Node::inner(step.id, children)
        });
        Self { time, model, tree }
    }
}

/// A client's feed of events. It ends when the client falls too far behind or loses its access,
/// and when the agent stops.
pub type Subscription = mpsc::Receiver<Arc<Event>>;

#[derive(Default)]
pub(crate) struct Subscribers(Mutex<Vec<(Caller, mpsc::Sender<Arc<Event>>)>>);

impl Subscribers {
    pub(crate) fn add(&self, caller: Caller) -> Subscription {
        let (sender, receiver) = mpsc::channel(BACKLOG);
        let mut all = self.0.lock();
        all.retain(|(_, sender)| !sender.is_closed());
        all.push((caller, sender));
        receiver
    }

    /// It never waits.
    pub(crate) fn send(&self, event: Event, is_for: impl Fn(Client) -> bool) {
        let event = Arc::new(event);
        self.0.lock().retain(|(caller, sender)| {
            !is_for(caller.client) || sender.try_send(event.clone()).is_ok()
        });
    }

    pub(crate) fn retain(&self, keep: impl Fn(&Caller) -> bool) {
        self.0.lock().retain(|(caller, _)| keep(caller));
    }
}
