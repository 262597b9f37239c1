//! Zero-touch provisioning (RFC 8572), from bootstrap servers that the agent can verify.

mod conveyed;

use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::http::request::Builder;
use hyper::{Request, StatusCode};
use overpane_agent::{Caller, Datastore};
use overpane_data::codec::{Content, Decoder, Format};
use overpane_data::{Action, Edit, Error, Members, Model, Node, Path};
use overpane_transport::{Broken, Certificates, Identity, Peer, fetch};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use crate::Server;
use conveyed::{Conveyed, Handling, Onboarding};

const MODULE: &str = "ietf-sztp-bootstrap-server";
const SYSTEM: [(&str, &str); 2] =
    [("os-name", "overpane"), ("os-version", env!("CARGO_PKG_VERSION"))];
/// How many servers one attempt may be redirected to.
const MAX_REDIRECTS: usize = 10;
const REPLY_TIME: Duration = Duration::from_secs(120);
/// The wait after configuration has been taken back, which restarts the back-off.
const SETBACK: Duration = Duration::from_secs(10);

#[derive(Deserialize, Clone)]
struct Source {
    host: String,
    port: u16,
    authority: String,
    certificate: Option<String>,
}

struct Bootstrap {
    host: String,
    port: u16,
    authorities: Certificates,
    identity: Identity,
    max_reply: usize,
    /// Where its RESTCONF API is.
    root: OnceCell<String>,
}

/// The report that says why onboarding stopped.
type Stopped = (&'static str, Broken);

pub(crate) fn follow(server: &Arc<Server>) {
    server.supervise(
        "/overpane-agent:zero-touch/server",
        |server, peer, source: Source| async move {
            // The commit deletes this entry, which must not cancel the reports that follow it.
            peer.persist(|| async {
                tokio::spawn(attempt(server.clone(), peer.clone(), source.clone())).await?
            })
            .await
        },
    );
}

async fn attempt(
    server: Arc<Server>,
    peer: Arc<Peer>,
    Source { host, port, authority, certificate }: Source,
) -> Result<(), Broken> {
    let _turn = server.provisioning.lock().await;
    let first = {
        let snapshot = server.agent.snapshot();
        let running = Members::of(snapshot.model(), snapshot.configuration(Datastore::Running));
        if running.at("overpane-agent:zero-touch").node().is_none() {
            return Ok(());
        }
        let identity = certificate.map_or_else(
            || server.keystore.identity(&snapshot),
            |name| Ok(server.keystore.certified(running, &name)?.0),
        )?;
        Bootstrap {
            host,
            port,
            authorities: peer.authority(&authority)?,
            identity,
            max_reply: server.agent.limits().message_size,
            root: OnceCell::new(),
        }
    };
    let (mut pending, mut failure) = (vec![first], Broken::from("there is no bootstrap server"));
    for _ in 0..=MAX_REDIRECTS {
        let Some(bootstrap) = pending.pop() else { return Err(failure) };
        let outcome = match bootstrap.ask().await {
            Ok((Conveyed::Onboarding(onboarding), is_verbose)) => {
                match bootstrap.onboard(&server, onboarding, is_verbose).await {
                    Ok(()) => return Ok(()),
                    Err((report, error)) => Err(bootstrap.give_up(report, error).await),
                }
            }
            Ok((Conveyed::Redirect { servers }, _)) => {
                let mut outcome = Ok(());
                for next in servers.into_iter().rev() {
                    let (port, identity) = (next.port.unwrap_or(443), bootstrap.identity.clone());
                    match next.authorities() {
                        Ok(authorities) => pending.push(Bootstrap {
                            host: next.address,
                            port,
                            authorities,
                            identity,
                            root: OnceCell::new(),
                            ..bootstrap
                        }),
                        Err(error) => outcome = Err(error),
                    }
                }
                outcome
            }
            Err(error) => Err(error),
        };
        failure = outcome.err().map_or(failure, |error| {
            format!("{} port {}: {error}", bootstrap.host, bootstrap.port).into()
        });
    }
    Err(if pending.is_empty() {
        failure
    } else {
        format!("there are more than {MAX_REDIRECTS} redirects").into()
    })
}

impl Bootstrap {
    /// The status and the body of the reply.
    async fn send(&self, request: Builder, body: String) -> Result<(StatusCode, Bytes), Broken> {
        let host =
            if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        let request = request
            .header("host", format!("{host}:{}", self.port))
            .body(Full::<Bytes>::from(body))?;
        let exchange = async {
            let stream = self
                .identity
                .connect(Peer::dial(&self.host, self.port).await?, &self.host, &self.authorities)
                .await?;
            let (head, body) = fetch(stream, request).await?.into_parts();
            Ok((head.status, Limited::new(body, self.max_reply).collect().await?.to_bytes()))
        };
        tokio::time::timeout(REPLY_TIME, exchange).await?
    }

    async fn discover(&self) -> Result<String, Broken> {
        let request =
            Request::get("/.well-known/host-meta").header("accept", "application/xrd+xml");
        let (status, body) = self.send(request, String::new()).await?;
        Ok(conveyed::root(&body).filter(|_| status.is_success()).unwrap_or("/restconf".to_owned()))
    }

    async fn call(&self, name: &str, input: Value, expected: StatusCode) -> Result<Bytes, Broken> {
        let root = self.root.get_or_try_init(|| self.discover()).await?;
        let request = Request::post(format!("{root}/operations/{MODULE}:{name}"))
            .header("content-type", "application/yang-data+json")
            .header("accept", "application/yang-data+json");
        let body = Value::from_iter([(format!("{MODULE}:input"), input)]).to_string();
        match self.send(request, body).await? {
            (status, body) if status == expected => Ok(body),
            (status, _) => Err(format!("it answered {name} with {status}").into()),
        }
    }

    async fn report(&self, progress: &str) -> Result<(), Stopped> {
        let sent = self
            .call("report-progress", json!({"progress-type": progress}), StatusCode::NO_CONTENT)
            .await;
        sent.map(drop).map_err(|error| ("bootstrap-error", error))
    }

    async fn give_up(&self, progress: &str, error: Broken) -> Broken {
        let input = json!({"progress-type": progress, "message": error.to_string()});
        let _ = self.call("report-progress", input, StatusCode::NO_CONTENT).await;
        error
    }

    /// What it conveys, and whether it wants every report.
    async fn ask(&self) -> Result<(Conveyed, bool), Broken> {
        let reply =
            self.call("get-bootstrapping-data", Value::from_iter(SYSTEM), StatusCode::OK).await?;
        let output = &serde_json::from_slice::<Value>(&reply).unwrap_or_default()
            [format!("{MODULE}:output")];
        match output["conveyed-information"]
            .as_str()
            .map_or_else(|| Err("it is missing".into()), Conveyed::read)
        {
            Ok(conveyed) => Ok((conveyed, output["reporting-level"] == "verbose")),
            Err(error) => Err(self
                .give_up("parsing-error", format!("the conveyed information: {error}").into())
                .await),
        }
    }

    async fn onboard(
        &self,
        server: &Server,
        onboarding: Onboarding,
        is_verbose: bool,
    ) -> Result<(), Stopped> {
        self.report("bootstrap-initiated").await?;
        let is_other = |image: &serde_json::Map<_, _>| {
            SYSTEM.iter().any(|(name, own)| image.get(*name).is_some_and(|wanted| wanted != own))
        };
        let refusals = [
            (
                onboarding.boot_image.as_ref().is_some_and(is_other),
                "boot-image-error",
                "the agent installs no boot image",
            ),
            (
                onboarding.pre_configuration_script.is_some(),
                "pre-script-error",
                "the agent runs no scripts",
            ),
            (
                onboarding.post_configuration_script.is_some(),
                "post-script-error",
                "the agent runs no scripts",
            ),
        ];
        if let Some((_, report, why)) = refusals.into_iter().find(|(applies, ..)| *applies) {
            return Err((report, why.into()));
        }
        if is_verbose {
            self.report("config-initiated").await?;
        }
        let snapshot = server.agent.snapshot();
        let (model, before) = (snapshot.model(), snapshot.configuration(Datastore::Running));
        let commit = |tree: Node| {
            let done = tokio::task::block_in_place(|| {
                server.agent.configure(model, Edit::new(Path::ROOT, Action::Replace(tree)))
            });
            server.agent.trace(&Caller::agent(), "zero-touch", "edit-config", done.as_ref().err());
            done
        };
        onboarding
            .over(model, before)
            .and_then(|after| Ok(commit(after)?))
            .map_err(|error| ("config-error", error))?;
        for progress in &["config-complete", "bootstrap-complete"][usize::from(!is_verbose)..] {
            if let Err(stopped) = self.report(progress).await {
                commit(before.clone()).map_err(|error| ("bootstrap-error", error.into()))?;
                tokio::time::sleep(SETBACK).await;
                return Err(stopped);
            }
        }
        tracing::info!("provisioned by {:?}", self.host);
        Ok(())
    }
}

impl Onboarding {
    /// What `running` is to become.
    fn over(&self, model: &Model, running: &Node) -> Result<Node, Broken> {
        let mut tree = if self.configuration_handling == Some(Handling::Replace) {
            Node::root()
        } else {
            running.clone()
        };
        match (&self.configuration, self.configuration_handling) {
            (Some(base64), Some(_)) => {
                let bytes = conveyed::binary(base64)?;
                let text = overpane_data::charset::decode(&bytes, None)?;
                let format =
                    if text.trim_start().starts_with('<') { Format::Xml } else { Format::Json };
                let document =
                    Decoder::new(model, &Path::ROOT, Content::Config).decode(format, &text)?;
                Edit::new(Path::ROOT, Action::Merge(document)).apply(model, &mut tree)?;
            }
            (None, None) => {}
            _ => {
                return Err(
                    Error::invalid("configuration and configuration-handling go together").into()
                );
            }
        }
        model.find("/overpane-agent:zero-touch").inspect(|&id| tree.set_child(model, id, None));
        Ok(tree)
    }
}
