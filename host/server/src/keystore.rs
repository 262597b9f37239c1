//! The agent's keys. Private ones are files, and never data, so no read can return them.

use std::fs::{self, DirBuilder};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use overpane_agent::{Call, Datastore, Service, Snapshot};
use overpane_data::{Error, Members, Model, Node, Path, Tag, diff};
use overpane_transport::{Broken, Certificates, Identity, Tls, authority, certificates};
use parking_lot::Mutex;
use serde_json::{Value, json};
use ssh_key::PrivateKey;

const SOURCES: [&str; 3] =
    ["overpane-agent:keystore", "overpane-agent:server", "overpane-agent:truststore"];

type Sources = [Option<Node>; 3];
type Resolved = Result<Arc<Keys>, String>;

/// What a configuration comes to.
pub(crate) struct Keys {
    pub(crate) identity: Identity,
    pub(crate) tls: Tls,
    pub(crate) host_keys: Vec<PrivateKey>,
    /// Every certificate that is known, by where it is. The agent's own come first.
    pub(crate) known: Vec<(String, Certificates)>,
}

/// The keys in an agent's folder, and what `running` makes of them.
pub struct Keystore {
    home: PathBuf,
    current: Mutex<Option<(Sources, Resolved)>>,
}

fn sources(model: &Model, running: &Node) -> Sources {
    SOURCES.map(|name| Members::of(model, running).at(name).node().cloned())
}

fn are_same(one: &Sources, other: &Sources) -> bool {
    one.iter().zip(other).all(|(one, other)| diff::same(one.as_ref(), other.as_ref()))
}

fn ssh_key(bytes: &[u8]) -> Result<PrivateKey, Broken> {
    let key = PrivateKey::from_openssh(bytes).ok().filter(|key| !key.is_encrypted());
    Ok(key.ok_or("it holds no OpenSSH private key without a passphrase")?)
}

impl Keystore {
    /// `home` is the agent's folder.
    pub fn new(home: &FilePath) -> Self {
        Self { home: home.into(), current: Mutex::default() }
    }

    /// Fails if the folder's own keys are in use, and cannot be used.
    pub fn verify(&self, snapshot: &Snapshot) -> Result<(), Broken> {
        match (
            self.keys(snapshot),
            sources(snapshot.model(), snapshot.configuration(Datastore::Running)),
        ) {
            (Err(error), [None, None, None]) => return Err(error),
            (Err(error), _) => {
                tracing::error!("only the folder's socket serves: {:?}", error.to_string())
            }
            _ => {}
        }
        Ok(())
    }

    /// What the agent now presents over TLS.
    pub fn identity(&self, snapshot: &Snapshot) -> Result<Identity, Broken> {
        Ok(self.keys(snapshot)?.identity.clone())
    }

    pub(crate) fn keys(&self, snapshot: &Snapshot) -> Result<Arc<Keys>, Broken> {
        let (model, running) = (snapshot.model(), snapshot.configuration(Datastore::Running));
        let (now, mut current) = (sources(model, running), self.current.lock());
        current.take_if(|(then, keys)| keys.is_err() || !are_same(then, &now));
        let resolve = || {
            (
                now,
                self.resolve(Members::of(model, running))
                    .map(Arc::new)
                    .map_err(|error| error.to_string()),
            )
        };
        Ok(current.get_or_insert_with(resolve).1.clone()?)
    }

    fn file<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&[u8]) -> Result<T, Broken>,
    ) -> Result<T, Broken> {
        let read =
            fs::read(self.home.join(name)).map_err(Broken::from).and_then(|bytes| parse(&bytes));
        Ok(read.map_err(|error| format!("{name}: {error}"))?)
    }

    fn key<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&[u8]) -> Result<T, Broken>,
    ) -> Result<T, Broken> {
        match self.folder().join(name).exists() {
            true => self.file(&format!("state/keys/{name}"), parse),
            false => Err(format!("there is no key {name}; add it with add-key").into()),
        }
    }

    fn folder(&self) -> PathBuf {
        self.home.join("state/keys")
    }

    /// An entry of the keystore's certificates.
    pub(crate) fn certified(
        &self,
        running: Members,
        name: &str,
    ) -> Result<(Identity, Certificates), Broken> {
        let read = |entry: Members| {
            let chain = certificates(entry.at("chain").text().as_bytes())?;
            Ok((self.key(&entry.at("key").text(), |key| Identity::new(chain.clone(), key))?, chain))
        };
        let entry = running
            .at("overpane-agent:keystore/certificate")
            .entries()
            .find(|one| one.at("name").text() == name);
        Ok(entry
            .map_or_else(|| Err("it is missing".into()), read)
            .map_err(|error: Broken| format!("the certificate {name}: {error}"))?)
    }

    fn resolve(&self, running: Members) -> Result<Keys, Broken> {
        let (server, mut known) = (running.at("overpane-agent:server"), Vec::new());
        let identity = match server.at("certificate").value().map(|name| name.text()) {
            Some(name) => {
                let (identity, chain) = self.certified(running, &name)?;
                known.push((format!("keystore/certificate={name}"), chain));
                identity
            }
            None => {
                let chain = known
                    .push_mut((
                        "pki/agent.pem".to_owned(),
                        self.file("pki/agent.pem", certificates)?,
                    ))
                    .1
                    .clone();
                self.file("pki/agent-key.pem", |key| Identity::new(chain, key))?
            }
        };
        let names = |list| running.at(list).entries().map(|entry| entry.at("name").text());
        for name in names("overpane-agent:keystore/certificate")
            .filter(|name| *name != server.at("certificate").text())
        {
            known.push((format!("keystore/certificate={name}"), self.certified(running, &name)?.1));
        }
        for name in names("overpane-agent:truststore/authority") {
            known.push((format!("truststore/authority={name}"), authority(running, &name)?));
        }
        let authorities = match &server.at("client-authority").texts()[..] {
            [] => known
                .push_mut(("pki/ca.pem".to_owned(), self.file("pki/ca.pem", certificates)?))
                .1
                .clone(),
            names => names
                .iter()
                .map(|name| authority(running, name))
                .collect::<Result<Vec<_>, _>>()?
                .concat(),
        };
        let host_keys = match &server.at("host-key").texts()[..] {
            [] => vec![self.file("pki/ssh_host_key", ssh_key)?],
            names => names.iter().map(|name| self.key(name, ssh_key)).collect::<Result<_, _>>()?,
        };
        Ok(Keys { tls: Tls::new(&identity, &authorities)?, identity, host_keys, known })
    }

    /// Keeps a private key. `name` must be a `key-name`.
    pub fn add(&self, name: &str, key: &[u8]) -> Result<(), Error> {
        if !Identity::is_key(key) && ssh_key(key).is_err() {
            return Err(Error::invalid(
                "the private key is neither PEM nor in OpenSSH format, or has a passphrase",
            ));
        }
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(self.folder())?;
            let mut file = tempfile::NamedTempFile::new_in(self.folder())?;
            file.write_all(key)?;
            file.as_file().sync_all()?;
            file.persist_noclobber(self.folder().join(name))?;
            fs::File::open(self.folder())?.sync_all()
        };
        write().map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => {
                Error::new(Tag::DataExists, format!("there is a key {name} already"))
            }
            _ => Error::new(Tag::OperationFailed, format!("the key cannot be written: {error}")),
        })
    }

    fn remove(&self, snapshot: &Snapshot, name: &str) -> Result<(), Error> {
        let is_named = [Datastore::Running, Datastore::Startup].into_iter().any(|datastore| {
            let top = Members::of(snapshot.model(), snapshot.configuration(datastore));
            let certified = top
                .at("overpane-agent:keystore/certificate")
                .entries()
                .map(|entry| entry.at("key"));
            certified
                .chain(top.at("overpane-agent:server/host-key").entries())
                .any(|key| key.text() == name)
        });
        if is_named {
            return Err(Error::new(Tag::InUse, format!("the configuration names the key {name}")));
        }
        fs::remove_file(self.folder().join(name))
            .map_err(|error| Error::new(Tag::DataMissing, format!("the key {name}: {error}")))
    }
}

impl Service for Keystore {
    fn serves(&self) -> &[&'static str] {
        &["/overpane-agent:keystore/key", "/overpane-agent:add-key", "/overpane-agent:remove-key"]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        let files = fs::read_dir(self.folder())
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|file| file.file_name().into_string().ok());
        let keys = files.filter(|name| !name.starts_with('.')).map(|name| {
            match self.key(&name, |key| Ok(ssh_key(key)?.public_key().to_openssh()?)) {
                Ok(public) => json!({"name": name, "kind": "ssh", "public-key": public}),
                Err(_) => json!({"name": name, "kind": "tls"}),
            }
        });
        json!({"overpane-agent:keystore": {"key": keys.collect::<Value>()}})
    }

    fn check(&self, model: &Model, before: &Node, after: &Node) -> Result<(), Error> {
        match are_same(&sources(model, before), &sources(model, after)) {
            true => Ok(()),
            false => self
                .resolve(Members::of(model, after))
                .map(drop)
                .map_err(|error| Error::invalid(error.to_string())),
        }
    }

    fn troubles(&self) -> Vec<String> {
        let has_expired = |one: &[u8]| {
            overpane_transport::expiry(one).is_some_and(|time| time < jiff::Timestamp::now())
        };
        match self.current.lock().as_ref().map(|(_, keys)| keys) {
            Some(Err(error)) => vec![error.clone()],
            Some(Ok(keys)) if keys.known[0].1.iter().any(|one| has_expired(one)) => {
                vec![format!("{} has expired", keys.known[0].0)]
            }
            _ => Vec::new(),
        }
    }

    fn invoke(&self, snapshot: &Snapshot, call: &Call) -> Result<Value, Error> {
        let input = Members::of(snapshot.model(), call.input);
        let done = match input.at("private-key").value() {
            Some(key) => self.add(&input.at("name").text(), key.text().trim().as_bytes()),
            None => self.remove(snapshot, &input.at("name").text()),
        };
        done.map(|()| json!({}))
    }
}
