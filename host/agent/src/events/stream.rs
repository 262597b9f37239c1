//! A subscription's place in a stream, and in its client's mailbox.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jiff::{SignedDuration, Timestamp};
use overpane_data::filter::Filter;
use serde_json::json;

use super::Stream;
use super::log::Event;
use super::outbox::Lane;
use super::publisher::Round;
use super::subscription::Subscription;
use super::terms::Terms;
use crate::{Agent, Client};

/// How many events one subscription goes through before the next has its turn.
const TURN: usize = 512;
/// How soon a subscription that has to wait is looked at again.
const RETRY: SignedDuration = SignedDuration::from_millis(20);

pub(super) struct Cursor {
    stream: Stream,
    next: u64,
    /// Where the replay ends, until it has.
    replay_end: Option<u64>,
    /// Whether replayed notices may still be waiting, which new ones must not overtake.
    is_catching_up: bool,
    next_notice: u64,
    /// The first notice that came after the subscription began.
    first_new_notice: u64,
    /// How many events the rate allows, and as of when.
    allowance: (f64, Timestamp),
}

impl Cursor {
    pub(super) fn new(
        agent: &Agent,
        client: Client,
        stream: Stream,
        start: Option<Timestamp>,
    ) -> Self {
        let logs = agent.events.logs.lock();
        let (log, first_new_notice) = (
            &logs.streams[stream as usize],
            logs.mailboxes.get(&client).map_or(0, |mailbox| mailbox.end()),
        );
        Self {
            stream,
            next: start.map_or(log.end(), |start| log.at(start)),
            replay_end: start.map(|_| log.end()),
            is_catching_up: start.is_some(),
            next_notice: start.map_or(0, |_| first_new_notice),
            first_new_notice,
            allowance: (f64::MAX, agent.now()),
        }
    }

    /// Says whether it has gone through all that there is.
    pub(super) fn advance(
        &mut self,
        to: &Subscription,
        terms: &Terms,
        filter: &Filter,
        round: &mut Round,
    ) -> bool {
        let offer = |round: &mut Round, lane, event: Arc<Event>| {
            terms.stop.is_none_or(|stop| event.time <= stop)
                && offer(to, terms, filter, round, lane, event)
        };
        self.is_catching_up &= self.replay_end.is_some() || to.backlog() > 0;
        let is_level =
            [self.notices(to, round, &offer), self.events(to, round, &offer)] == [true; 2];
        if !is_level {
            let is_stuck = to.backlog() >= round.snapshot.clients.flow.backlog
                || self.allowance.0 < 1.0
                || to.is_suspended.load(Relaxed)
                || to.waiting[0].load(Relaxed) > 0;
            round.wake_at(if is_stuck || self.is_catching_up && self.replay_end.is_none() {
                round.now + RETRY
            } else {
                round.now
            });
        }
        is_level
    }

    /// They go out even while the subscription is suspended or held to its rate.
    fn notices(
        &mut self,
        to: &Subscription,
        round: &mut Round,
        offer: &dyn Fn(&mut Round, Lane, Arc<Event>) -> bool,
    ) -> bool {
        let (agent, limit) = (round.agent, round.snapshot.clients.flow.backlog);
        let mut logs = agent.events.logs.lock();
        let Some(mailbox) =
            logs.mailboxes.get_mut(&to.caller.client).filter(|_| self.stream == Stream::Netconf)
        else {
            return true;
        };
        let end = mailbox.end();
        if self.is_catching_up || to.waiting[0].load(Relaxed) >= limit {
            return self.next_notice >= end;
        }
        let (lost, notices) =
            (std::mem::take(&mut mailbox.lost), mailbox.from(self.next_notice, TURN));
        drop(logs);
        if lost > 0 {
            to.tell(
                agent,
                Lane::Notices,
                "overpane-i2rs:notices-lost",
                &json!({"count": lost.to_string()}),
            );
        }
        for (number, notice) in
            notices.into_iter().take_while(|_| to.waiting[0].load(Relaxed) < limit)
        {
            self.next_notice = number + 1;
            if number >= self.first_new_notice || !notice.is_delivered.load(Relaxed) {
                offer(round, Lane::Notices, notice);
            }
        }
        self.next_notice >= end
    }

    fn events(
        &mut self,
        to: &Subscription,
        round: &mut Round,
        offer: &dyn Fn(&mut Round, Lane, Arc<Event>) -> bool,
    ) -> bool {
        let (agent, client, flow) = (round.agent, to.caller.client, &round.snapshot.clients.flow);
        let logs = agent.events.logs.lock();
        let log = &logs.streams[self.stream as usize];
        let (has_room, is_lost, end) =
            (to.backlog() < flow.backlog, self.next < log.first, log.end());
        let events = log.from(self.next, if has_room { TURN } else { 0 });
        drop(logs);
        if is_lost {
            to.suspend(agent, "unsupportable-volume");
            self.next = end;
            return false;
        }
        if to.is_suspended.load(Relaxed) {
            self.next = end;
            if to.backlog() == 0 {
                to.resume(agent);
            }
            return false;
        }
        let rate = flow.of(client).0.map_or(f64::MAX, f64::from);
        let earned = round.now.duration_since(self.allowance.1).as_secs_f64().max(0.0) * rate;
        self.allowance = (
            if rate == f64::MAX { rate } else { (self.allowance.0 + earned).min(rate) },
            round.now,
        );
        for (number, event) in events {
            self.end_replay(to, agent);
            if to.backlog() >= flow.backlog || self.allowance.0 < 1.0 {
                break;
            }
            self.next = number + 1;
            if event.to.is_none_or(|only| only == client && self.replay_end.is_some())
                && offer(round, Lane::Events, event)
            {
                self.allowance.0 -= 1.0;
            }
        }
        self.end_replay(to, agent);
        self.next >= end
    }

    fn end_replay(&mut self, to: &Subscription, agent: &Agent) {
        match self.replay_end.take_if(|end| *end <= self.next) {
            Some(_) if to.is_dynamic => to.tell_state(agent, "replay-completed", None),
            Some(_) => to.tell(agent, Lane::Events, "nc-notifications:replayComplete", &json!({})),
            None => {}
        }
    }
}

/// Sends an event if the client may hear it and the filter takes it, and says whether it did.
fn offer(
    to: &Subscription,
    terms: &Terms,
    filter: &Filter,
    round: &mut Round,
    lane: Lane,
    event: Arc<Event>,
) -> bool {
    let (snapshot, client) = (round.snapshot, to.caller.client);
    let text = round.decode(event.clone()).and_then(|decoded| {
        if !decoded.is_for(snapshot, client) {
            round.agent.denials.count_notification();
            return None;
        }
        let (model, censored) = (snapshot.model(), decoded.censored(snapshot, client));
        let node = || censored.as_ref().or_else(|| decoded.node());
        let passes = match filter {
            Filter::At(_) => true,
            Filter::Subtree(_, subtree) => subtree.matches(model, &decoded.tree(node()?)),
            Filter::XPath(xpath) => xpath
                .matches(model, &decoded.tree(node()?), &decoded.path.parent(), node()?)
                .ok()?,
        };
        passes.then(|| {
            censored.as_ref().map_or_else(
                || decoded.text(terms.format),
                |node| Some(decoded.text_of(node, terms.format)),
            )
        })?
    });
    let is_sent = text.map(|text| to.send(lane, text, Some(event))).is_some();
    if is_sent { &to.sent } else { &to.excluded }.fetch_add(1, Relaxed);
    is_sent
}
