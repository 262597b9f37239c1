//! Talks to the running agent of a folder, as its administrator.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use overpane_agent::ADMIN;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use ureq::http::{Method, Request};
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use crate::folder::{Endpoints, Folder, read};
use crate::pki::certificates;

/// Compiling a large plugin and replaying a large table take a while.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub(crate) struct Which {
    /// The folder of the running agent
    #[arg(
        long,
        short,
        value_name = "DIR",
        env = "OVERPANE_AGENT",
        default_value = ".",
        global = true
    )]
    agent: PathBuf,
}

pub(crate) struct Remote {
    http: ureq::Agent,
    base: String,
}

/// A key as part of a URL.
pub(crate) fn key(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// The first error's message, wherever a reply has it.
fn first_message(reply: &Value) -> Option<&str> {
    match reply {
        Value::Object(members) => members
            .get("error-message")
            .and_then(Value::as_str)
            .or_else(|| members.values().find_map(first_message)),
        Value::Array(items) => items.iter().find_map(first_message),
        _ => None,
    }
}

impl Which {
    pub(crate) fn folder(&self) -> Result<Folder> {
        Folder::open(&self.agent).context("name the agent with --agent DIR or OVERPANE_AGENT")
    }

    pub(crate) fn connect(&self) -> Result<Remote> {
        let folder = self.folder()?;
        let endpoints = std::fs::read(folder.endpoints());
        let endpoints = endpoints.ok().with_context(|| {
            format!(
                "the agent is not running; start it with: overpane serve {}",
                self.agent.display()
            )
        })?;
        let mut address = serde_json::from_slice::<Endpoints>(&endpoints)?.restconf;
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let chain = |file: PathBuf| {
            anyhow::Ok(
                certificates(&file)?
                    .iter()
                    .map(|der| Certificate::from_der(der).to_owned())
                    .collect::<Vec<_>>(),
            )
        };
        let identity = ClientCert::new_with_certs(
            &chain(folder.client(ADMIN, "cert.pem"))?,
            PrivateKey::from_pem(&read(&folder.client(ADMIN, "key.pem"))?)?,
        );
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::new_with_certs(&chain(folder.pki("ca.pem"))?))
            .client_cert(Some(identity))
            .unversioned_rustls_crypto_provider(
                rustls::crypto::aws_lc_rs::default_provider().into(),
            );
        let config = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(PATIENCE));
        Ok(Remote { http: config.build().into(), base: format!("https://{address}/restconf") })
    }
}

impl Remote {
    /// Returns the JSON of the reply, which is null if there is none or a GET finds nothing.
    pub(crate) fn request(&self, method: Method, path: &str, body: &Value) -> Result<Value> {
        self.send(method, path, "application/yang-data+json", body)
    }

    /// Makes the edits of a YANG Patch.
    pub(crate) fn patch(&self, path: &str, edits: Value) -> Result<Value> {
        let patch = json!({"ietf-yang-patch:yang-patch": {"patch-id": "overpane", "edit": edits}});
        self.send(Method::PATCH, path, "application/yang-patch+json", &patch)
    }

    fn send(&self, method: Method, path: &str, media_type: &str, body: &Value) -> Result<Value> {
        let request = Request::builder()
            .method(&method)
            .uri(format!("{}/{path}", self.base))
            .header("Content-Type", media_type);
        let body = if body.is_null() { Vec::new() } else { serde_json::to_vec(body)? };
        let mut response = self
            .http
            .run(request.body(body)?)
            .with_context(|| format!("cannot reach the agent at {}", self.base))?;
        let reply: Value =
            serde_json::from_reader(response.body_mut().as_reader()).unwrap_or_default();
        match response.status() {
            status if status.is_success() => Ok(reply),
            status if status == 404 && method == Method::GET => Ok(Value::Null),
            status => match first_message(&reply) {
                Some(message) => bail!("{message}"),
                None => bail!("the agent answered {status}"),
            },
        }
    }

    /// Calls an RPC of `overpane-agent`, and returns the members of its output.
    pub(crate) fn call(&self, name: &str, input: Value) -> Result<Value> {
        let body = Value::from_iter([("overpane-agent:input", input)]);
        Ok(self.request(Method::POST, &format!("operations/overpane-agent:{name}"), &body)?["overpane-agent:output"].take())
    }
}
