//! HTTP/1.1 and HTTP/2 on one connection.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use overpane_agent::{Agent, Trace};
use overpane_transport::{Broken, KEEP_ALIVE, Stop, Tls};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::exchange::{self, Peer, Way};

/// The size of a URL and the headers.
const MAX_HEAD: usize = 256 << 10;

/// The RESTCONF side of an agent.
#[derive(Clone)]
pub struct Server {
    agent: Arc<Agent>,
    stop: Stop,
}

impl Server {
    /// At `stop`, connections finish their requests and close.
    pub fn new(agent: Arc<Agent>, stop: Stop) -> Self {
        Self { agent, stop }
    }

    /// Serves one connection.
    pub async fn serve(
        self,
        tls: Tls,
        socket: TcpStream,
        address: SocketAddr,
    ) -> Result<(), Broken> {
        let reached = socket.local_addr()?;
        let (stream, credential) = tls
            .speaking(&["h2", "http/1.1"])
            .accept(&self.agent, socket)
            .await
            .inspect_err(|error| self.agent.trace_stranger(address, "restconf", error))?;
        let peer = Peer::new(Way::Tls(credential), address, reached);
        let caller = peer.log_in(&self.agent, &Default::default()).ok().map(|(caller, _)| caller);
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
        let peer = Peer::new(Way::Plain, address, socket.local_addr()?);
        peer.log_in(&self.agent, &Default::default())?;
        self.converse(socket, &peer).await
    }

    /// Serves one connection to a socket in the agent's folder. It acts as the administrator, or as
    /// the client that a request names.
    pub async fn serve_local(self, socket: UnixStream) -> Result<(), Broken> {
        let here = SocketAddr::from(([127, 0, 0, 1], 0));
        self.converse(socket, &Peer::new(Way::Folder, here, here)).await
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: &Peer,
    ) -> Result<(), Broken> {
        let (limits, asked) = (self.agent.limits(), Notify::new());
        let service = service_fn(|request| {
            asked.notify_one();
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
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(limits.idle_time)
            .max_buf_size(MAX_HEAD);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEP_ALIVE)
            .max_header_list_size(MAX_HEAD as u32);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        let idle = async {
            while timeout(self.agent.limits().idle_time, asked.notified()).await.is_ok() {}
        };
        // One that has not got in is only told why.
        let unwelcome =
            async { self.agent.greet(asked.notified()).await.is_ok() && peer.is_seated() };
        let patience = async {
            if peer.is_seated() || unwelcome.await {
                idle.await;
            }
        };
        tokio::select! {
            biased;
            result = connection.as_mut() => return result,
            () = patience => {}
            () = self.stop.given() => {}
        }
        connection.as_mut().graceful_shutdown();
        match peer.is_seated() {
            true => connection.await,
            false => self.agent.greet(connection).await?,
        }
    }
}
