//! Grants and revokes capabilities, which are configuration in `overpane-agent`.

use std::net::SocketAddr;
use std::path::{PathBuf, absolute};

use anyhow::{Context, Result, bail};
use hyper::Method;
use serde_json::{Value, json};

use crate::remote::{Which, key};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The plugin, which need not be installed yet
    plugin: String,
    #[command(subcommand)]
    capability: Capability,
    #[command(flatten)]
    which: Which,
}

#[derive(clap::Subcommand)]
enum Capability {
    /// Reading another module's configuration
    Read { module: String },
    /// Augmenting another module
    Augment { module: String },
    /// Deviating another module
    Deviate { module: String },
    /// Marking another module's nodes from the manifest
    Mark { module: String },
    /// A small durable map
    Store,
    /// Reading and configuring links
    Links,
    /// Reading links
    ReadLinks,
    /// Filling the pane of learned values
    Learn,
    /// Filling a forwarding table
    Fib {
        /// The table's number. The main table is 254
        #[arg(long)]
        table: u32,
        /// A name by which the plugin finds it, such as a RIB's
        #[arg(long = "name", value_name = "NAME")]
        names: Vec<String>,
    },
    /// A folder, which the plugin sees as /NAME
    Folder {
        name: String,
        /// Where it is
        #[arg(long)]
        path: Option<PathBuf>,
        /// Let the plugin write there
        #[arg(long)]
        writable: bool,
    },
    /// Connecting to one socket
    Connection {
        name: String,
        /// A Unix socket
        #[arg(long, value_name = "PATH", conflicts_with = "tcp")]
        unix: Option<PathBuf>,
        /// A TCP listener
        #[arg(long, value_name = "ADDRESS:PORT")]
        tcp: Option<SocketAddr>,
    },
}

impl Capability {
    /// Its node in `grants`, and its key there.
    fn node(&self) -> (&'static str, Option<String>) {
        match self {
            Self::Read { module } => ("read", Some(module.clone())),
            Self::Augment { module } => ("augment", Some(module.clone())),
            Self::Deviate { module } => ("deviate", Some(module.clone())),
            Self::Mark { module } => ("mark", Some(module.clone())),
            Self::Store => ("store", None),
            Self::Links => ("links", None),
            Self::ReadLinks => ("read-links", None),
            Self::Learn => ("learn", None),
            Self::Fib { table, .. } => ("fib-table", Some(table.to_string())),
            Self::Folder { name, .. } => ("folder", Some(name.clone())),
            Self::Connection { name, .. } => ("connection", Some(name.clone())),
        }
    }

    fn value(&self) -> Result<Value> {
        Ok(match self {
            Self::Read { module }
            | Self::Augment { module }
            | Self::Deviate { module }
            | Self::Mark { module } => json!([module]),
            Self::Store | Self::Links | Self::ReadLinks | Self::Learn => true.into(),
            Self::Fib { table, names } => json!([{"id": table, "name": names}]),
            Self::Folder { name, path, writable } => {
                let path =
                    absolute(path.as_ref().context("say where the folder is, with --path")?)?;
                json!([{"name": name, "path": path.to_string_lossy(), "writable": writable}])
            }
            Self::Connection { name, unix: Some(path), .. } => {
                json!([{"name": name, "unix": absolute(path)?.to_string_lossy()}])
            }
            Self::Connection { name, tcp: Some(peer), .. } => {
                json!([{"name": name, "tcp": {"address": peer.ip(), "port": peer.port()}}])
            }
            Self::Connection { .. } => bail!("say where to connect, with --unix or --tcp"),
        })
    }
}

impl Arguments {
    fn url(&self) -> String {
        let (node, entry) = self.capability.node();
        let entry = entry.map(|entry| format!("={}", key(&entry))).unwrap_or_default();
        format!("data/overpane-agent:plugins/plugin={}/grants/{node}{entry}", key(&self.plugin))
    }
}

pub(super) fn grant(arguments: &Arguments) -> Result<()> {
    let body = Value::from_iter([(arguments.capability.node().0, arguments.capability.value()?)]);
    let (remote, plugin) = (arguments.which.connect()?, &arguments.plugin);
    remote.request(Method::PUT, &arguments.url(), &body)?;
    let installed = format!("data/overpane-agent:plugins/installed={}/name", key(plugin));
    if remote.request(Method::GET, &installed, &Value::Null).is_ok_and(|name| name.is_null()) {
        eprintln!("note: no plugin {plugin} is installed; the grant waits for one");
    }
    Ok(())
}

pub(super) fn revoke(arguments: &Arguments) -> Result<()> {
    let (remote, what) = (arguments.which.connect()?, arguments.capability.node().0);
    remote
        .request(Method::DELETE, &arguments.url(), &Value::Null)
        .map(drop)
        .with_context(|| format!("cannot revoke that `{what}` grant"))
}
