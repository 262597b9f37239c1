//! What all sessions share.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use overpane_agent::{Agent, SessionId};
use overpane_transport::{Broken, Stop, Tls};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::files::Files;
use crate::monitoring::{Ending, Sessions};
use crate::session;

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
        Ok(server)
    }

    /// Serves one connection over TLS (RFC 7589).
    pub async fn serve_tls(
        self: Arc<Self>,
        tls: Tls,
        socket: TcpStream,
        peer: SocketAddr,
    ) -> Result<(), Broken> {
        let (stream, credential) = tls.in_small_records().accept(socket).await?;
        let (reader, mut writer) = tokio::io::split(stream);
        let caller = self.agent.snapshot().log_in(credential, Some(peer));
        if let Ok(caller) = &caller {
            session::run(self, caller.clone(), "netconf-tls", reader, &mut writer).await;
        }
        tokio::time::timeout(RETRY, writer.shutdown()).await??;
        Ok(caller.map(drop)?)
    }

    /// Ends a session and releases what it holds. Says whether it was open. It blocks.
    pub(crate) fn end(&self, id: SessionId, ending: Ending) -> bool {
        let was_open = self.sessions.close(id, ending);
        if self.agent.end_session(id).is_err() {
            self.deadline_changed.notify_one();
        }
        was_open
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
