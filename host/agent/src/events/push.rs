//! Periodic and on-change updates of a datastore (RFC 8641).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jiff::{SignedDuration, Timestamp};
use overpane_data::codec::Encoder;
use overpane_data::filter::Filter;
use overpane_data::patch::{self, Difference};
use overpane_data::{Model, Node, Path};

use super::message::Update;
use super::outbox::Lane;
use super::publisher::Round;
use super::subscription::Subscription;
use super::terms::{Target, Terms, Trigger};
use crate::reconfigure::carry_over;
use crate::{Agent, Datastore, Defaults, Reading, Snapshot};

/// How often state is read to see whether it has changed.
const POLL: SignedDuration = SignedDuration::from_secs(1);
/// An on-change subscription rests this many times as long as its last look took.
const REST: i32 = 4;

/// What the receiver has.
struct Sent {
    model: Arc<Model>,
    tree: Node,
    version: u64,
}

pub(super) struct Push {
    /// The datastores when it began, until they have been read.
    origin: Option<Arc<Snapshot>>,
    sent: Option<Sent>,
    /// Nothing is sent before this.
    due: Option<Timestamp>,
    /// When to look although the configuration is the same.
    look_again: Option<Timestamp>,
    patch: u32,
}

fn centiseconds(count: u32) -> SignedDuration {
    SignedDuration::from_millis(i64::from(count) * 10)
}

/// The first time after `now` that is a whole number of periods from `anchor`.
fn next_beat(anchor: Timestamp, period: SignedDuration, now: Timestamp) -> Timestamp {
    let into = now.duration_since(anchor).as_nanos().rem_euclid(period.as_nanos());
    now + (period - SignedDuration::from_nanos_i128(into))
}

impl Push {
    pub(super) fn new(agent: &Agent) -> Self {
        let mut versions = agent.events.versions.lock();
        let origin = agent.snapshot();
        versions.get_or_insert_default().push(origin.clone());
        Self { origin: Some(origin), sent: None, due: None, look_again: None, patch: 0 }
    }

    /// The terms or the filter have changed.
    pub(super) fn reconsider(&mut self) {
        (self.due, self.look_again) = (None, Some(Timestamp::MIN));
    }

    pub(super) fn advance(
        &mut self,
        to: &Subscription,
        terms: &Terms,
        filter: &Filter,
        round: &mut Round,
    ) {
        let Target::Datastore(datastore, trigger) = &terms.target else { return };
        let (agent, snapshot, now, flow) =
            (round.agent, round.snapshot, round.now, &round.snapshot.clients.flow);
        let read = |snapshot: &Snapshot| {
            let reading = Reading {
                defaults: Defaults::Explicit.for_datastore(*datastore),
                ..Reading::new(*datastore, filter.clone())
            };
            let tree = agent.read(snapshot, to.caller.client, &reading).ok()?;
            Some(Sent { model: snapshot.model().clone(), tree, version: snapshot.version })
        };
        match (
            self.origin.take().filter(|origin| Arc::ptr_eq(origin.model(), snapshot.model())),
            trigger,
        ) {
            (Some(origin), Trigger::OnChange { syncs: false, .. }) => self.sent = read(&origin),
            (_, Trigger::Periodic { period, anchor: Some(anchor) }) if self.due.is_none() => {
                self.due = Some(next_beat(*anchor, centiseconds(*period), now))
            }
            _ => {}
        }
        if to.wants_resync.swap(false, Relaxed) {
            (self.sent, self.due) = (None, None);
        }
        self.look_again.inspect(|&time| round.wake_at(time.max(self.due.unwrap_or(now))));
        let is_level = self.sent.as_ref().is_some_and(|sent| sent.version == snapshot.version)
            && self.look_again.is_none_or(|time| time > now);
        if is_level {
            return;
        }
        if let Some(due) = self.due.filter(|&due| due > now) {
            return round.wake_at(due);
        }
        let least = centiseconds(flow.min_period).max(
            flow.of(to.caller.client).0.map_or(SignedDuration::ZERO, |rate| {
                SignedDuration::from_secs_f64(1.0 / f64::from(rate))
            }),
        );
        let began = agent.now();
        let outcome = match to.backlog() {
            waiting if waiting >= flow.backlog || waiting > 0 && to.is_suspended.load(Relaxed) => {
                Err("unsupportable-volume")
            }
            _ => read(snapshot)
                .ok_or("insufficient-resources")
                .and_then(|now| self.update(to, terms, filter, round, now)),
        };
        let (ended, is_sent) = (agent.now(), outcome == Ok(true));
        let rest = ended.duration_since(began) * REST;
        outcome.map(drop).unwrap_or_else(|reason| to.suspend(agent, reason));
        self.due = Some(match trigger {
            Trigger::Periodic { period, anchor } => {
                let period = centiseconds(*period);
                next_beat(
                    anchor.or(self.due).unwrap_or(now),
                    period,
                    ended.max(now + (least - period)),
                )
            }
            Trigger::OnChange { dampening, .. } if is_sent => {
                ended + rest.max(least).max(centiseconds(*dampening))
            }
            Trigger::OnChange { .. } => {
                ended + rest.max(if outcome.is_err() { least } else { SignedDuration::ZERO })
            }
        });
        self.look_again = match trigger {
            Trigger::OnChange { .. } if outcome.is_ok() => {
                (*datastore == Datastore::Operational).then(|| ended + POLL)
            }
            _ => self.due,
        };
        self.look_again.inspect(|&time| round.wake_at(time));
    }

    /// Says whether there was something to send, or why it cannot be.
    fn update(
        &mut self,
        to: &Subscription,
        terms: &Terms,
        filter: &Filter,
        round: &Round,
        now: Sent,
    ) -> Result<bool, &'static str> {
        let Target::Datastore(datastore, trigger) = &terms.target else { return Ok(false) };
        let (model, limit) = (round.snapshot.model(), round.snapshot.clients.flow.max_update);
        let update = Update {
            encoder: Encoder::new(model, terms.format),
            time: round.now,
            id: to.id,
            limit,
        };
        let text = match (trigger, &mut self.sent) {
            (Trigger::Periodic { .. }, _) => {
                Some(update.whole(&now.tree).ok_or("ietf-yang-push:update-too-big")?)
            }
            (Trigger::OnChange { excluded, .. }, Some(sent)) => {
                let earlier = if Arc::ptr_eq(&sent.model, model) {
                    Ok(sent.tree.clone())
                } else {
                    carry_over(&sent.model, model, &sent.tree)
                };
                // No edit takes fewer bytes than this.
                let (mut edits, is_whole) = match &earlier {
                    Ok(earlier) => patch::between(model, earlier, &now.tree, limit / 50),
                    Err(_) => (vec![Difference::new("replace", Path::ROOT, Some(&now.tree))], true),
                };
                if let Ok(earlier) = &earlier {
                    let repeated = round.churn.since(*datastore, sent.version, round.snapshot);
                    let trees = [earlier, &now.tree, round.snapshot.configuration(*datastore)];
                    edits.extend(
                        cancelled(repeated.keys().copied(), trees, &filter.scopes(model)).filter(
                            |edit| {
                                round.snapshot.may_read(to.caller.client, *datastore, &edit.target)
                            },
                        ),
                    );
                    for edit in edits.iter_mut().filter(|edit| edit.operation == "replace") {
                        if repeated.get(&edit.target) == Some(&"create") {
                            edit.operation = "create";
                        }
                    }
                }
                edits.retain(|edit| excluded.iter().all(|kind| kind != edit.operation));
                let text = (!edits.is_empty() || !is_whole)
                    .then(|| {
                        is_whole
                            .then(|| update.changes(self.patch, &edits))
                            .flatten()
                            .ok_or("ietf-yang-push:update-too-big")
                    })
                    .transpose()?;
                self.patch = self.patch.wrapping_add(text.is_some().into());
                text
            }
            (_, None) => {
                self.patch = 0;
                Some(update.whole(&now.tree).ok_or("ietf-yang-push:sync-too-big")?)
            }
        };
        self.sent = matches!(trigger, Trigger::OnChange { .. }).then_some(now);
        to.resume(round.agent);
        to.sent.fetch_add(text.is_some().into(), Relaxed);
        Ok(text.map(|text| to.send(Lane::Telemetry, text, None)).is_some())
    }
}

/// Edits that change nothing, for those of the nodes that are as they were.
fn cancelled<'c>(
    paths: impl Iterator<Item = &'c Path>,
    [before, after, unfiltered]: [&'c Node; 3],
    scopes: &'c [Path],
) -> impl Iterator<Item = Difference> {
    let selected = paths
        .filter(|path| scopes.iter().any(|scope| scope.contains(path) || path.contains(scope)));
    selected.filter_map(|path| match (before.get(path), after.get(path)) {
        (None, None) if unfiltered.get(path).is_none() => {
            Some(Difference::new("delete", path.clone(), None))
        }
        (Some(old), Some(new)) if old.has_same_data(new) => {
            Some(Difference::new("replace", path.clone(), Some(new)))
        }
        _ => None,
    })
}
