//! What the two protocols share beneath them: accepting and making connections, and TLS.
//!
//! It depends on `overpane-agent`, for what a credential is.

mod certificate;
mod peer;
mod tls;

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

pub use certificate::fingerprint;
pub use peer::{Peer, supervise};
pub use tls::Tls;

/// How long a peer has to say who it is.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
/// How long requests in progress get when the agent stops.
const DRAIN_TIME: Duration = Duration::from_secs(10);

/// Why a connection ended early.
pub type Broken = Box<dyn std::error::Error + Send + Sync>;

/// Tells tasks that the agent is stopping.
#[derive(Clone)]
pub struct Stop(watch::Receiver<()>);

impl Stop {
    /// A signal, which is given when its trigger is dropped.
    pub fn new() -> (impl Send, Self) {
        let (trigger, signal) = watch::channel(());
        (trigger, Self(signal))
    }

    /// Waits for it.
    pub async fn given(&self) {
        let _ = self.0.clone().changed().await;
    }
}

/// Runs `serve` on each connection until `stop`, and then lets them finish.
pub async fn listen<F>(
    listener: TcpListener,
    stop: Stop,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) where
    F: Future<Output = Result<(), Broken>> + Send + 'static,
{
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = stop.given() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((socket, peer)) => {
                    let _ = socket.set_nodelay(true);
                    let served = serve(socket, peer);
                    connections.spawn(async move { served.await.unwrap_or_else(|error| tracing::debug!("{peer}: {error}")) });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    if tokio::time::timeout(DRAIN_TIME, connections.join_all()).await.is_err() {
        tracing::warn!("some requests were cut off");
    }
}
