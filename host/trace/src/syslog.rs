//! Records as syslog messages (RFC 5424), over UDP or TLS.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use overpane_agent::{Agent, Trace};
use overpane_transport::{Broken, Identity, Peer, Stop, supervise};
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Mutex;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::broadcast::{self, Receiver};

/// How many messages wait for a collector.
const BACKLOG: usize = 4096;
/// The facility "log audit".
const FACILITY: u8 = 13;
const MAX_DATAGRAM: usize = 65_000;

/// Gives the agent's current certificate.
pub(crate) type Own = Arc<dyn Fn() -> Result<Identity, Broken> + Send + Sync>;

#[derive(Deserialize)]
struct Collector {
    host: String,
    port: Option<u16>,
    authority: Option<String>,
}

pub(crate) struct Sender {
    to: broadcast::Sender<Arc<str>>,
    host: String,
}

pub(crate) fn start(agent: &Arc<Agent>, identity: Own, stop: Stop) -> Sender {
    let to = broadcast::Sender::new(BACKLOG);
    let source = to.clone();
    supervise(agent, "/overpane-agent:trace/syslog", stop, move |peer, collector: Collector| {
        let (messages, identity) = (Mutex::new(source.subscribe()), identity.clone());
        async move { peer.persist(|| forward(&peer, &collector, &identity, &messages)).await }
    });
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let host: String = host.chars().filter(char::is_ascii_graphic).collect();
    Sender { to, host: if host.is_empty() { "-".to_owned() } else { host } }
}

impl Sender {
    pub(crate) fn send(&self, trace: &Trace, line: &str) {
        if self.to.receiver_count() > 0 {
            let priority = FACILITY * 8 + if trace.error.is_some() { 4 } else { 6 };
            let message = format!(
                "<{priority}>1 {:.6} {} overpane {} TRACE - \u{feff}{line}",
                trace.ended,
                self.host,
                std::process::id()
            );
            let _ = self.to.send(message.into());
        }
    }
}

async fn next(peer: &Peer, messages: &mut Receiver<Arc<str>>) -> Option<Arc<str>> {
    loop {
        match messages.recv().await {
            Err(RecvError::Lagged(count)) => peer.dropped.fetch_add(count, Relaxed),
            other => return other.ok(),
        };
    }
}

async fn forward(
    peer: &Peer,
    Collector { host, port, authority }: &Collector,
    identity: &Own,
    messages: &Mutex<Receiver<Arc<str>>>,
) -> Result<(), Broken> {
    let mut messages = messages.lock().await;
    let Some(authority) = authority else {
        let socket = Peer::aim(host, port.unwrap_or(514)).await?;
        peer.connected();
        while let Some(message) = next(peer, &mut messages).await {
            let sent =
                socket.send(message[..message.floor_char_boundary(MAX_DATAGRAM)].as_bytes()).await;
            if sent.is_ok() { &peer.sent } else { &peer.dropped }.fetch_add(1, Relaxed);
            sent?;
        }
        return Ok(());
    };
    let mut stream = identity()?
        .connect(Peer::dial(host, port.unwrap_or(6514)).await?, host, &peer.authority(authority)?)
        .await?;
    peer.connected();
    loop {
        let message = tokio::select! {
            message = next(peer, &mut messages) => message,
            _ = stream.read_u8() => return Err("the collector closed the connection".into()),
        };
        let Some(message) = message else { return Ok(()) };
        stream.write_all(format!("{} {message}", message.len()).as_bytes()).await?;
        stream.flush().await?;
        peer.sent.fetch_add(1, Relaxed);
    }
}
