//! TLS with a certificate on each side.

use std::sync::{Arc, LazyLock};

use overpane_agent::{Agent, Credential};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client};

use crate::{ANSWER_TIME, Broken, certificate};

type Verifier = Arc<dyn ClientCertVerifier>;

/// Certificates, in DER.
pub type Certificates = Vec<CertificateDer<'static>>;

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| rustls::crypto::aws_lc_rs::default_provider().into());

/// Reads at least one certificate from PEM.
pub fn certificates(pem: &[u8]) -> Result<Certificates, Broken> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    let is_usable = |found: &Certificates| {
        !found.is_empty() && found.iter().all(|one| certificate::expiry(one).is_some())
    };
    Ok(found.filter(is_usable).ok_or("it holds no PEM certificate")?)
}

/// Random bytes, fit for a key.
pub fn secret() -> Result<[u8; 32], Broken> {
    let mut bytes = [0; 32];
    PROVIDER
        .secure_random
        .fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|_| "the system has no random numbers".into())
}

fn roots(authorities: &[CertificateDer<'static>]) -> Result<RootCertStore, rustls::Error> {
    let mut roots = RootCertStore::empty();
    authorities.iter().try_for_each(|authority| roots.add(authority.clone())).map(|()| roots)
}

fn verifier(authorities: &[CertificateDer<'static>]) -> Result<Verifier, Broken> {
    Ok(WebPkiClientVerifier::builder_with_provider(roots(authorities)?.into(), PROVIDER.clone())
        .build()?)
}

/// A certificate and its key.
#[derive(Clone)]
pub struct Identity(Arc<SingleCertAndKey>);

impl Identity {
    fn key(pem: &[u8]) -> Result<PrivateKeyDer<'static>, Broken> {
        Ok(PrivateKeyDer::from_pem_slice(pem)
            .map_err(|_| "there is no PEM private key without a passphrase")?)
    }

    /// Whether this is a private key in PEM that can sign.
    pub fn is_key(pem: &[u8]) -> bool {
        Self::key(pem).is_ok_and(|key| PROVIDER.key_provider.load_private_key(key).is_ok())
    }

    /// Fails unless the key, in PEM, is that of the first certificate.
    pub fn new(chain: Certificates, key: &[u8]) -> Result<Self, Broken> {
        match CertifiedKey::from_der(chain, Self::key(key)?, &PROVIDER) {
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err("the private key is not that of the certificate".into())
            }
            certified => Ok(Self(SingleCertAndKey::from(certified?).into())),
        }
    }

    /// Shakes hands as the client of `host`, which one of `authorities` must vouch for.
    pub async fn connect(
        &self,
        socket: TcpStream,
        host: &str,
        authorities: &[CertificateDer<'static>],
    ) -> Result<client::TlsStream<TcpStream>, Broken> {
        let config = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots(authorities)?)
            .with_client_cert_resolver(self.0.clone());
        let handshake =
            TlsConnector::from(Arc::new(config)).connect(host.to_owned().try_into()?, socket);
        Ok(tokio::time::timeout(ANSWER_TIME, handshake).await??)
    }
}

/// The agent's identity, and the authorities whose clients it accepts.
#[derive(Clone)]
pub struct Tls {
    config: Arc<ServerConfig>,
    /// Each authority on its own, to tell which one a certificate leads to.
    authorities: Arc<[(Vec<String>, Verifier)]>,
}

impl Tls {
    /// Fails if an authority cannot be used.
    pub fn new(
        identity: &Identity,
        authorities: &[CertificateDer<'static>],
    ) -> Result<Self, Broken> {
        let config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier(authorities)?)
            .with_cert_resolver(identity.0.clone());
        let each = authorities
            .chunks(1)
            .map(|one| Ok((certificate::fingerprints(&one[0]), verifier(one)?)));
        Ok(Self { config: config.into(), authorities: each.collect::<Result<_, Broken>>()? })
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
