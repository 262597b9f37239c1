//! Peers that the agent connects to: one task for each entry of a list in its configuration.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use overpane_agent::{Agent, Datastore, Service, Snapshot};
use overpane_data::codec::{Encoder, Format};
use overpane_data::{Members, Path, Prefixes};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::net::{TcpStream, UdpSocket};
use tokio::task::JoinHandle;

use crate::{ANSWER_TIME, Broken, Certificates, Stop};

const FIRST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// One peer, and how the agent is getting on with it.
pub struct Peer {
    /// The agent.
    pub agent: Arc<Agent>,
    name: String,
    /// Its `state`, and its `last-error`.
    state: Mutex<(&'static str, Option<String>)>,
    failures: AtomicU64,
    /// How many messages it has been sent.
    pub sent: AtomicU64,
    /// How many it was too slow or away for.
    pub dropped: AtomicU64,
}

impl Peer {
    /// Runs `attempt` until it succeeds, with longer and longer waits between quick failures.
    pub async fn persist<T, F: Future<Output = Result<T, Broken>>>(
        &self,
        attempt: impl FnMut() -> F,
    ) -> T {
        self.persist_every(Duration::ZERO, attempt).await
    }

    /// The same, with at least this long from the start of one attempt to the next.
    pub async fn persist_every<T, F: Future<Output = Result<T, Broken>>>(
        &self,
        least: Duration,
        mut attempt: impl FnMut() -> F,
    ) -> T {
        let mut wait = FIRST_WAIT;
        loop {
            self.state.lock().0 = "connecting";
            let (began, result) = (Instant::now(), attempt().await);
            self.state.lock().0 = "waiting";
            match result {
                Ok(done) => return done,
                Err(error) => self.failed(&error),
            }
            wait = if began.elapsed() > LONGEST_WAIT { FIRST_WAIT } else { wait };
            tokio::time::sleep(wait.max(least.saturating_sub(began.elapsed()))).await;
            wait = LONGEST_WAIT.min(wait * 2);
        }
    }

    /// Counts a failure, and logs it unless it is the same as the last.
    pub fn failed(&self, error: &dyn std::fmt::Display) {
        let text: String = error
            .to_string()
            .chars()
            .take(500)
            .map(|c| if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') { ' ' } else { c })
            .collect();
        if self.state.lock().1.replace(text.clone()).is_none_or(|last| last != text) {
            tracing::warn!("{:?}: {text}", self.name);
        }
        self.failures.fetch_add(1, Relaxed);
    }

    /// Waits between two connections.
    pub async fn rest(&self, time: Duration) {
        self.state.lock().0 = "waiting";
        tokio::time::sleep(time).await;
    }

    /// Notes that it has been reached.
    pub fn connected(&self) {
        self.state.lock().0 = "connected";
    }

    /// Opens a TCP connection.
    pub async fn dial(host: &str, port: u16) -> Result<TcpStream, Broken> {
        let socket = tokio::time::timeout(ANSWER_TIME, TcpStream::connect((host, port))).await?;
        let socket = socket.map_err(|error| format!("{host} port {port}: {error}"))?;
        crate::keep_alive(&socket, crate::KEEP_ALIVE)?;
        Ok(socket)
    }

    /// Opens a UDP socket that sends there.
    pub async fn aim(host: &str, port: u16) -> Result<UdpSocket, Broken> {
        let address =
            tokio::net::lookup_host((host, port)).await?.next().ok_or("the host has no address")?;
        let socket =
            UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
        socket.connect(address).await?;
        Ok(socket)
    }

    /// The certificates of an entry of the truststore.
    pub fn authority(&self, name: &str) -> Result<Certificates, Broken> {
        let snapshot = self.agent.snapshot();
        authority(Members::of(snapshot.model(), snapshot.configuration(Datastore::Running)), name)
    }
}

/// The certificates of an entry of the truststore in a configuration.
pub fn authority(running: Members, name: &str) -> Result<Certificates, Broken> {
    let entry = running
        .at("overpane-agent:truststore/authority")
        .entries()
        .find(|one| one.at("name").text() == name);
    let pem = entry.map(|one| one.at("certificates").text()).unwrap_or_default();
    Ok(crate::certificates(pem.as_bytes())
        .map_err(|error| format!("the authority {name}: {error}"))?)
}

struct Task {
    settings: Value,
    peer: Arc<Peer>,
    handle: JoinHandle<()>,
}

struct Peers {
    list: [&'static str; 1],
    tasks: Mutex<BTreeMap<String, Task>>,
}

/// The entries of a list, with their defaults.
fn entries(snapshot: &Snapshot, list: &str) -> Option<Vec<Value>> {
    let (model, mut json) = (snapshot.model(), Vec::new());
    let path = model.parse_path(list, Prefixes::Json).ok()?;
    Encoder::new(model, Format::Json).push_value(
        &model.with_defaults(snapshot.configuration(Datastore::Running), &path, false).ok()??,
        &mut json,
    );
    serde_json::from_slice(&json).ok()
}

/// Keeps one task running for each entry of `list`, which has the key `name` and uses
/// `peer-status`. A task is cancelled when its entry changes or goes.
pub fn supervise<T: DeserializeOwned, F: Future<Output = ()> + Send + 'static>(
    agent: &Arc<Agent>,
    list: &'static str,
    stop: Stop,
    run: impl Fn(Arc<Peer>, T) -> F + Send + 'static,
) {
    let (agent, mut commits, peers) = (
        agent.clone(),
        agent.local_commits(),
        Arc::new(Peers { list: [list], tasks: Mutex::default() }),
    );
    agent.add_service(peers.clone());
    let follow = move || {
        let (wanted, mut tasks) =
            (entries(&agent.snapshot(), list).unwrap_or_default(), peers.tasks.lock());
        tasks
            .extract_if(.., |_, task| !wanted.contains(&task.settings))
            .for_each(|(_, task)| task.handle.abort());
        for settings in wanted {
            let name = settings["name"].as_str().unwrap_or_default().to_owned();
            let Some(typed) = T::deserialize(&settings).ok().filter(|_| !tasks.contains_key(&name))
            else {
                continue;
            };
            let [failures, sent, dropped] = Default::default();
            let peer = Arc::new(Peer {
                agent: agent.clone(),
                name: format!("{list}={name}"),
                state: Mutex::new(("connecting", None)),
                failures,
                sent,
                dropped,
            });
            tasks.insert(
                name,
                Task { settings, handle: tokio::spawn(run(peer.clone(), typed)), peer },
            );
        }
    };
    follow();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                () = stop.given() => return,
                _ = commits.changed() => follow(),
            }
            // A run of writes is looked at once.
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    });
}

impl Service for Peers {
    fn serves(&self) -> &[&'static str] {
        &self.list
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        let entry = |(name, Task { peer, .. }): (&String, &Task)| {
            let ((state, error), count) =
                (peer.state.lock().clone(), |count: &AtomicU64| count.load(Relaxed).to_string());
            let mut status = json!({"state": state, "failures": count(&peer.failures), "sent": count(&peer.sent), "dropped": count(&peer.dropped)});
            error.inspect(|error| status["last-error"] = error.as_str().into());
            json!({"name": name, "status": status})
        };
        let entries = self.tasks.lock().iter().map(entry).collect();
        self.list[0][1..].rsplit('/').fold(entries, |inner, step| Value::from_iter([(step, inner)]))
    }
}
