//! From what a transport has verified to the name of a client.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use overpane_data::codec::Format;
use overpane_data::{ArcStr, Error, Members, Tag};
use parking_lot::Mutex;

use crate::clients::ANONYMOUS;
use crate::{ADMIN, Client, Options, Outbox, SessionId, Snapshot, Trail};

/// What a peer has proved that it holds. It is kept, so that revoking it can end the session.
#[derive(Debug)]
pub enum Credential {
    /// Access to the agent's own folder, and the name to act under.
    Folder(String),
    /// The key of a certificate from a trusted authority.
    Certificate(Certificate),
    /// A user's SSH key, as its type and its base64.
    SshKey(String, String),
    /// A user's password, by the hash that it matched.
    Password(String, String),
}

/// What naming a client takes from its certificate.
#[derive(Debug, Default)]
pub struct Certificate {
    /// Its fingerprints, as RFC 7407 writes them.
    pub fingerprints: Vec<String>,
    /// Those of the trusted authorities that it leads to.
    pub authorities: Vec<String>,
    /// The common name of its subject.
    pub common_name: Option<String>,
    /// Its other names, in order and in the form of RFC 7589, section 7.
    pub alt_names: Vec<(AltName, String)>,
}

/// The kinds of `subjectAltName` that can name a client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum AltName {
    Email,
    Dns,
    Ip,
}

/// Who makes a request.
#[derive(Debug, Clone)]
pub struct Caller {
    /// The client.
    pub client: Client,
    /// Its NETCONF session.
    pub session: Option<SessionId>,
    /// Where it connects from.
    pub peer: Option<SocketAddr>,
    /// The name of the operation that it asks for.
    pub operation: ArcStr,
    /// The options of its request.
    pub options: Options,
    /// Where its notifications go.
    pub outbox: Option<Arc<Outbox>>,
    /// The encoding that they take unless it asks for another.
    pub format: Format,
    /// The scheme and the host of the URL that it came by.
    pub origin: Option<ArcStr>,
    pub(crate) trail: Option<Arc<Mutex<Trail>>>,
    credential: Arc<Credential>,
}

impl Caller {
    /// Someone on a transport that is not secure, who may read only what is marked for that.
    pub fn anonymous(peer: SocketAddr) -> Self {
        Self::new(
            Client(ANONYMOUS.into()),
            Some(peer),
            Credential::Folder(ANONYMOUS.to_owned()).into(),
        )
    }

    /// The agent itself.
    pub fn agent() -> Self {
        Self::new(Client(ADMIN.into()), None, Credential::Folder(ADMIN.to_owned()).into())
    }

    /// Whether it is the administrator, with access to the agent's folder.
    pub(crate) fn is_recovery(&self) -> bool {
        self.client.is_admin() && matches!(*self.credential, Credential::Folder(_))
    }

    fn new(client: Client, peer: Option<SocketAddr>, credential: Arc<Credential>) -> Self {
        Self {
            client,
            session: None,
            peer,
            operation: ArcStr::new(),
            options: Options::default(),
            outbox: None,
            format: Format::Xml,
            origin: None,
            trail: None,
            credential,
        }
    }
}

struct Mapping {
    fingerprint: String,
    map_type: String,
    name: String,
}

#[derive(Default)]
pub(crate) struct Logins {
    ssh_keys: HashSet<(String, String)>,
    passwords: HashMap<String, String>,
    mappings: Vec<Mapping>,
    revoked: Vec<String>,
}

impl Logins {
    pub(crate) fn read(clients: Members) -> Self {
        let text = |node: Members, name| node.at(name).text().into_owned();
        let mappings = clients.at("cert-to-name").entries().map(|entry| Mapping {
            fingerprint: text(entry, "fingerprint"),
            map_type: text(entry, "map-type"),
            name: text(entry, "name"),
        });
        let mut logins = Self {
            mappings: mappings.collect(),
            revoked: clients.at("revoked-certificate").texts(),
            ..Self::default()
        };
        for client in clients.at("client").entries() {
            let keys = client
                .at("ssh-key")
                .entries()
                .map(|key| text(key, "key").split(' ').take(2).collect::<Vec<_>>().join(" "));
            logins.ssh_keys.extend(keys.map(|key| (text(client, "name"), key)));
            logins.passwords.extend(
                client.at("password").value().map(|hash| (text(client, "name"), hash.to_string())),
            );
        }
        logins
    }

    /// RFC 7589, section 7, with a last entry that takes the common name.
    fn certified<'c>(&'c self, certificate: &'c Certificate) -> Option<&'c str> {
        let chain = || certificate.fingerprints.iter().chain(&certificate.authorities);
        if chain().any(|fingerprint| self.revoked.contains(fingerprint)) {
            return None;
        }
        let alt = |wanted: Option<AltName>| {
            let mut names = certificate.alt_names.iter();
            names
                .find(|(kind, _)| wanted.is_none_or(|wanted| wanted == *kind))
                .map(|(_, name)| name)
        };
        let matching =
            self.mappings.iter().filter(|mapping| chain().any(|one| *one == mapping.fingerprint));
        let mut names = matching.filter_map(|mapping| {
            match mapping.map_type.strip_prefix("ietf-x509-cert-to-name:")? {
                "specified" => Some(&mapping.name),
                "san-rfc822-name" => alt(Some(AltName::Email)),
                "san-dns-name" => alt(Some(AltName::Dns)),
                "san-ip-address" => alt(Some(AltName::Ip)),
                "san-any" => alt(None),
                _ => certificate.common_name.as_ref(),
            }
        });
        names.next().or(certificate.common_name.as_ref()).map(String::as_str)
    }

    fn name<'c>(&'c self, credential: &'c Credential) -> Option<&'c str> {
        match credential {
            Credential::Folder(name) => Some(name),
            Credential::Certificate(certificate) => self.certified(certificate),
            Credential::SshKey(user, key) => {
                self.ssh_keys.contains(&(user.clone(), key.clone())).then_some(user)
            }
            Credential::Password(user, hash) => {
                (self.passwords.get(user) == Some(hash)).then_some(user)
            }
        }
    }
}

impl Snapshot {
    /// The client that a credential stands for, if it may connect.
    pub fn log_in(
        &self,
        credential: Arc<Credential>,
        peer: Option<SocketAddr>,
    ) -> Result<Caller, Error> {
        let denied = |message| Error::new(Tag::AccessDenied, message);
        let name =
            self.clients.logins.name(&credential).ok_or_else(|| {
                denied("the credential is revoked, or names no client".to_owned())
            })?;
        let client = self
            .clients
            .find(name)
            .ok_or_else(|| denied(format!("{name:?} is not listed in /overpane-agent:clients")))?;
        Ok(Caller::new(client, peer, credential))
    }

    /// Whether a caller's credential still stands for its client.
    pub fn admits(&self, caller: &Caller) -> bool {
        caller.client.is_anonymous()
            || self.clients.logins.name(&caller.credential).and_then(|name| self.clients.find(name))
                == Some(caller.client)
    }

    /// The hash of a user's password, if the operator has set one.
    pub fn password_hash(&self, user: &str) -> Option<&str> {
        self.clients.logins.passwords.get(user).map(String::as_str)
    }
}
