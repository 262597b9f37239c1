//! The two threads that make messages.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::churn::Churn;
use super::log::Event;
use super::message::Decoded;
use super::{Class, Hub};
use crate::{Agent, Snapshot, StoreError};

/// The longest that a thread with subscriptions sleeps.
const LONGEST_SLEEP: SignedDuration = SignedDuration::from_secs(1);
/// The pause after a round, for each subscription that was sent something. Sending costs about a
/// fifth of it, so with many readers events go out in batches and leave the processor to writers.
const PAUSE: Duration = Duration::from_micros(250);
/// How many snapshots wait to be looked through for changes that cancel out.
const MAX_VERSIONS: usize = 1024;
const STACK: usize = 16 << 20;

/// One pass over a class of subscriptions.
pub(super) struct Round<'r> {
    pub(super) agent: &'r Agent,
    pub(super) snapshot: &'r Arc<Snapshot>,
    pub(super) churn: &'r Churn,
    pub(super) now: Timestamp,
    wake: Timestamp,
    decoded: HashMap<*const Event, Rc<Decoded<'r>>>,
}

impl<'r> Round<'r> {
    pub(super) fn wake_at(&mut self, time: Timestamp) {
        self.wake = self.wake.min(time);
    }

    pub(super) fn decode(&mut self, event: Arc<Event>) -> Option<Rc<Decoded<'r>>> {
        let key = Arc::as_ptr(&event);
        if let Some(known) = self.decoded.get(&key) {
            return Some(known.clone());
        }
        let decoded = Rc::new(Decoded::new(self.snapshot.model(), event)?);
        self.decoded.insert(key, decoded.clone());
        Some(decoded)
    }
}

impl Hub {
    pub(super) fn wake(&self, class: Class) {
        self.is_busy[class as usize].store(true, SeqCst);
        self.threads.get().inspect(|threads| threads[class as usize].unpark());
    }

    /// Wakes a thread if it has subscriptions.
    pub(super) fn nudge(&self, class: Class) {
        if self.is_busy[class as usize].load(SeqCst) {
            self.wake(class);
        }
    }

    pub(crate) fn published(&self, last: &Snapshot, next: &Arc<Snapshot>) {
        if let Some(versions) =
            self.versions.lock().as_mut().filter(|versions| versions.len() < MAX_VERSIONS)
        {
            versions.push(next.clone());
        }
        if !Arc::ptr_eq(&last.clients, &next.clients) {
            self.logs
                .lock()
                .mailboxes
                .retain(|client, _| next.clients.find(client.name()).is_some());
        }
        if !last.running.tree.is_same(&next.running.tree) {
            self.nudge(Class::Events);
        }
        self.nudge(Class::Telemetry);
    }
}

impl Agent {
    /// Counts this start, announces it, and begins to serve subscriptions. Returns the count.
    pub fn start(self: &Arc<Self>) -> Result<u64, StoreError> {
        let boots = self.note("boots")?.and_then(|count| count.parse().ok()).unwrap_or(0_u64) + 1;
        if let Err(error) =
            self.store.replace(None, &[("boots".to_owned(), Some(boots.to_string()))])
        {
            tracing::warn!("the boot count cannot be stored: {error}");
        }
        let (name, members, snapshot) = (
            "/overpane-i2rs:agent-starting",
            json!({"boot-count": boots.to_string()}),
            self.snapshot(),
        );
        self.announce(name, &members);
        for client in snapshot.clients.all() {
            let notice = Event::new(self.now(), name.to_owned(), members.to_string(), Some(client));
            self.events.logs.lock().post(notice, &snapshot.clients.flow);
        }
        let threads =
            [(Class::Events, "events"), (Class::Telemetry, "telemetry")].map(|(class, name)| {
                let agent = Arc::downgrade(self);
                let started = thread::Builder::new()
                    .name(name.to_owned())
                    .stack_size(STACK)
                    .spawn(move || serve(&agent, class));
                started.expect("the system can start a thread").thread().clone()
            });
        let _ = self.events.threads.set(threads);
        Ok(boots)
    }

    /// Waits for the write in progress, announces the end, and ends every feed after that.
    pub fn close(&self) {
        drop(self.writer.lock());
        self.announce("/overpane-i2rs:agent-terminating", &json!({}));
        self.events.is_closing.store(true, SeqCst);
        for class in [Class::Events, Class::Telemetry] {
            self.pass(class, &mut Churn::default());
        }
    }

    /// Returns how many subscriptions were sent something, and how long to sleep at most.
    fn pass(&self, class: Class, churn: &mut Churn) -> (u32, Option<Duration>) {
        let (hub, now) = (&self.events, self.now());
        let (is_closing, all) = (hub.is_closing.load(SeqCst), hub.subscriptions.lock());
        let mut subscriptions: Vec<_> =
            all.values().filter(|one| one.class == class).cloned().collect();
        hub.is_busy[class as usize].store(!subscriptions.is_empty(), SeqCst);
        drop(all);
        if class == Class::Telemetry {
            let versions = std::mem::replace(
                &mut *hub.versions.lock(),
                (!subscriptions.is_empty()).then(Vec::new),
            );
            churn.follow(versions.unwrap_or_default(), &subscriptions);
        }
        let snapshot = self.snapshot();
        subscriptions.sort_by_key(|one| Reverse(snapshot.clients.flow.of(one.caller.client).1));
        let mut round = Round {
            agent: self,
            snapshot: &snapshot,
            churn,
            now,
            wake: now + LONGEST_SLEEP,
            decoded: HashMap::new(),
        };
        let mut served = 0;
        for subscription in &subscriptions {
            let waiting = || subscription.waiting.each_ref().map(|count| count.load(SeqCst));
            let before = (waiting(), subscription.sent.load(SeqCst));
            let goes_on = !subscription.is_abandoned(now)
                && snapshot.admits(&subscription.caller)
                && subscription.advance(&mut round);
            if !goes_on || is_closing {
                subscription.end(hub);
            } else if let Some(outbox) = subscription.outbox.get().filter(|_| waiting() != [0, 0]) {
                served += u32::from(before != (waiting(), subscription.sent.load(SeqCst)));
                outbox.flush();
            }
        }
        (
            served,
            (!subscriptions.is_empty())
                .then(|| self.now().duration_until(round.wake).try_into().unwrap_or_default()),
        )
    }
}

fn serve(agent: &Weak<Agent>, class: Class) {
    if class == Class::Telemetry {
        yield_to_others();
    }
    let mut churn = Churn::default();
    while let Some((served, sleep)) = agent.upgrade().map(|agent| agent.pass(class, &mut churn)) {
        // Telemetry is paced by its periods, and need not look at every write as it comes.
        let pause = if class == Class::Events { PAUSE * served } else { Duration::from_millis(10) };
        thread::sleep(pause);
        sleep.map_or_else(thread::park, |sleep| thread::park_timeout(sleep.saturating_sub(pause)));
    }
}

#[allow(unsafe_code)]
fn yield_to_others() {
    // SAFETY: it takes no pointer. On Linux it lowers the priority of this thread alone.
    unsafe { libc::nice(10) };
}
