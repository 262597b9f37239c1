//! What the two protocols share beneath them: accepting and making connections, and TLS.
//!
//! It depends on `overpane-agent`, for what a credential is.

mod certificate;
mod http;
mod peer;
mod tls;

use std::net::SocketAddr;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

pub use certificate::{expiry, fingerprint};
pub use http::fetch;
pub use peer::{Peer, authority, supervise};
pub use tls::{Certificates, Identity, Tls, certificates, secret};

/// How long a peer that the agent calls has to answer.
pub const ANSWER_TIME: Duration = Duration::from_secs(30);
/// The silence after which a peer is probed.
pub const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// How long requests in progress get when the agent stops.
const DRAIN_TIME: Duration = Duration::from_secs(10);

/// Why a connection ended early.
pub type Broken = Box<dyn std::error::Error + Send + Sync>;

/// Tells tasks that the agent is stopping, and keeps count of its connections.
#[derive(Clone)]
pub struct Stop {
    signal: watch::Sender<bool>,
    /// Each connection holds a receiver.
    connections: watch::Sender<()>,
}

impl Default for Stop {
    fn default() -> Self {
        Self { signal: watch::Sender::new(false), connections: watch::Sender::new(()) }
    }
}

impl Stop {
    /// Gives the signal, and lets connections finish.
    pub async fn give(&self) {
        self.signal.send_replace(true);
        if tokio::time::timeout(DRAIN_TIME, self.connections.closed()).await.is_err() {
            tracing::warn!("some requests were cut off");
        }
    }

    /// Waits for it.
    pub async fn given(&self) {
        let _ = self.signal.subscribe().wait_for(|is_given| *is_given).await;
    }

    /// Serves a connection in a task of its own, which outlives whoever opened it.
    pub fn attend(
        &self,
        connection: impl Future<Output = Result<(), Broken>> + Send + 'static,
    ) -> JoinHandle<Result<(), Broken>> {
        let open = self.connections.subscribe();
        tokio::spawn(async move {
            let _open = open;
            connection.await.inspect_err(|error| tracing::debug!("a connection broke: {error}"))
        })
    }
}

/// Has the kernel notice a peer that has gone, after this long a silence and three probes.
pub fn keep_alive(socket: &TcpStream, silence: Duration) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    SockRef::from(socket).set_tcp_keepalive(
        &TcpKeepalive::new().with_time(silence).with_interval(silence).with_retries(3),
    )
}

/// Runs `serve` on each connection until `stop`.
pub async fn listen<F>(
    listener: TcpListener,
    stop: Stop,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) where
    F: Future<Output = Result<(), Broken>> + Send + 'static,
{
    loop {
        let accepted = tokio::select! {
            () = stop.given() => return,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((socket, peer)) if keep_alive(&socket, KEEP_ALIVE).is_ok() => {
                drop(stop.attend(serve(socket, peer)))
            }
            Ok(_) => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
