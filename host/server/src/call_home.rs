//! Call home (RFC 8071): the agent opens the TCP connection, and is the server on it.

use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use overpane_transport::{Broken, Peer, keep_alive};
use serde::Deserialize;
use tokio::net::TcpStream;

use crate::{Protocol, Server};

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Client {
    protocol: Protocol,
    endpoint: Vec<Endpoint>,
    period: Option<u64>,
    keep_alive: u64,
}

#[derive(Deserialize)]
struct Endpoint {
    host: String,
    port: Option<u16>,
}

/// Ends a connection when its entry goes, and leaves the session to clean up after itself.
struct Cord(std::net::TcpStream);

impl Drop for Cord {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

pub(crate) fn follow(server: &Arc<Server>) {
    server.supervise(
        "/overpane-agent:call-home/client",
        |server, peer, client: Client| async move {
            drop(server.provisioning.lock().await);
            loop {
                peer.persist(|| client.call(&server, &peer)).await;
                peer.rest(Duration::from_secs(client.period.unwrap_or(1))).await;
            }
        },
    );
}

impl Client {
    /// Serves the first endpoint that takes the call, until the connection ends.
    async fn call(&self, server: &Arc<Server>, peer: &Peer) -> Result<(), Broken> {
        let mut outcome = Ok(());
        for endpoint in &self.endpoint {
            outcome.as_ref().err().inspect(|error| peer.failed(error));
            outcome = tokio::select! {
                socket = Peer::dial(&endpoint.host, endpoint.port.unwrap_or(self.usual_port())) => match socket {
                    Ok(socket) => self.serve(server, peer, socket).await,
                    Err(error) => Err(error),
                },
                () = server.stop.given() => std::future::pending().await,
            };
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn usual_port(&self) -> u16 {
        match self.protocol {
            Protocol::NetconfSsh => 4334,
            Protocol::NetconfTls => 4335,
            _ => 4336,
        }
    }

    async fn serve(
        &self,
        server: &Arc<Server>,
        peer: &Peer,
        socket: TcpStream,
    ) -> Result<(), Broken> {
        let silence = Duration::from_secs(self.keep_alive);
        keep_alive(&socket, silence)?;
        let (address, socket) = (socket.peer_addr()?, socket.into_std()?);
        let _cord = Cord(socket.try_clone()?);
        peer.connected();
        let seated = server.agent.seating(address);
        let mut served = server.stop.attend(server.clone().serve(
            self.protocol,
            TcpStream::from_std(socket)?,
            address,
            silence,
        ));
        // Only a call that has led to a session counts as taken, however the session ends.
        tokio::select! {
            biased;
            Ok(()) = seated => peer.sent.fetch_add(1, Relaxed),
            ended = &mut served => return Err(ended?.err().unwrap_or_else(|| format!("{address} opened no session").into())),
        };
        served.await.map(drop).map_err(Into::into)
    }
}
