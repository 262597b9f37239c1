//! The commands that read and write a running agent's data.

mod inspect;
mod load;
mod table;
mod watch;

use std::io::{Write, stdout};

use anyhow::{Context, Result};
use hyper::{Method, StatusCode};
use overpane_data::codec::xml::escape;
use serde_json::Value;

use crate::exit::Exit;
use crate::folder::read_text;
use crate::path::{Path, Step};
use crate::remote::{Failure, JSON, Remote, Which};

#[derive(clap::Args)]
pub(crate) struct Common {
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    which: Which,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Datastore {
    Running,
    Candidate,
    Startup,
    Intended,
    Operational,
    Ephemeral,
    Effective,
}

impl Datastore {
    fn identity(self) -> String {
        let name = clap::ValueEnum::to_possible_value(&self)
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default();
        format!(
            "{}:{name}",
            if matches!(self, Self::Ephemeral | Self::Effective) {
                "overpane-i2rs"
            } else {
                "ietf-datastores"
            }
        )
    }
}

#[derive(clap::Args)]
pub(crate) struct Place {
    /// The datastore. By default, a write goes to running, and a read shows effective with state
    #[arg(long, short, value_name = "NAME")]
    datastore: Option<Datastore>,
    /// Short for --datastore ephemeral
    #[arg(long, short, conflicts_with = "datastore")]
    ephemeral: bool,
}

impl Place {
    fn datastore(&self) -> Option<Datastore> {
        self.datastore.or(self.ephemeral.then_some(Datastore::Ephemeral))
    }

    fn url(&self, path: &Path) -> String {
        let base = self
            .datastore()
            .map_or("data".to_owned(), |datastore| format!("ds/{}", datastore.identity()));
        format!("{base}/{}", path.to_url())
    }

    /// Says what to do about a write that was refused for the place that it went to.
    fn advise(&self, error: anyhow::Error) -> anyhow::Error {
        let advice = match error.downcast_ref() {
            Some(Failure::Refused(StatusCode::METHOD_NOT_ALLOWED, _)) => {
                "state cannot be written, nor can effective, intended and operational"
            }
            Some(Failure::Refused(StatusCode::FORBIDDEN, _)) if self.datastore().is_none() => {
                "cannot write to running (-e writes to ephemeral)"
            }
            _ => return error,
        };
        error.context(advice)
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Read data
    Get {
        /// A node, as in a RESTCONF URL: module:container/list=key/leaf
        #[arg(default_value = "/")]
        path: Path,
        /// How many levels to show
        #[arg(long)]
        depth: Option<u16>,
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        common: Common,
    },
    /// Write one node, in place of what is there
    Set {
        /// A node, as in a RESTCONF URL
        path: Path,
        /// A leaf's text, or a container's or an entry's members as JSON. A leaf of type empty takes none
        #[arg(default_value = "", allow_negative_numbers = true)]
        value: String,
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        common: Common,
    },
    /// Delete one node
    Delete {
        /// A node, as in a RESTCONF URL
        path: Path,
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        common: Common,
    },
    /// Merge a JSON, XML or CBOR file, all or nothing
    Load(load::Arguments),
    /// Call an RPC or an action
    Rpc {
        /// module:name, or the path of an action
        name: Path,
        /// The members of its input as JSON, or @FILE
        #[arg(default_value = "{}")]
        input: String,
        #[command(flatten)]
        common: Common,
    },
    /// Print notifications, or the changes of a datastore, as they happen
    Watch(watch::Arguments),
    /// Show how two datastores differ
    Diff(inspect::Diff),
    /// Show each pane of a value, which one won, and by which rule
    Why(inspect::Why),
    /// Show the agent's health, plugins, clients and sessions
    Status(Common),
    /// Print a short-lived link to the web console
    Console(inspect::Console),
}

impl Command {
    fn common(&self) -> &Common {
        match self {
            Self::Get { common, .. }
            | Self::Set { common, .. }
            | Self::Delete { common, .. }
            | Self::Rpc { common, .. }
            | Self::Status(common) => common,
            Self::Load(load::Arguments { common, .. })
            | Self::Watch(watch::Arguments { common, .. })
            | Self::Diff(inspect::Diff { common, .. })
            | Self::Why(inspect::Why { common, .. })
            | Self::Console(inspect::Console { common, .. }) => common,
        }
    }

    fn perform(&self, remote: &Remote) -> Result<Exit> {
        let reply = match self {
            Self::Get { path, depth, place, .. } => {
                let query = depth.map_or_else(String::new, |depth| format!("?depth={depth}"));
                let mut reply = remote.send(Method::GET, &(place.url(path) + &query), JSON, "")?;
                reply.get_mut("ietf-restconf:data").map(Value::take).unwrap_or(reply)
            }
            Self::Set { path, value, place, .. } => {
                set(remote, place, path, value).map_err(|error| place.advise(error))?
            }
            Self::Delete { path, place, .. } => remote
                .send(Method::DELETE, &place.url(path), JSON, "")
                .map_err(|error| place.advise(error))?,
            Self::Rpc { name, input, .. } => call(remote, name, input)?,
            Self::Load(arguments) => load::run(remote, arguments)?,
            Self::Watch(arguments) => return watch::run(remote, arguments).map(|()| Exit::Done),
            Self::Diff(arguments) => return inspect::diff(remote, arguments),
            Self::Why(arguments) => return inspect::why(remote, arguments),
            Self::Status(common) => return inspect::status(remote, common),
            Self::Console(arguments) => return inspect::console(remote, arguments),
        };
        if !reply.is_null() {
            self.common().print(&reply, |out| table::document(out, &reply))?;
        }
        Ok(Exit::Done)
    }
}

type Out = std::io::BufWriter<std::io::StdoutLock<'static>>;

impl Common {
    fn print(
        &self,
        json: &Value,
        for_people: impl FnOnce(&mut Out) -> std::io::Result<()>,
    ) -> Result<()> {
        let mut out = std::io::BufWriter::new(stdout().lock());
        if self.json { writeln!(out, "{json:#}") } else { for_people(&mut out) }?;
        Ok(out.flush()?)
    }
}

pub(crate) fn run(command: &Command) -> Result<Exit> {
    let result = command.perform(&command.common().which.connect()?);
    if let Some(Failure::Refused(_, reply)) = result.as_ref().err().and_then(|it| it.downcast_ref())
    {
        command.common().print(reply, |_| Ok(()))?;
    }
    result
}

fn set(remote: &Remote, place: &Place, path: &Path, value: &str) -> Result<Value> {
    let Step { name, keys } =
        path.0.last().context("name a node; `overpane load --replace` writes a whole datastore")?;
    // XML has one form for every type of leaf, but needs the namespace of a prefix.
    let (media_type, body) = match value.starts_with('{') || value.contains(':') {
        true => {
            let value = if value.starts_with('{') {
                serde_json::from_str(value).context("the value is not JSON")?
            } else {
                Value::from(value)
            };
            (
                JSON,
                Value::from_iter([(
                    name,
                    if keys.is_empty() { value } else { vec![value].into() },
                )])
                .to_string(),
            )
        }
        false => (
            "application/yang-data+xml",
            format!("<{0}>{1}</{0}>", name.rsplit(':').next().unwrap_or(name), escape(value)),
        ),
    };
    remote.send(Method::PUT, &place.url(path), media_type, body)
}

fn call(remote: &Remote, name: &Path, input: &str) -> Result<Value> {
    let text = input
        .strip_prefix('@')
        .map_or_else(|| Ok(input.to_owned()), |file| read_text(file.as_ref()))?;
    let members: serde_json::Map<_, _> =
        serde_json::from_str(&text).context("the input is not a JSON object")?;
    let is_wrapped =
        members.len() == 1 && members.keys().all(|name| name.rsplit(':').next() == Some("input"));
    let url = format!("{}/{}", if name.0.len() > 1 { "data" } else { "operations" }, name.to_url());
    let reply = remote.send(
        Method::POST,
        &url,
        JSON,
        if is_wrapped { text } else { format!("{{\"input\":{text}}}") },
    )?;
    Ok(reply.as_object().and_then(|members| members.values().next()).cloned().unwrap_or_default())
}
