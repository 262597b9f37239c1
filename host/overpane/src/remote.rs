//! Talks RESTCONF to a running agent: through the socket in its folder, or over TLS.

use std::path::PathBuf;
use std::{env, fmt};

use anyhow::{Context, Result, anyhow, bail, ensure};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Bytes, Incoming};
use hyper::{Method, Request, Response, StatusCode, Uri};
use overpane_restconf::CLIENT_HEADER;
use overpane_transport::{Broken, Certificates, Identity, Peer, fetch};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::folder::{Folder, read};
use crate::pki::certificates;

pub(crate) const JSON: &str = "application/yang-data+json";

#[derive(clap::Args)]
#[command(next_help_heading = "Which agent")]
pub(crate) struct Which {
    /// The folder of the running agent. Without this or --url: OVERPANE_URL, OVERPANE_AGENT, or `.`
    #[arg(long, short, value_name = "DIR", global = true, conflicts_with = "url")]
    agent: Option<PathBuf>,
    /// The client to act as, in place of admin
    #[arg(long = "as", value_name = "CLIENT", global = true)]
    as_client: Option<String>,
    /// A remote agent, such as https://router:8443, in place of a folder
    #[arg(long, global = true)]
    url: Option<Uri>,
    /// For --url: the folder that holds the client's cert.pem and key.pem
    #[arg(long, value_name = "DIR", env = "OVERPANE_KEYS", global = true)]
    keys: Option<PathBuf>,
    /// For --url: the authority that vouches for the agent, as in its pki/ca.pem
    #[arg(long, value_name = "FILE", env = "OVERPANE_CA", global = true)]
    ca: Option<PathBuf>,
}

enum Way {
    Folder(Folder, Option<String>),
    Tls(Uri, Identity, Certificates),
}

pub(crate) struct Remote {
    pub(crate) runtime: Runtime,
    way: Way,
}

/// Why a request came to nothing.
#[derive(Debug)]
pub(crate) enum Failure {
    Usage(&'static str),
    Unreachable(String),
    /// The status, and the reply.
    Refused(StatusCode, Value),
}

impl std::error::Error for Failure {}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Usage(why) => f.write_str(why),
            Self::Unreachable(why) => f.write_str(why),
            Self::Refused(status, reply) => match errors(reply)[..] {
                [] => write!(f, "the agent answered {status}"),
                ref errors => {
                    let line = |error: &&Value| {
                        let parts =
                            ["error-path", "error-message"].map(|member| error[member].as_str());
                        parts
                            .into_iter()
                            .flatten()
                            .collect::<Vec<_>>()
                            .join(": ")
                            .replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
                    };
                    f.write_str(&errors.iter().map(line).collect::<Vec<_>>().join("\nerror: "))
                }
            },
        }
    }
}

/// A key as part of a URL.
pub(crate) fn key(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// The errors, wherever a reply has them.
pub(crate) fn errors(reply: &Value) -> Vec<&Value> {
    match reply {
        Value::Object(members) if members.contains_key("error-tag") => vec![reply],
        Value::Object(members) => members.values().flat_map(errors).collect(),
        Value::Array(items) => items.iter().flat_map(errors).collect(),
        _ => Vec::new(),
    }
}

impl Which {
    /// A flag counts for more than the environment.
    fn url(&self) -> Result<Option<Uri>> {
        match (&self.agent, &self.url, env::var("OVERPANE_URL")) {
            (None, None, Ok(url)) if !url.is_empty() => {
                Ok(Some(url.parse().context("OVERPANE_URL")?))
            }
            _ => Ok(self.url.clone()),
        }
    }

    pub(crate) fn folder(&self) -> Result<Folder> {
        ensure!(
            self.url()?.is_none(),
            Failure::Usage(
                "this needs the agent's folder, so it cannot go with --url or OVERPANE_URL"
            )
        );
        let named = self.agent.clone().or_else(|| env::var_os("OVERPANE_AGENT").map(Into::into));
        Folder::open(&named.unwrap_or_else(|| ".".into()))
            .context("name the agent with --agent DIR or OVERPANE_AGENT")
    }

    pub(crate) fn connect(&self) -> Result<Remote> {
        let way = match (self.url()?, &self.keys, &self.ca) {
            (None, ..) => Way::Folder(self.folder()?, self.as_client.clone()),
            _ if self.as_client.is_some() => {
                bail!(Failure::Usage("--as is for a local agent; a remote one goes by --keys"))
            }
            (Some(url), Some(keys), Some(ca)) => {
                ensure!(
                    url.scheme_str() == Some("https"),
                    Failure::Usage("--url must begin with https://")
                );
                let identity = Identity::new(
                    certificates(&keys.join("cert.pem"))?,
                    &read(&keys.join("key.pem"))?,
                );
                Way::Tls(
                    url,
                    identity.map_err(|error| anyhow!("{}: {error}", keys.display()))?,
                    certificates(ca)?,
                )
            }
            _ => bail!(Failure::Usage("--url needs --keys DIR and --ca FILE")),
        };
        Ok(Remote {
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            way,
        })
    }
}

impl Remote {
    /// Sends a request to a path under `/restconf/`, and returns the body of its success.
    pub(crate) async fn open(
        &self,
        method: Method,
        path: &str,
        media_type: &str,
        body: impl Body<Data: Send, Error: Into<Broken>> + Send + 'static,
    ) -> Result<Incoming> {
        let request = Request::builder()
            .method(method)
            .uri(format!("/restconf/{path}"))
            .header("content-type", media_type)
            .header("accept", format!("{JSON}, text/event-stream"));
        let reply: Result<Response<_>, _> = match &self.way {
            Way::Folder(folder, client) => {
                let socket = folder
                    .socket(|file| std::os::unix::net::UnixStream::connect(file))
                    .map_err(|error| match error.kind() {
                        std::io::ErrorKind::PermissionDenied => {
                            format!("{}: {error}", folder.0.display())
                        }
                        _ => format!(
                            "the agent is not running; start it with: overpane serve {}",
                            folder.0.display()
                        ),
                    });
                let (socket, request) = (
                    socket.map_err(Failure::Unreachable)?,
                    client
                        .iter()
                        .fold(request, |request, name| request.header(CLIENT_HEADER, name)),
                );
                socket.set_nonblocking(true)?;
                fetch(
                    tokio::net::UnixStream::from_std(socket)?,
                    request.header("host", "localhost").body(body)?,
                )
                .await
            }
            Way::Tls(url, identity, authorities) => {
                let request = request
                    .header("host", url.authority().map_or("", |authority| authority.as_str()))
                    .body(body)?;
                let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
                async {
                    fetch(
                        identity
                            .connect(
                                Peer::dial(host, url.port_u16().unwrap_or(443)).await?,
                                host,
                                authorities,
                            )
                            .await?,
                        request,
                    )
                    .await
                }
                .await
            }
        };
        let (head, body) = reply.map_err(unreachable)?.into_parts();
        match head.status.is_success() {
            true => Ok(body),
            false => {
                Err(Failure::Refused(head.status, json_of(body).await.unwrap_or_default()).into())
            }
        }
    }

    /// Returns the JSON of the reply, which is null if there is none.
    pub(crate) fn send(
        &self,
        method: Method,
        path: &str,
        media_type: &str,
        body: impl Into<Bytes>,
    ) -> Result<Value> {
        self.runtime.block_on(async {
            json_of(self.open(method, path, media_type, Full::new(body.into())).await?).await
        })
    }

    /// The same, for JSON. A GET that finds nothing gives null.
    pub(crate) fn request(&self, method: Method, path: &str, body: &Value) -> Result<Value> {
        let is_absent = |error: &anyhow::Error| {
            matches!(error.downcast_ref(), Some(Failure::Refused(StatusCode::NOT_FOUND, _)))
        };
        match self.send(
            method.clone(),
            path,
            JSON,
            if body.is_null() { String::new() } else { body.to_string() },
        ) {
            Err(error) if method == Method::GET && is_absent(&error) => Ok(Value::Null),
            reply => reply,
        }
    }

    /// Makes the edits of a YANG Patch.
    pub(crate) fn patch(&self, path: &str, edits: Value) -> Result<Value> {
        let patch = json!({"ietf-yang-patch:yang-patch": {"patch-id": "overpane", "edit": edits}});
        self.send(Method::PATCH, path, "application/yang-patch+json", patch.to_string())
    }

    /// Calls an RPC of `overpane-agent`, and returns the members of its output.
    pub(crate) fn call(&self, name: &str, input: Value) -> Result<Value> {
        let body = Value::from_iter([("overpane-agent:input", input)]);
        Ok(self.request(Method::POST, &format!("operations/overpane-agent:{name}"), &body)?["overpane-agent:output"].take())
    }
}

fn unreachable(error: Broken) -> Failure {
    let cause = format!("{:#}", anyhow::Error::from_boxed(error));
    let advice = [
        ("invalid peer certificate", "; --ca must vouch for the agent, under the name in --url"),
        ("received fatal alert", "; the agent must know the client in --keys"),
        ("corrupt message", "; the port in --url must be that of RESTCONF"),
    ];
    let advice = advice.iter().find(|(sign, _)| cause.contains(sign)).map_or("", |(_, text)| text);
    Failure::Unreachable(format!("cannot reach the agent: {cause}{advice}"))
}

pub(crate) async fn json_of(body: Incoming) -> Result<Value> {
    let bytes = body
        .collect()
        .await
        .map_err(|error| Failure::Unreachable(format!("the reply broke off: {error}")))?
        .to_bytes();
    if bytes.is_empty() {
        Ok(Value::Null)
    } else {
        serde_json::from_slice(&bytes).context("the reply is not JSON")
    }
}
