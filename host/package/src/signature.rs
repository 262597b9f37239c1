//! Signatures in OpenSSH's format (`ssh-keygen -Y`), over every byte before the section that holds
//! them.

use std::fmt;

use ssh_key::{HashAlg, LineEnding, PrivateKey, PublicKey, SshSig};

use crate::package::{SIGNATURE, Section, append, sections};
use crate::{Error, Package};

/// Keeps a signature that was made for something else from counting for a plugin.
const NAMESPACE: &str = "overpane-plugin";

/// The key that signed a package.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Signer(PublicKey);

impl Signer {
    /// Reads a line of an OpenSSH `.pub` file.
    pub fn parse(line: &str) -> Result<Self, Error> {
        let key = PublicKey::from_openssh(line.trim()).map_err(|error| {
            Error::Signature(format!("this is not an OpenSSH public key: {error}"))
        })?;
        Ok(Self(key.key_data().clone().into()))
    }
}

/// Shows the key's fingerprint.
impl fmt::Display for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fingerprint(HashAlg::Sha256).fmt(f)
    }
}

/// Signs a package with an OpenSSH private key, in place of any signature that it has.
pub fn sign(package: &Package, private_key: &str) -> Result<Package, Error> {
    let failed = |why: &dyn fmt::Display| {
        Error::Signature(format!(
            "cannot sign: {why}; make a key with `ssh-keygen -t ed25519 -N ''`"
        ))
    };
    let key = PrivateKey::from_openssh(private_key).map_err(|error| failed(&error))?;
    if key.is_encrypted() {
        return Err(failed(&"the key has a passphrase"));
    }
    let old = sections(&package.bytes)?.into_iter().find(|section| section.name == SIGNATURE);
    let mut bytes = package.bytes[..old.map_or(package.bytes.len(), |old| old.span.start)].to_vec();
    let signature = key
        .sign(NAMESPACE, HashAlg::Sha512, &bytes)
        .and_then(|signature| signature.to_pem(LineEnding::LF));
    append(&mut bytes, SIGNATURE, signature.map_err(|error| failed(&error))?.as_bytes());
    Package::read(bytes.into())
}

pub(crate) fn verify(bytes: &[u8], sections: &[Section]) -> Result<Option<Signer>, Error> {
    let Some(section) = sections.iter().find(|section| section.name == SIGNATURE) else {
        return Ok(None);
    };
    let signer = SshSig::from_pem(section.content)
        .ok()
        .filter(|_| section.span.end == bytes.len())
        .and_then(|signature| {
            let key = PublicKey::from(signature.public_key().clone());
            key.verify(NAMESPACE, &bytes[..section.span.start], &signature)
                .ok()
                .map(|()| Signer(key))
        });
    signer.map(Some).ok_or_else(|| {
        Error::Signature("the signature does not match: the file was changed after it was signed; get it again, or sign it again".to_owned())
    })
}
