//! Making, changing and ending subscriptions, and showing them as state (RFC 8639).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use overpane_data::codec::Format;
use overpane_data::{Error, Members, Path, Tag};
use serde_json::{Map, Value, json};

use super::subscription::Subscription;
use super::terms::{
    SN, Selection, StreamRequest, TRACE_RECORD, Target, Terms, Trigger, refusal, stream_named,
};
use super::{Feed, Hub, Stream};
use crate::{Agent, Call, Caller, Datastore, Service, Snapshot};

const URI: &str = "ietf-restconf-subscribed-notifications:uri";

fn no_such(id: u32) -> Error {
    refusal(
        Tag::InvalidValue,
        SN,
        "no-such-subscription",
        format!("there is no subscription {id} that is the caller's"),
    )
}

fn check_times(
    start: Option<Timestamp>,
    stop: Option<Timestamp>,
    now: Timestamp,
    names: [&str; 2],
) -> Result<(), Error> {
    let bad = |name, why| Err(Error::new(Tag::BadElement, why).with_info("bad-element", name));
    match (start, stop) {
        (Some(start), _) if start > now => bad(names[0], "a replay cannot start in the future"),
        (_, Some(stop)) if stop < start.unwrap_or(now) => {
            bad(names[1], "the stop time is before the start")
        }
        _ => Ok(()),
    }
}

impl Agent {
    /// Subscribes as RFC 5277 and RFC 8040 do. The events go to the caller's outbox.
    pub fn subscribe(
        &self,
        caller: &Caller,
        StreamRequest { stream, selection, start, stop, format }: StreamRequest,
    ) -> Result<(), Error> {
        if stop.is_some() && start.is_none() {
            return Err(Error::new(Tag::MissingElement, "a stop time needs a start time")
                .with_info("bad-element", "startTime"));
        }
        check_times(start, stop, self.now(), ["startTime", "stopTime"])?;
        let mut members = Map::from_iter([("stream".to_owned(), stream.into())]);
        if let Selection::XPath(text) = &selection {
            members.insert("stream-xpath-filter".to_owned(), text.as_str().into());
        }
        let terms = Terms {
            target: Target::Stream(stream_named(stream)?, start),
            selection,
            stop,
            format,
            members,
        };
        self.enter(caller, terms, false).map(drop)
    }

    /// Starts the flow of a subscription that was established over RESTCONF.
    pub fn claim(&self, caller: &Caller, id: u32) -> Result<Feed, Error> {
        let (subscription, feed) = (self.own(caller, id)?, Feed::default());
        match subscription.activate(self, feed.outbox()) {
            true => Ok(feed),
            false => Err(Error::new(Tag::InUse, "another request is receiving this subscription")),
        }
    }

    fn enter(&self, caller: &Caller, mut terms: Terms, is_dynamic: bool) -> Result<u32, Error> {
        let (snapshot, now, hub) = (self.snapshot(), self.now(), &self.events);
        let (model, flow) = (snapshot.model(), &snapshot.clients.flow);
        terms.selection.compile(model)?;
        let record = model.find(TRACE_RECORD).map(Path::from).unwrap_or_default();
        if matches!(terms.target, Target::Stream(Stream::Trace, _))
            && !snapshot.may_read(caller.client, Datastore::Effective, &record)
        {
            return Err(Error::new(
                Tag::AccessDenied,
                format!("{} may not read trace-record", caller.client),
            ));
        }
        let mut all = hub.subscriptions.lock();
        let live = || all.values().filter(|one| !one.is_abandoned(now));
        if live().any(|one| {
            caller.session.is_some()
                && one.caller.session == caller.session
                && !(is_dynamic && one.is_dynamic)
        }) {
            let has_dynamic = is_dynamic
                || live().any(|one| one.caller.session == caller.session && one.is_dynamic);
            let tag = if has_dynamic { Tag::OperationNotSupported } else { Tag::OperationFailed };
            return Err(Error::new(
                tag,
                "create-subscription must be a session's only subscription",
            ));
        }
        let own = live().filter(|one| one.caller.client == caller.client).count();
        for (count, most, name) in [
            (live().count(), flow.max_subscriptions, "max-subscriptions"),
            (own, flow.max_per_client, "max-subscriptions-per-client"),
        ] {
            if count >= most {
                return Err(refusal(
                    Tag::ResourceDenied,
                    SN,
                    "insufficient-resources",
                    format!("{name} is {most}"),
                ));
            }
        }
        // The lower half is for configured subscriptions (RFC 8639, 6).
        let mut ids = std::iter::repeat_with(|| hub.last_id.fetch_add(1, Relaxed) | 1 << 31);
        let id = ids.find(|id| !all.contains_key(id)).unwrap_or_default();
        if let Some(origin) = caller.origin.as_ref().filter(|_| is_dynamic) {
            terms
                .members
                .insert(URI.to_owned(), format!("{origin}/restconf/subscriptions/{id}").into());
        }
        let subscription = Arc::new(Subscription::new(id, caller.clone(), terms, is_dynamic, now));
        all.insert(id, subscription.clone());
        drop(all);
        if let Some(outbox) = &caller.outbox {
            subscription.activate(self, outbox);
        }
        hub.wake(subscription.class);
        Ok(id)
    }

    fn find(&self, id: u32) -> Result<Arc<Subscription>, Error> {
        let found = self.events.subscriptions.lock().get(&id).cloned();
        found
            .filter(|one| one.is_dynamic && !one.is_abandoned(self.now()))
            .ok_or_else(|| no_such(id))
    }

    fn own(&self, caller: &Caller, id: u32) -> Result<Arc<Subscription>, Error> {
        let is_own = |one: &Arc<Subscription>| {
            (one.caller.client, one.caller.session) == (caller.client, caller.session)
        };
        Some(self.find(id)?).filter(is_own).ok_or_else(|| no_such(id))
    }

    /// Runs an RPC of RFC 8639 or RFC 8641, and returns the members of its output.
    pub(crate) fn serve_subscriptions(
        &self,
        snapshot: &Snapshot,
        call: &Call,
    ) -> Result<Value, Error> {
        let (caller, name) = (call.caller, snapshot.model()[call.operation].name.as_str());
        let id = Members::of(snapshot.model(), call.input).at("id").number().unwrap_or_default();
        match name {
            "establish-subscription" => return self.establish(snapshot, call),
            "modify-subscription" => {
                let subscription = self.own(caller, id)?;
                let earlier = subscription.terms.load_full();
                let terms = Terms::read(snapshot, call.input, earlier.format, Some(&earlier))?;
                terms.selection.compile(snapshot.model())?;
                check_times(None, terms.stop, self.now(), ["", "stop-time"])?;
                subscription.terms.store(terms.into());
                self.events.wake(subscription.class);
            }
            "resync-subscription" => {
                let refuse = |tag, identity, why| refusal(tag, "ietf-yang-push", identity, why);
                let subscription = self.own(caller, id).map_err(|error| {
                    refuse(Tag::InvalidValue, "no-such-subscription-resync", error.message.clone())
                })?;
                if !matches!(
                    subscription.terms.load().target,
                    Target::Datastore(_, Trigger::OnChange { .. })
                ) {
                    return Err(refuse(
                        Tag::OperationNotSupported,
                        "on-change-sync-unsupported",
                        "it is not on-change".to_owned(),
                    ));
                }
                subscription.wants_resync.store(true, Relaxed);
                self.events.wake(subscription.class);
            }
            _ => {
                let is_kill = name == "kill-subscription";
                let subscription = if is_kill { self.find(id) } else { self.own(caller, id) }?;
                subscription.halt();
                subscription.outbox.get().inspect(|outbox| outbox.purge(id));
                if is_kill {
                    subscription.tell_state(
                        self,
                        "subscription-terminated",
                        Some("no-such-subscription"),
                    );
                }
                subscription.end(&self.events);
            }
        }
        Ok(json!({}))
    }

    fn establish(&self, snapshot: &Snapshot, call: &Call) -> Result<Value, Error> {
        let (caller, mut output) = (call.caller, json!({}));
        let terms = Terms::read(snapshot, call.input, caller.format, None)?;
        if caller.session.is_some() && terms.format != Format::Xml {
            return Err(refusal(
                Tag::InvalidValue,
                SN,
                "encoding-unsupported",
                "NETCONF carries XML only",
            ));
        }
        let (stream, start) = match terms.target {
            Target::Stream(stream, start) => (stream, start),
            Target::Datastore(..) => (Stream::Netconf, None),
        };
        check_times(start, terms.stop, self.now(), ["replay-start-time", "stop-time"])?;
        let oldest =
            self.events.logs.lock().streams[stream as usize].aged.unwrap_or(self.events.started);
        if start.is_some_and(|start| start < oldest) {
            output["replay-start-time-revision"] = oldest.to_string().into();
        }
        let id = self.enter(caller, terms, true)?;
        output["id"] = id.into();
        self.find(id)?.terms.load().members.get(URI).inspect(|&uri| output[URI] = uri.clone());
        Ok(output)
    }

    /// When a stream's log began, and the time of the last event that has left it.
    pub fn replay_window(&self, stream: Stream) -> (Timestamp, Option<Timestamp>) {
        self.events.window(stream)
    }
}

impl Hub {
    fn window(&self, stream: Stream) -> (Timestamp, Option<Timestamp>) {
        (self.started, self.logs.lock().streams[stream as usize].aged)
    }
}

impl Service for Hub {
    fn serves(&self) -> &[&'static str] {
        &[
            "/ietf-subscribed-notifications:streams",
            "/ietf-subscribed-notifications:subscriptions",
            "/nc-notifications:netconf",
        ]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        let streams = |[support, creation, aged]: [&str; 3], supported: Value| {
            Stream::ALL.map(|stream| {
                let (began, last) = self.window(stream);
                let mut entry = json!({"name": stream.name(), "description": stream.description(), support: supported, creation: began.to_string()});
                last.inspect(|last| entry[aged] = last.to_string().into());
                entry
            })
        };
        let all: Vec<_> = self
            .subscriptions
            .lock()
            .values()
            .filter(|one| !one.outbox.get().is_some_and(|outbox| outbox.is_abandoned()))
            .cloned()
            .collect();
        let subscriptions = all.iter().map(|one| {
            let mut entry = one.describe();
            entry.as_object_mut().map(|members| members.shift_remove(URI));
            let is_active = one.outbox.get().is_some() && !one.is_suspended.load(Relaxed);
            entry["receivers"] = json!({"receiver": [{
                "name": one.caller.client.name(),
                "state": if is_active { "active" } else { "suspended" },
                "sent-event-records": one.sent.load(Relaxed).to_string(),
                "excluded-event-records": one.excluded.load(Relaxed).to_string(),
            }]});
            entry
        });
        json!({
            "ietf-subscribed-notifications:streams": {"stream": streams(["replay-support", "replay-log-creation-time", "replay-log-aged-time"], json!([null]))},
            "ietf-subscribed-notifications:subscriptions": {"subscription": subscriptions.collect::<Value>()},
            "nc-notifications:netconf": {"streams": {"stream": streams(["replaySupport", "replayLogCreationTime", "replayLogAgedTime"], true.into())}},
        })
    }
}
