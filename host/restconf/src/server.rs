//! HTTP/1.1 and HTTP/2 on one connection.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use overpane_agent::{Agent, Trace};
use overpane_transport::{Broken, Stop, Tls};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::exchange::{self, Peer};

/// How long an HTTP/1.1 connection may wait for its next request.
const IDLE_TIME: Duration = Duration::from_secs(600);

/// The RESTCONF side of an agent.
#[derive(Clone)]
pub struct Server {
    agent: Arc<Agent>,
    tls: Tls,
    stop: Stop,
}

impl Server {
    /// At `stop`, connections finish their requests and close.
    pub fn new(agent: Arc<Agent>, tls: &Tls, stop: Stop) -> Self {
        Self { agent, tls: tls.speaking(&["h2", "http/1.1"]), stop }
    }

    /// Serves one connection.
    pub async fn serve(self, socket: TcpStream, address: SocketAddr) -> Result<(), Broken> {
        let reached = socket.local_addr()?;
        let (stream, credential) = self
            .tls
            .accept(socket)
            .await
            .inspect_err(|error| self.agent.trace_stranger(address, "restconf", error))?;
        let peer = Peer { credential: Some(credential), address, reached };
        let caller = peer.log_in(&self.agent).ok();
        let trace = |operation| {
            caller
                .iter()
                .for_each(|caller| self.agent.trace(caller, peer.protocol(), operation, None))
        };
        trace(Trace::LOGIN);
        let result = self.converse(stream, &peer).await;
        trace(Trace::LOGOUT);
        result
    }

    /// Serves one connection without TLS: reads and notifications of what is marked for that.
    pub async fn serve_insecure(
        self,
        socket: TcpStream,
        address: SocketAddr,
    ) -> Result<(), Broken> {
        let peer = Peer { credential: None, address, reached: socket.local_addr()? };
        self.converse(socket, &peer).await
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: &Peer,
    ) -> Result<(), Broken> {
        let service = service_fn(|request| {
            let is_head = hyper::Request::method(&request) == hyper::Method::HEAD;
            let response = exchange::respond(self.agent.clone(), peer.clone(), request);
            async move {
                let response = response.await;
                Ok::<_, Infallible>(if is_head {
                    crate::reply::head_of(response)
                } else {
                    response
                })
            }
        });
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIME);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            result = connection.as_mut() => return result,
            () = self.stop.given() => connection.as_mut().graceful_shutdown(),
        }
        connection.await
    }
}
