//! Who is connected, and the limits that keep one peer from crowding out the others.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use jiff::Timestamp;
use overpane_data::{Error, Members, Path, Tag};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::{Agent, Caller, Client, Service, Snapshot};

/// What `/overpane-agent:limits` says.
#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    /// The size of a message, in bytes.
    pub message_size: usize,
    /// The time to authenticate, and the longest pause in a body.
    pub handshake_time: Duration,
    /// How long a session may do nothing.
    pub idle_time: Duration,
    sessions: usize,
    sessions_per_client: usize,
    requests_per_client: usize,
    strangers: usize,
}

impl Limits {
    pub(crate) fn read(settings: Members) -> Self {
        let number = |name| settings.at(name).number::<usize>().unwrap_or_default();
        let seconds = |name| Duration::from_secs(number(name) as u64);
        Self {
            message_size: number("message-size") << 10,
            handshake_time: seconds("handshake-time"),
            idle_time: seconds("idle-time"),
            sessions: number("sessions"),
            sessions_per_client: number("sessions-per-client"),
            requests_per_client: number("requests-per-client"),
            strangers: number("strangers"),
        }
    }

    /// The refusal of a longer message.
    pub fn too_big(&self) -> Error {
        Error::new(
            Tag::TooBig,
            format!(
                "a message may have up to {} bytes; see message-size in /overpane-agent:limits",
                self.message_size
            ),
        )
    }
}

#[derive(Default)]
pub(crate) struct Sessions {
    last: AtomicU64,
    seated: Mutex<Seated>,
    /// Dropping one closes its connection.
    strangers: Mutex<BTreeMap<u64, oneshot::Sender<()>>>,
}

#[derive(Default)]
struct Seated {
    all: BTreeMap<u64, (Client, &'static str, Option<SocketAddr>, Timestamp)>,
    /// How many sessions each client has, and the turns that they share.
    by_client: HashMap<Client, (usize, Arc<Semaphore>)>,
    expected: Vec<(SocketAddr, oneshot::Sender<()>)>,
}

impl Sessions {
    pub(crate) fn count(&self) -> usize {
        self.seated.lock().all.len()
    }
}

/// A session's place among those that the limits allow.
pub struct Seat {
    sessions: Arc<Sessions>,
    id: u64,
    client: Client,
    turns: Arc<Semaphore>,
}

impl Seat {
    /// Waits until the client may have one more request worked on, which lasts until this is dropped.
    pub async fn turn(&self) -> Option<OwnedSemaphorePermit> {
        self.turns.clone().acquire_owned().await.ok()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut seated = self.sessions.seated.lock();
        seated.all.remove(&self.id);
        seated.by_client.entry(self.client).and_modify(|(count, _)| *count -= 1);
        seated.by_client.retain(|_, (count, _)| *count > 0);
    }
}

struct Stranger<'s>(&'s Sessions, u64);

impl Drop for Stranger<'_> {
    fn drop(&mut self) {
        self.0.strangers.lock().remove(&self.1);
    }
}

impl Agent {
    /// The operator's limits.
    pub fn limits(&self) -> Limits {
        self.snapshot().clients.limits
    }

    /// Waits for a peer to authenticate. When too many are at it, the oldest gives way, so that
    /// connections which say nothing cannot keep a client out.
    pub async fn greet<T>(&self, handshake: impl Future<Output = T>) -> Result<T, String> {
        let (limits, (sender, crowded)) = (self.limits(), oneshot::channel());
        let stranger = Stranger(&self.sessions, self.sessions.last.fetch_add(1, Relaxed));
        {
            let mut strangers = self.sessions.strangers.lock();
            strangers.insert(stranger.1, sender);
            while strangers.len() > limits.strangers {
                strangers.pop_first();
            }
        }
        tokio::select! {
            done = handshake => Ok(done),
            _ = crowded => Err(format!("more than {} connections had yet to authenticate", limits.strangers)),
            () = tokio::time::sleep(limits.handshake_time) => Err(format!("it did not authenticate within {:?}", limits.handshake_time)),
        }
    }

    /// Tells when a session with this peer next begins.
    pub fn seating(&self, peer: SocketAddr) -> oneshot::Receiver<()> {
        let ((sender, receiver), mut seated) = (oneshot::channel(), self.sessions.seated.lock());
        seated.expected.retain(|(_, sender)| !sender.is_closed());
        seated.expected.push((peer, sender));
        receiver
    }

    /// Counts one more session, unless there are too many.
    pub fn seat(&self, caller: &Caller, protocol: &'static str) -> Result<Seat, Error> {
        let (limits, client, mut seated) =
            (self.limits(), caller.client, self.sessions.seated.lock());
        let refuse = |message: String| {
            Err(Error::new(Tag::ResourceDenied, message).with_app_tag("too-many-sessions"))
        };
        if seated
            .by_client
            .get(&client)
            .is_some_and(|(count, _)| *count >= limits.sessions_per_client)
            && !caller.is_recovery()
        {
            return refuse(format!(
                "a client may have up to {} sessions",
                limits.sessions_per_client
            ));
        }
        if seated.all.len() >= limits.sessions && !client.is_admin() {
            return refuse(format!("the agent takes up to {} sessions", limits.sessions));
        }
        let id = self.sessions.last.fetch_add(1, Relaxed);
        for (_, sender) in seated.expected.extract_if(.., |(peer, _)| Some(*peer) == caller.peer) {
            let _ = sender.send(());
        }
        seated.all.insert(id, (client, protocol, caller.peer, self.now()));
        let (count, turns) = seated
            .by_client
            .entry(client)
            .or_insert_with(|| (0, Semaphore::new(limits.requests_per_client).into()));
        *count += 1;
        Ok(Seat { sessions: self.sessions.clone(), id, client, turns: turns.clone() })
    }
}

impl Service for Sessions {
    fn serves(&self) -> &[&'static str] {
        &["/overpane-agent:sessions"]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        let all = self.seated.lock().all.clone().into_iter().map(|(id, (client, protocol, peer, since))| {
            let peer = peer.map_or_else(String::new, |peer| peer.to_string());
            json!({"id": id.to_string(), "client": client.name(), "protocol": protocol, "peer": peer, "since": since.to_string()})
        });
        json!({"overpane-agent:sessions": {"session": all.collect::<Value>()}})
    }
}
