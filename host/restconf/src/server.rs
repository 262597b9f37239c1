//! Accepts connections, and finds out who is on each.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use overpane_agent::Agent;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::exchange;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long an HTTP/1.1 connection may wait for its next request.
const IDLE_TIME: Duration = Duration::from_secs(600);
/// How long requests in progress get when the agent stops.
const DRAIN_TIME: Duration = Duration::from_secs(10);

/// The agent's certificate, and the authorities whose clients it accepts.
pub struct Credentials(TlsAcceptor);

impl Credentials {
    /// Fails if the key does not fit the chain, or there is no usable authority.
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        authorities: Vec<CertificateDer<'static>>,
    ) -> Result<Self, rustls::Error> {
        let mut roots = RootCertStore::empty();
        authorities.into_iter().try_for_each(|authority| roots.add(authority))?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?;
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self(Arc::new(config).into()))
    }
}

/// Serves until `stop`, and then lets the requests in progress finish.
pub async fn serve(
    agent: Arc<Agent>,
    listener: TcpListener,
    credentials: Credentials,
    stop: impl Future<Output = ()>,
) {
    let connections = GracefulShutdown::new();
    let mut stop = std::pin::pin!(stop);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        match accepted {
            Ok((socket, peer)) => {
                let session =
                    connection(agent.clone(), credentials.0.clone(), socket, connections.watcher());
                tokio::spawn(async move {
                    session.await.unwrap_or_else(|error| tracing::debug!("{peer}: {error}"))
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    let _ = tokio::task::spawn_blocking(move || agent.close()).await;
    if timeout(DRAIN_TIME, connections.shutdown()).await.is_err() {
        tracing::warn!("some requests were cut off");
    }
}

async fn connection(
    agent: Arc<Agent>,
    tls: TlsAcceptor,
    socket: TcpStream,
    watcher: Watcher,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    socket.set_nodelay(true)?;
    let address = socket.local_addr()?;
    let stream = timeout(HANDSHAKE_TIME, tls.accept(socket)).await??;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let name: Arc<str> = certificate.and_then(common_name).unwrap_or_default().into();
    let service = service_fn(move |request| {
        let response = exchange::respond(agent.clone(), name.clone(), address, request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let mut http = auto::Builder::new(TokioExecutor::new());
    http.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIME);
    watcher.watch(http.serve_connection(TokioIo::new(stream), service)).await
}

/// A client's name is the common name of its certificate.
fn common_name(certificate: &CertificateDer) -> Option<String> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    Some(certificate.subject().iter_common_name().next()?.as_str().ok()?.to_owned())
}
