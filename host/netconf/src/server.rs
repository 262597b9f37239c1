//! What all sessions share.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use overpane_agent::{Agent, Caller, SessionId, Snapshot, Trace};
use overpane_data::{Error, Tag};
use overpane_transport::{Broken, Stop, Tls};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::{Notify, watch};

use crate::files::Files;
use crate::monitoring::{Ending, Record, Sessions};
use crate::{hello, session};

/// How soon a rollback that a handler refused is tried again.
const RETRY: Duration = Duration::from_secs(5);

/// The NETCONF side of an agent.
pub struct Server {
    pub(crate) agent: Arc<Agent>,
    pub(crate) sessions: Arc<Sessions>,
    pub(crate) files: Files,
    pub(crate) stop: Stop,
    /// Told when the deadline of a confirmed commit may have changed.
    pub(crate) deadline_changed: Notify,
}

impl Server {
    /// `files` is the folder that URLs name files in. It must be called within a runtime.
    pub fn start(agent: Arc<Agent>, files: &Path, stop: Stop) -> std::io::Result<Arc<Self>> {
        let sessions = Arc::new(Sessions::new(agent.now()));
        agent.add_service(sessions.clone());
        let server = Arc::new(Self {
            agent,
            sessions,
            files: Files::open(files)?,
            stop,
            deadline_changed: Notify::new(),
        });
        tokio::spawn(server.clone().expire_commits());
        tokio::spawn(
            server
                .clone()
                .announce_capabilities(server.agent.local_commits(), server.agent.snapshot()),
        );
        Ok(server)
    }

    /// Serves one connection over TLS (RFC 7589).
    pub async fn serve_tls(
        self: Arc<Self>,
        tls: Tls,
        socket: TcpStream,
        peer: SocketAddr,
    ) -> Result<(), Broken> {
        let (stream, credential) = tls
            .in_small_records()
            .accept(&self.agent, socket)
            .await
            .inspect_err(|error| self.agent.trace_stranger(peer, "netconf-tls", error))?;
        let (reader, mut writer) = tokio::io::split(stream);
        let caller =
            self.agent.snapshot().log_in(credential, Some(peer)).inspect_err(|error| {
                self.agent.trace_stranger(peer, "netconf-tls", &error.message)
            });
        if let Ok(caller) = &caller {
            session::run(self, caller.clone(), "netconf-tls", reader, &mut writer).await;
        }
        tokio::time::timeout(RETRY, writer.shutdown()).await??;
        Ok(caller.map(drop)?)
    }

    pub(crate) fn open(&self, caller: Caller, transport: &'static str) -> Arc<Record> {
        let record = self.sessions.open(caller, transport, self.agent.now());
        self.agent.trace(&record.caller, transport, Trace::LOGIN, None);
        self.agent.announce(
            "/ietf-netconf-notifications:netconf-session-start",
            &record.caller.session_members(),
        );
        record
    }

    /// Ends a session. Says whether it was open. It blocks.
    pub(crate) fn end(&self, id: SessionId, ending: Ending) -> bool {
        let Some(record) = self.sessions.close(id, ending) else { return false };
        self.release(&record);
        let mut members = record.caller.session_members();
        members["termination-reason"] = ending.reason().into();
        if let Ending::Killed(by) = ending {
            members["killed-by"] = by.0.into();
        }
        self.agent.announce("/ietf-netconf-notifications:netconf-session-end", &members);
        let error = (ending != Ending::Closed).then(|| {
            Error::new(Tag::OperationFailed, "the session was not closed")
                .with_app_tag(ending.reason())
        });
        self.agent.trace(&record.caller, record.transport, Trace::LOGOUT, error.as_ref());
        true
    }

    /// Releases what a session holds. It blocks.
    pub(crate) fn release(&self, record: &Record) {
        if self.agent.end_session(&record.caller).is_err() {
            self.deadline_changed.notify_one();
        }
    }

    async fn announce_capabilities(
        self: Arc<Self>,
        mut commits: watch::Receiver<()>,
        first: Arc<Snapshot>,
    ) {
        let (mut id, mut known) = (first.content_id(), hello::capabilities(&first));
        drop(first);
        while commits.changed().await.is_ok() {
            let snapshot = self.agent.snapshot();
            if std::mem::replace(&mut id, snapshot.content_id()) == id {
                continue;
            }
            let now = hello::capabilities(&snapshot);
            let has_name = |all: &[String], one: &str| {
                all.iter().any(|other| other.split('?').next() == one.split('?').next())
            };
            let (modified, added): (Vec<_>, Vec<_>) = now
                .iter()
                .filter(|one| !known.contains(one))
                .partition(|one| has_name(&known, one));
            let deleted: Vec<_> = known.iter().filter(|one| !has_name(&now, one)).collect();
            let members = json!({"changed-by": {"server": [null]}, "added-capability": added, "deleted-capability": deleted, "modified-capability": modified});
            self.agent.announce("/ietf-netconf-notifications:netconf-capability-change", &members);
            known = now;
        }
    }

    async fn expire_commits(self: Arc<Self>) {
        loop {
            let deadline = self.agent.snapshot().probation().map(|probation| probation.deadline);
            let wait = deadline.map(|deadline| {
                self.agent.now().duration_until(deadline).try_into().unwrap_or_default()
            });
            tokio::select! {
                () = self.stop.given() => return,
                () = self.deadline_changed.notified() => {}
                () = tokio::time::sleep(wait.unwrap_or_default()), if wait.is_some() => {
                    let agent = self.agent.clone();
                    if let Ok(Err(refusal)) = tokio::task::spawn_blocking(move || agent.expire_commit()).await {
                        tracing::error!("an unconfirmed commit cannot be undone yet: {:?}", refusal.0[0].to_string());
                        tokio::time::sleep(RETRY).await;
                    }
                }
            }
        }
    }
}
