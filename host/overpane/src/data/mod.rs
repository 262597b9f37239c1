//! The commands that read and write a running agent's data.

mod inspect;
mod load;
mod table;
mod watch;

use std::io::{Write, stdout};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use hyper::{Method, StatusCode};
use overpane_data::codec::xml::escape;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;

use crate::folder::read_text;
use crate::remote::{Failure, JSON, Remote, Which, errors};

/// What people may type in a path, and a URL must escape.
const UNFIT: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'`')
    .add(b'\\')
    .add(b'^');

/// The exit codes, besides 1 for any other error and 2 for wrong usage.
#[derive(Clone, Copy)]
enum Exit {
    Done = 0,
    NotFound = 3,
    InUse = 4,
    Denied = 5,
    Unreachable = 6,
    /// The datastores differ, or the agent is not healthy.
    No = 7,
}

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

    fn url(&self, path: &str) -> String {
        let base = self
            .datastore()
            .map_or("data".to_owned(), |datastore| format!("ds/{}", datastore.identity()));
        format!("{base}/{}", utf8_percent_encode(path.trim_matches('/'), UNFIT))
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Read data
    Get {
        /// A node, as in a RESTCONF URL: module:container/list=key/leaf
        #[arg(default_value = "/")]
        path: String,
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
        path: String,
        /// A leaf's text, or a container's or an entry's members as JSON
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
        path: String,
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
        name: String,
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
            Self::Set { path, value, place, .. } => set(remote, place, path, value)?,
            Self::Delete { path, place, .. } => {
                remote.send(Method::DELETE, &place.url(path), JSON, "")?
            }
            Self::Rpc { name, input, .. } => call(remote, name.trim_matches('/'), input)?,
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

pub(crate) fn run(command: &Command) -> Result<ExitCode> {
    let error = match command.perform(&command.common().which.connect()?) {
        Ok(exit) => return Ok((exit as u8).into()),
        Err(error) => error,
    };
    let exit = match error.downcast_ref() {
        Some(Failure::Unreachable(_)) => Exit::Unreachable,
        Some(Failure::Refused(status, reply)) => {
            command.common().print(reply, |_| Ok(()))?;
            match (
                *status,
                errors(reply)
                    .first()
                    .map(|error| (error["error-tag"].as_str(), error.get("error-app-tag"))),
            ) {
                (StatusCode::NOT_FOUND, _) | (_, Some((Some("data-missing"), None))) => {
                    Exit::NotFound
                }
                (_, Some((Some("in-use" | "lock-denied"), _))) => Exit::InUse,
                (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => Exit::Denied,
                _ => return Err(error),
            }
        }
        None => return Err(error),
    };
    eprintln!("error: {error:#}");
    Ok((exit as u8).into())
}

fn set(remote: &Remote, place: &Place, path: &str, value: &str) -> Result<Value> {
    let last = path.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let (name, keys) = last.split_once('=').map_or((last, None), |(name, keys)| (name, Some(keys)));
    ensure!(!name.is_empty(), "name a node; `overpane load --replace` writes a whole datastore");
    // XML has one form for every type of leaf, but needs the namespace of a prefix.
    let (media_type, body) = match (value.starts_with('{') || value.contains(':'), keys) {
        (true, _) => {
            let value = if value.starts_with('{') {
                serde_json::from_str(value).context("the value is not JSON")?
            } else {
                Value::from(value)
            };
            (
                JSON,
                Value::from_iter([(name, if keys.is_some() { vec![value].into() } else { value })])
                    .to_string(),
            )
        }
        (false, _) => (
            "application/yang-data+xml",
            format!("<{0}>{1}</{0}>", name.rsplit(':').next().unwrap_or(name), escape(value)),
        ),
    };
    remote.send(Method::PUT, &place.url(path), media_type, body)
}

fn call(remote: &Remote, name: &str, input: &str) -> Result<Value> {
    let text = input
        .strip_prefix('@')
        .map_or_else(|| Ok(input.to_owned()), |file| read_text(file.as_ref()))?;
    let members: serde_json::Map<_, _> =
        serde_json::from_str(&text).context("the input is not a JSON object")?;
    let is_wrapped = members.len() == 1 && members.keys().all(|name| name.ends_with(":input"));
    let url = format!(
        "{}/{}",
        if name.contains('/') { "data" } else { "operations" },
        utf8_percent_encode(name, UNFIT)
    );
    let reply = remote.send(
        Method::POST,
        &url,
        JSON,
        if is_wrapped { text } else { format!("{{\"input\":{text}}}") },
    )?;
    Ok(reply.as_object().and_then(|members| members.values().next()).cloned().unwrap_or_default())
}
