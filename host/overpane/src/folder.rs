//! The agent folder: where each thing is, and its start-up settings.

use std::fs::{self, File, TryLockError};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use overpane_agent::{Agent, Startup, core_modules};
use overpane_data::Model;
use overpane_sandbox::Folders;
use serde::Deserialize;

pub(crate) const DEFAULT_SETTINGS: &str = "\
# Start-up settings. The flags of `overpane serve` override them.

# Where each protocol listens. Port 0 picks a free port, and \"off\" turns NETCONF off.
restconf = \"127.0.0.1:8443\"
netconf-ssh = \"127.0.0.1:8830\"
netconf-tls = \"127.0.0.1:6513\"

# Where plain HTTP serves reads and notifications of what is marked non-secure-ok.
insecure-http = \"off\"

# Where the web console listens, on loopback. `overpane console` prints its link.
console = \"127.0.0.1:0\"

# Where plain HTTP serves /metrics and /health, to anyone.
metrics = \"off\"

# Whether NETCONF clients must copy running to startup for a change to survive a restart.
distinct-startup = false

# What plugins' routes and link settings drive: \"memory\" or \"linux\".
dataplane = \"memory\"
";

/// `overpane.toml`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub(crate) restconf: SocketAddr,
    pub(crate) netconf_ssh: Listener,
    pub(crate) netconf_tls: Listener,
    pub(crate) insecure_http: Listener,
    pub(crate) console: Listener,
    pub(crate) metrics: Listener,
    pub(crate) distinct_startup: bool,
    pub(crate) dataplane: Dataplane,
}

/// An address to listen on, or none.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Listener(pub(crate) Option<SocketAddr>);

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = (text != "off").then(|| text.parse()).transpose();
        address.map(Self).map_err(|_| {
            format!("{text:?} is neither an address, such as 127.0.0.1:8830, nor `off`")
        })
    }
}

impl TryFrom<String> for Listener {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[derive(Clone, Copy, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Dataplane {
    /// Tables and links that exist only inside the agent
    Memory,
    /// The network namespace that the agent is started in
    Linux,
}

impl Default for Settings {
    fn default() -> Self {
        let local = |port| SocketAddr::from(([127, 0, 0, 1], port));
        Self {
            restconf: local(8443),
            netconf_ssh: Listener(Some(local(8830))),
            netconf_tls: Listener(Some(local(6513))),
            insecure_http: Listener(None),
            console: Listener(Some(local(0))),
            metrics: Listener(None),
            distinct_startup: false,
            dataplane: Dataplane::Memory,
        }
    }
}

pub(crate) struct Folder(pub(crate) PathBuf);

impl Folder {
    /// A folder that `init` has made.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let folder = Self(path.into());
        let name = path.display();
        ensure!(
            folder.settings_file().try_exists().with_context(|| name.to_string())?,
            "{name} is not an agent folder: it has no overpane.toml; make one with `overpane init DIR`"
        );
        Ok(folder)
    }

    pub(crate) fn settings_file(&self) -> PathBuf {
        self.0.join("overpane.toml")
    }

    pub(crate) fn settings(&self) -> Result<Settings> {
        let file = self.settings_file();
        parse_toml(&read_text(&file)?).with_context(|| file.display().to_string())
    }

    pub(crate) fn pki(&self, file: &str) -> PathBuf {
        self.0.join("pki").join(file)
    }

    pub(crate) fn client(&self, name: &str, file: &str) -> PathBuf {
        self.0.join("clients").join(name).join(file)
    }

    pub(crate) fn endpoints(&self) -> PathBuf {
        self.0.join("run/endpoints.json")
    }

    /// Runs `with` on a name for the agent's socket that is short enough for one, however deep the
    /// folder is.
    pub(crate) fn socket<T>(
        &self,
        with: impl FnOnce(&Path) -> std::io::Result<T>,
    ) -> std::io::Result<T> {
        let folder = File::open(self.0.join("run"))?;
        with(format!("/proc/self/fd/{}/restconf.sock", folder.as_raw_fd()).as_ref())
    }

    pub(crate) fn for_plugins(&self) -> Folders {
        let [plugins, state, cache] = ["plugins", "state", "cache"].map(|name| self.0.join(name));
        Folders { home: self.0.clone(), plugins, state, cache }
    }

    pub(crate) fn trace(&self) -> PathBuf {
        self.0.join("trace")
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.0.join("state/running.redb")
    }

    /// Keeps any other agent out while the result lives. It is none if one is in.
    pub(crate) fn lock(&self) -> Result<Option<File>> {
        let folder = File::open(&self.0).with_context(|| self.0.display().to_string())?;
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(None),
            locked => Ok(locked.map(|()| Some(folder))?),
        }
    }

    /// Makes a folder that only its owner can enter, and has `fill` fill it, or else leaves nothing.
    pub(crate) fn create(path: &Path, fill: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let (existed, place) = (path.exists(), || path.display().to_string());
        fs::create_dir_all(path).with_context(place)?;
        ensure!(
            fs::read_dir(path).with_context(place)?.next().is_none(),
            "{} is not empty; give a new or empty folder",
            place()
        );
        fs::set_permissions(path, fs::Permissions::from_mode(0o700)).with_context(place)?;
        fill(&Self(path.into())).or_else(|error| {
            let cleared = fs::remove_dir_all(path)
                .and_then(|()| if existed { fs::create_dir(path) } else { Ok(()) });
            cleared.with_context(|| format!("{error:#}")).and(Err(error))
        })
    }

    /// Opens the store, with the core modules alone.
    pub(crate) fn agent(&self, startup: Startup) -> Result<Arc<Agent>> {
        let Folders { plugins, state, .. } = self.for_plugins();
        for folder in [plugins, state] {
            fs::create_dir_all(&folder).with_context(|| folder.display().to_string())?;
        }
        let model = Model::new(Arc::new(overpane_schema::compile(&core_modules())?))?;
        Ok(Arc::new(Agent::open(
            &self.store(),
            Arc::new(model),
            startup,
            Box::new(jiff::Timestamp::now),
        )?))
    }
}

pub(crate) fn read(file: &Path) -> Result<Vec<u8>> {
    fs::read(file).with_context(|| file.display().to_string())
}

/// Reads a text file in whichever encoding it was saved.
pub(crate) fn read_text(file: &Path) -> Result<String> {
    Ok(overpane_data::charset::decode(&read(file)?, None)
        .with_context(|| file.display().to_string())?
        .into_owned())
}

pub(crate) fn parse_toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
        anyhow!("line {line}: {}", error.message())
    })
}
