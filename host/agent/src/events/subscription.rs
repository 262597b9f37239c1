//! One subscription, and what streams and datastores have in common.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};

use arc_swap::ArcSwap;
use jiff::{SignedDuration, Timestamp};
use overpane_data::Model;
use overpane_data::filter::Filter;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::log::Event;
use super::message::Decoded;
use super::outbox::{Lane, Message, Outbox};
use super::publisher::Round;
use super::push::Push;
use super::stream::Cursor;
use super::terms::{SN, Selection, Target, Terms};
use super::{Class, Hub};
use crate::{Agent, Caller};

/// How long a RESTCONF subscription waits for its GET.
const UNCLAIMED: SignedDuration = SignedDuration::from_secs(60);

pub(super) struct Subscription {
    pub(super) id: u32,
    pub(super) caller: Caller,
    /// Whether `establish-subscription` made it.
    pub(super) is_dynamic: bool,
    pub(super) class: Class,
    pub(super) terms: ArcSwap<Terms>,
    pub(super) outbox: OnceLock<Arc<Outbox>>,
    /// How many bytes of its notices, and of its other messages, have yet to be taken.
    pub(super) waiting: [Arc<AtomicUsize>; 2],
    pub(super) sent: AtomicU64,
    pub(super) excluded: AtomicU64,
    pub(super) is_suspended: AtomicBool,
    pub(super) wants_resync: AtomicBool,
    made: Timestamp,
    /// Held while messages are made. None before it is active, and after it has ended.
    progress: Mutex<Option<Progress>>,
}

struct Progress {
    /// The terms that the receiver knows of.
    terms: Arc<Terms>,
    /// What else the filter was made from.
    basis: Option<(Weak<Model>, Selection)>,
    filter: Filter,
    place: Place,
}

enum Place {
    Stream(Cursor),
    Push(Push),
}

impl Subscription {
    pub(super) fn new(
        id: u32,
        mut caller: Caller,
        terms: Terms,
        is_dynamic: bool,
        made: Timestamp,
    ) -> Self {
        (caller.outbox, caller.trail) = (None, None);
        Self {
            id,
            caller,
            is_dynamic,
            class: if matches!(terms.target, Target::Stream(..)) {
                Class::Events
            } else {
                Class::Telemetry
            },
            terms: ArcSwap::from_pointee(terms),
            outbox: OnceLock::new(),
            waiting: Default::default(),
            sent: AtomicU64::new(0),
            excluded: AtomicU64::new(0),
            is_suspended: AtomicBool::new(false),
            wants_resync: AtomicBool::new(false),
            made,
            progress: Mutex::default(),
        }
    }

    /// Starts sending from this moment, unless it has started already.
    pub(super) fn activate(&self, agent: &Agent, outbox: &Arc<Outbox>) -> bool {
        if self.outbox.set(outbox.clone()).is_err() {
            return false;
        }
        let terms = self.terms.load_full();
        let place = match terms.target {
            Target::Stream(stream, start) => {
                Place::Stream(Cursor::new(agent, self.caller.client, stream, start))
            }
            Target::Datastore(..) => Place::Push(Push::new(agent)),
        };
        *self.progress.lock() = Some(Progress { terms, basis: None, filter: Filter::ALL, place });
        agent.events.wake(self.class);
        true
    }

    pub(super) fn is_abandoned(&self, now: Timestamp) -> bool {
        self.outbox
            .get()
            .map_or(now.duration_since(self.made) > UNCLAIMED, |outbox| outbox.is_abandoned())
    }

    pub(super) fn backlog(&self) -> usize {
        self.waiting[1].load(Relaxed)
    }

    pub(super) fn lane(&self) -> Lane {
        if self.class == Class::Events { Lane::Events } else { Lane::Telemetry }
    }

    pub(super) fn send(&self, lane: Lane, text: Arc<str>, event: Option<Arc<Event>>) {
        let waiting = self.waiting[usize::from(!matches!(lane, Lane::Notices))].clone();
        self.outbox.get().inspect(|outbox| {
            outbox.push(lane, Message { subscription: self.id, text, waiting, event })
        });
    }

    /// Sends a notification about the subscription itself, which no filter or rule holds back.
    pub(super) fn tell(&self, agent: &Agent, lane: Lane, name: &str, members: &Value) {
        let (snapshot, event) = (
            agent.snapshot(),
            Event::new(agent.now(), format!("/{name}"), members.to_string(), None),
        );
        if let Some(text) = Decoded::new(snapshot.model(), event)
            .and_then(|decoded| decoded.text(self.terms.load().format))
        {
            self.send(lane, text, None);
        }
    }

    /// The same, for one of RFC 8639's that has no members but the id and a reason.
    pub(super) fn tell_state(&self, agent: &Agent, name: &str, reason: Option<&str>) {
        let mut members = json!({"id": self.id});
        reason.inspect(|reason| {
            members["reason"] = if reason.contains(':') {
                (*reason).into()
            } else {
                format!("{SN}:{reason}").into()
            }
        });
        self.tell(agent, self.lane(), &format!("{SN}:{name}"), &members);
    }

    pub(super) fn suspend(&self, agent: &Agent, reason: &str) {
        if !self.is_suspended.swap(true, Relaxed) {
            self.tell_state(agent, "subscription-suspended", Some(reason));
        }
    }

    pub(super) fn resume(&self, agent: &Agent) {
        if self.is_suspended.swap(false, Relaxed) {
            self.tell_state(agent, "subscription-resumed", None);
        }
    }

    /// Its entry in `/subscriptions`, without the receiver.
    pub(super) fn describe(&self) -> Value {
        let mut members = self.terms.load().members.clone();
        members.insert("id".to_owned(), self.id.into());
        members.into()
    }

    /// Makes the messages that are due. Returns false when it has come to its end.
    pub(super) fn advance(&self, round: &mut Round) -> bool {
        let (mut progress, terms, agent) =
            (self.progress.lock(), self.terms.load_full(), round.agent);
        let Some(progress) = progress.as_mut() else { return true };
        if !self.renew_filter(progress, &terms, round) {
            self.tell_state(agent, "subscription-terminated", Some("filter-unavailable"));
            return false;
        }
        terms.stop.inspect(|&stop| round.wake_at(stop));
        let is_over = terms.stop.is_some_and(|stop| stop <= round.now);
        match &mut progress.place {
            Place::Stream(cursor) => {
                let is_level = cursor.advance(self, &terms, &progress.filter, round);
                if is_over && is_level && !self.is_dynamic {
                    self.tell(
                        agent,
                        self.lane(),
                        "nc-notifications:notificationComplete",
                        &json!({}),
                    );
                }
                !(is_over && is_level)
            }
            Place::Push(_) if is_over => false,
            Place::Push(push) => {
                push.advance(self, &terms, &progress.filter, round);
                true
            }
        }
    }

    /// Follows a change of the terms, the schema or a named filter. Says whether there is a filter.
    fn renew_filter(&self, progress: &mut Progress, terms: &Arc<Terms>, round: &Round) -> bool {
        let (model, Some(selection)) = (round.snapshot.model(), terms.resolved(round.snapshot))
        else {
            return false;
        };
        let is_modified = !Arc::ptr_eq(&progress.terms, terms);
        let basis = progress.basis.as_ref();
        let is_reselected = basis.is_some_and(|(_, old)| *old != selection);
        if !is_modified
            && !is_reselected
            && basis.is_some_and(|(old, _)| old.as_ptr() == Arc::as_ptr(model))
        {
            return true;
        }
        // Over NETCONF, the reply to `modify-subscription` says as much (RFC 8639, 2.7.2).
        if if is_modified { self.caller.session.is_none() } else { is_reselected } {
            self.tell(
                round.agent,
                self.lane(),
                &format!("{SN}:subscription-modified"),
                &self.describe(),
            );
        }
        if let (Place::Push(push), Some(_)) = (&mut progress.place, basis) {
            push.reconsider();
        }
        let Ok(filter) = selection.compile(model) else { return false };
        (progress.filter, progress.terms, progress.basis) =
            (filter, terms.clone(), Some((Arc::downgrade(model), selection)));
        true
    }

    /// Once this returns, nothing more is made for it.
    pub(super) fn halt(&self) {
        *self.progress.lock() = None;
    }

    /// Takes it off the list. A connection that is there for it alone then ends.
    pub(super) fn end(&self, hub: &Hub) {
        self.halt();
        hub.subscriptions.lock().remove(&self.id);
        self.outbox.get().inspect(|outbox| {
            if self.caller.session.is_none() { outbox.finish() } else { outbox.flush() }
        });
    }
}
