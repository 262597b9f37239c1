//! The messages that wait for one connection.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::log::Event;

/// How much is handed over at once. What is more urgent can overtake the rest.
const BATCH: usize = 64 << 10;

/// In the order that they are served.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    Notices,
    Events,
    Telemetry,
}

#[derive(Debug)]
pub(super) struct Message {
    pub(super) subscription: u32,
    pub(super) text: Arc<str>,
    /// The count of waiting bytes that it is part of.
    pub(super) waiting: Arc<AtomicUsize>,
    pub(super) event: Option<Arc<Event>>,
}

#[derive(Debug, Default)]
struct State {
    lanes: [VecDeque<Message>; 3],
    /// Whether nothing more will come.
    is_finished: bool,
    is_abandoned: bool,
}

/// The end of a [`Feed`] that subscriptions write to.
#[derive(Debug, Default)]
pub struct Outbox {
    state: Mutex<State>,
    filled: Notify,
}

impl Outbox {
    pub(super) fn push(&self, lane: Lane, message: Message) {
        message.waiting.fetch_add(message.text.len(), Relaxed);
        self.state.lock().lanes[lane as usize].push_back(message);
    }

    /// Tells the reader of what has been pushed.
    pub(super) fn flush(&self) {
        self.filled.notify_one();
    }

    pub(super) fn purge(&self, subscription: u32) {
        self.state
            .lock()
            .lanes
            .iter_mut()
            .for_each(|lane| lane.retain(|message| message.subscription != subscription));
    }

    pub(super) fn finish(&self) {
        self.state.lock().is_finished = true;
        self.flush();
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.state.lock().is_abandoned
    }
}

/// The notifications for one connection. Dropping it ends their subscriptions.
#[derive(Default)]
pub struct Feed(Arc<Outbox>);

impl Feed {
    /// Its other end.
    pub fn outbox(&self) -> &Arc<Outbox> {
        &self.0
    }

    /// The next whole messages, or none if no more will come. Cancelling it loses nothing.
    pub async fn next(&self) -> Option<Vec<Arc<str>>> {
        loop {
            let (messages, is_finished) = self.take();
            if !messages.is_empty() || is_finished {
                return Some(messages).filter(|messages| !messages.is_empty());
            }
            self.0.filled.notified().await;
        }
    }

    /// Whether no message is waiting.
    pub fn is_idle(&self) -> bool {
        self.0.state.lock().lanes.iter().all(VecDeque::is_empty)
    }

    fn take(&self) -> (Vec<Arc<str>>, bool) {
        let (mut state, mut texts, mut size) = (self.0.state.lock(), Vec::new(), 0);
        while size < BATCH
            && let Some(message) = state.lanes.iter_mut().find_map(VecDeque::pop_front)
        {
            message.waiting.fetch_sub(message.text.len(), Relaxed);
            message.event.inspect(|event| event.is_delivered.store(true, Relaxed));
            size += message.text.len();
            texts.push(message.text);
        }
        (texts, state.is_finished)
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        *self.0.state.lock() = State { is_abandoned: true, ..State::default() };
    }
}
