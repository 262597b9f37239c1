//! TLS with a certificate on each side.

use std::sync::Arc;

use overpane_agent::{Agent, Credential};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client};

use crate::{ANSWER_TIME, Broken, certificate};

type Verifier = Arc<dyn ClientCertVerifier>;

/// The agent's certificate, and the authorities whose clients it accepts.
#[derive(Clone)]
pub struct Tls {
    config: Arc<ServerConfig>,
    own: Arc<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>,
    /// Each authority on its own, to tell which one a certificate leads to.
    authorities: Arc<[(Vec<String>, Verifier)]>,
}

fn verifier(
    authorities: &[CertificateDer<'static>],
    provider: &Arc<CryptoProvider>,
) -> Result<Verifier, rustls::Error> {
    let mut roots = RootCertStore::empty();
    authorities.iter().try_for_each(|authority| roots.add(authority.clone()))?;
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build();
    verifier.map_err(|error| rustls::Error::General(error.to_string()))
}

impl Tls {
    /// Fails if the key does not fit the chain, or there is no usable authority.
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        authorities: &[CertificateDer<'static>],
    ) -> Result<Self, rustls::Error> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier(authorities, &provider)?)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let each = authorities
            .chunks(1)
            .map(|one| Ok((certificate::fingerprints(&one[0]), verifier(one, &provider)?)));
        Ok(Self {
            config: config.into(),
            own: (chain, key).into(),
            authorities: each.collect::<Result<_, rustls::Error>>()?,
        })
    }

    /// The same, offering these application protocols.
    pub fn speaking(&self, protocols: &[&str]) -> Self {
        let mut config = ServerConfig::clone(&self.config);
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        Self { config: config.into(), ..self.clone() }
    }

    /// The same, with records of up to 4 KiB. ncclient reads no more at once, and then waits on the
    /// socket although the rest of the record is in its own buffer.
    pub fn in_small_records(&self) -> Self {
        let mut config = ServerConfig::clone(&self.config);
        config.max_fragment_size = Some(4096);
        Self { config: config.into(), ..self.clone() }
    }

    /// Shakes hands as the client of `host`, which one of `authorities` must vouch for.
    pub async fn connect(
        &self,
        socket: TcpStream,
        host: &str,
        authorities: &[CertificateDer<'static>],
    ) -> Result<client::TlsStream<TcpStream>, Broken> {
        let mut roots = RootCertStore::empty();
        authorities.iter().try_for_each(|authority| roots.add(authority.clone()))?;
        let config = ClientConfig::builder_with_provider(self.config.crypto_provider().clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(self.own.0.clone(), self.own.1.clone_key())?;
        let handshake =
            TlsConnector::from(Arc::new(config)).connect(host.to_owned().try_into()?, socket);
        Ok(tokio::time::timeout(ANSWER_TIME, handshake).await??)
    }

    /// Shakes hands as the server, and returns what the peer proved that it holds.
    pub async fn accept(
        &self,
        agent: &Agent,
        socket: TcpStream,
    ) -> Result<(TlsStream<TcpStream>, Arc<Credential>), Broken> {
        let stream = agent.greet(TlsAcceptor::from(self.config.clone()).accept(socket)).await??;
        let chain = stream.get_ref().1.peer_certificates().and_then(<[_]>::split_first);
        let (own, intermediates) = chain.ok_or("the peer gave no certificate")?;
        let signers = self.authorities.iter().filter(|(_, verifier)| {
            self.authorities.len() == 1
                || verifier.verify_client_cert(own, intermediates, UnixTime::now()).is_ok()
        });
        let signers = signers.flat_map(|(fingerprints, _)| fingerprints).cloned().collect();
        let certificate =
            certificate::read(own, signers).ok_or("the peer's certificate cannot be read")?;
        Ok((stream, Credential::Certificate(certificate).into()))
    }
}
