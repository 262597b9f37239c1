//! Makes and reads keys and certificates.

use std::fs::{DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use ssh_key::private::Ed25519Keypair;
use ssh_key::{LineEnding, PrivateKey};

use crate::folder::{Folder, read};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const DAYS_VALID: u32 = 3650;

/// The authority of one agent folder.
pub(crate) struct Authority<'f> {
    folder: &'f Folder,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

fn parameters(name: &str, hosts: &[&str]) -> Result<CertificateParams> {
    let mut parameters =
        CertificateParams::new(hosts.iter().map(|host| (*host).to_owned()).collect::<Vec<_>>())?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    // A day's slack, for a peer whose clock is behind.
    parameters.not_before = (std::time::SystemTime::now() - DAY).into();
    parameters.not_after = parameters.not_before + DAY * DAYS_VALID;
    Ok(parameters)
}

impl<'f> Authority<'f> {
    /// Makes the authority, and the agent's own certificate for the loopback addresses and `hosts`.
    pub(crate) fn create(folder: &'f Folder, hosts: &[String]) -> Result<Self> {
        let (mut own, key) = (parameters("Overpane CA", &[])?, KeyPair::generate()?);
        own.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        own.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        write_private(&folder.pki("ca-key.pem"), &key.serialize_pem())?;
        let authority = Self { folder, issuer: CertifiedIssuer::self_signed(own, key)? };
        write_private(&folder.pki("ca.pem"), &authority.issuer.pem())?;

        let hosts: Vec<_> = ["localhost", "127.0.0.1", "::1"]
            .into_iter()
            .chain(hosts.iter().map(String::as_str))
            .collect();
        let files = ["agent.pem", "agent-key.pem"].map(|file| folder.pki(file));
        authority.issue(
            parameters("Overpane agent", &hosts)?,
            ExtendedKeyUsagePurpose::ServerAuth,
            &files[0],
            &files[1],
        )?;
        Ok(authority)
    }

    fn issue(
        &self,
        mut parameters: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
        certificate: &Path,
        key_file: &Path,
    ) -> Result<()> {
        parameters.is_ca = IsCa::ExplicitNoCa;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![purpose];
        parameters.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        write_private(key_file, &key.serialize_pem())?;
        write_private(certificate, &parameters.signed_by(&key, &self.issuer)?.pem())
    }

    /// Writes a client's certificate, its key and its SSH key.
    pub(crate) fn enrol(&self, name: &str) -> Result<()> {
        let file = |file| self.folder.client(name, file);
        self.issue(
            parameters(name, &[])?,
            ExtendedKeyUsagePurpose::ClientAuth,
            &file("cert.pem"),
            &file("key.pem"),
        )?;
        let mut seed = [0; 32];
        rustls::crypto::aws_lc_rs::default_provider()
            .secure_random
            .fill(&mut seed)
            .map_err(|_| anyhow!("the system has no random numbers"))?;
        let key = PrivateKey::new(Ed25519Keypair::from_seed(&seed).into(), name)?;
        write_private(&file("ssh_key"), &key.to_openssh(LineEnding::LF)?)?;
        write_private(&file("ssh_key.pub"), &format!("{}\n", key.public_key().to_openssh()?))
    }
}

/// Creates a file, and any folders above it, that only their owner can read.
fn write_private(file: &Path, text: &str) -> Result<()> {
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(file.parent().unwrap_or(file))?;
        let mut out = OpenOptions::new().write(true).create_new(true).mode(0o600).open(file)?;
        out.write_all(text.as_bytes())?;
        out.sync_all()
    };
    write().with_context(|| file.display().to_string())
}

pub(crate) fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(&read(file)?).collect::<Result<Vec<_>, _>>().ok();
    found
        .filter(|found| !found.is_empty())
        .with_context(|| format!("{} holds no PEM certificate", file.display()))
}

pub(crate) fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&read(file)?)
        .ok()
        .with_context(|| format!("{} holds no PEM private key", file.display()))
}
