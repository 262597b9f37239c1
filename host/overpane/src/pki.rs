//! Makes and reads keys and certificates.

use std::fs::{DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use overpane_agent::ADMIN;
use overpane_transport::Certificates;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use serde_json::{Value, json};
use ssh_key::private::Ed25519Keypair;
use ssh_key::{LineEnding, PrivateKey};

use crate::folder::{Folder, read_text};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const DAYS_VALID: u32 = 3650;

/// The authority of one agent folder.
pub(crate) struct Authority<'f> {
    folder: &'f Folder,
    issuer: Issuer<'static, KeyPair>,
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

fn own_parameters() -> Result<CertificateParams> {
    let mut own = parameters("Overpane CA", &[])?;
    own.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    own.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(own)
}

impl<'f> Authority<'f> {
    pub(crate) fn open(folder: &'f Folder) -> Result<Self> {
        let file = folder.pki("ca-key.pem");
        let key =
            KeyPair::from_pem(&read_text(&file)?).with_context(|| file.display().to_string())?;
        Ok(Self { folder, issuer: Issuer::new(own_parameters()?, key) })
    }

    /// Makes the authority, and the agent's own certificate for the loopback addresses and `hosts`.
    pub(crate) fn create(folder: &'f Folder, hosts: &[String]) -> Result<Self> {
        let key = KeyPair::generate()?;
        write_private(&folder.pki("ca-key.pem"), &key.serialize_pem())?;
        write_private(&folder.pki("ca.pem"), &own_parameters()?.self_signed(&key)?.pem())?;
        let host_key = write_ssh_key(&folder.pki("ssh_host_key"), "")?;
        write_private(&folder.pki("known_hosts"), &format!("* {host_key}\n"))?;
        let authority = Self::open(folder)?;

        let hosts: Vec<_> = ["localhost", "127.0.0.1", "::1"]
            .into_iter()
            .chain(hosts.iter().map(String::as_str))
            .collect();
        let files = ["agent.pem", "agent-key.pem"].map(|file| folder.pki(file));
        authority.issue(
            parameters("Overpane agent", &hosts)?,
            &[ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth],
            &files[0],
            &files[1],
        )?;
        Ok(authority)
    }

    fn issue(
        &self,
        mut parameters: CertificateParams,
        purposes: &[ExtendedKeyUsagePurpose],
        certificate: &Path,
        key_file: &Path,
    ) -> Result<()> {
        parameters.is_ca = IsCa::ExplicitNoCa;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = purposes.to_vec();
        parameters.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        write_private(key_file, &key.serialize_pem())?;
        write_private(certificate, &parameters.signed_by(&key, &self.issuer)?.pem())
    }

    /// Writes a client's certificate, its key and its SSH key, and returns its entry in `clients`.
    pub(crate) fn enrol(&self, name: &str, priority: Option<u32>) -> Result<Value> {
        let file = |file| self.folder.client(name, file);
        self.issue(
            parameters(name, &[])?,
            &[ExtendedKeyUsagePurpose::ClientAuth],
            &file("cert.pem"),
            &file("key.pem"),
        )?;
        let key = write_ssh_key(&file("ssh_key"), name)?;
        let mut entry = json!({"name": name});
        priority.inspect(|&priority| entry["priority"] = priority.into());
        // The administrator's key is read from its file, so that no configuration can lock it out.
        if name != ADMIN {
            entry["ssh-key"] = json!([{"name": "ssh_key", "key": key}]);
        }
        Ok(entry)
    }
}

/// Writes a key and its `.pub` file, and returns the public line.
fn write_ssh_key(file: &Path, comment: &str) -> Result<String> {
    let seed = overpane_transport::secret().map_err(anyhow::Error::from_boxed)?;
    let key = PrivateKey::new(Ed25519Keypair::from_seed(&seed).into(), comment)?;
    let public = key.public_key().to_openssh()?;
    write_private(file, &key.to_openssh(LineEnding::LF)?)?;
    write_private(&file.with_extension("pub"), &format!("{public}\n"))?;
    Ok(public)
}

/// Creates a file, and any folders above it, that only their owner can read.
pub(crate) fn write_private(file: &Path, content: &impl AsRef<[u8]>) -> Result<()> {
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(file.parent().unwrap_or(file))?;
        let mut out = OpenOptions::new().write(true).create_new(true).mode(0o600).open(file)?;
        out.write_all(content.as_ref())?;
        out.sync_all()
    };
    write().with_context(|| file.display().to_string())
}

pub(crate) fn certificates(file: &Path) -> Result<Certificates> {
    overpane_transport::certificates(read_text(file)?.as_bytes())
        .map_err(|error| anyhow!("{}: {error}", file.display()))
}
