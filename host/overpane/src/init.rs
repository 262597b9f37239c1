//! `overpane init`.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use overpane_agent::{ADMIN, Agent, Startup};
use overpane_data::codec::{Content, Decoder, Format};
use overpane_data::{Action, Edit, Path};
use overpane_package::Package;
use overpane_server::Keystore;
use serde_json::{Value, json};

use crate::folder::{DEFAULT_SETTINGS, Folder, read_text};
use crate::pki::Authority;
use crate::{client, rotate};

const BUNDLED: &[&[u8]] = include!(concat!(env!("OUT_DIR"), "/bundled.rs"));

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The folder to make. It must be new or empty
    dir: PathBuf,
    /// A client besides `admin`. The higher priority wins
    #[arg(long = "client", value_name = "NAME:PRIORITY", value_parser = client::parse)]
    clients: Vec<(String, Option<u32>)>,
    /// A name or address by which clients reach the agent, besides localhost
    #[arg(long = "host", value_name = "NAME")]
    hosts: Vec<String>,
    /// A bootstrap server to be provisioned by, such as https://sztp.example.com:8443
    #[arg(long, value_name = "URL", requires = "bootstrap_ca")]
    bootstrap: Option<hyper::Uri>,
    /// The authority that vouches for the bootstrap server, in PEM
    #[arg(long, value_name = "FILE", requires = "bootstrap")]
    bootstrap_ca: Option<PathBuf>,
    /// The folder with the device's cert.pem and key.pem, to present to the bootstrap server
    #[arg(long, value_name = "DIR", requires = "bootstrap")]
    device_keys: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { dir, clients, .. } = arguments;
    if let Some((name, _)) = clients
        .iter()
        .find(|(name, _)| clients.iter().filter(|(other, _)| other == name).count() > 1)
    {
        bail!("the client {name} is given twice");
    }
    Folder::create(dir, |folder| fill(folder, arguments))?;
    println!("Made {0}. Start it with: overpane serve {0}", dir.display());
    Ok(())
}

fn fill(folder: &Folder, arguments: &Arguments) -> Result<()> {
    let (authority, mut clients) =
        (Authority::create(folder, &arguments.hosts)?, arguments.clients.clone());
    if clients.iter().all(|(name, _)| name != ADMIN) {
        clients.push((ADMIN.to_owned(), None));
    }
    let clients = clients
        .iter()
        .map(|(name, priority)| authority.enrol(name, *priority))
        .collect::<Result<Vec<_>>>()?;

    let agent = folder.agent(Startup::Running)?;
    let mut plugins = Vec::new();
    for &bytes in BUNDLED {
        let manifest = Package::read(bytes.into())?.manifest;
        fs::write(folder.for_plugins().plugins.join(format!("{}.wasm", manifest.name)), bytes)?;
        plugins.push(
            json!({"name": manifest.name, "grants": overpane_sandbox::grants_for(&manifest.needs)}),
        );
    }
    configure(&agent, &clients, &plugins)?;
    if let Some((url, authority)) =
        arguments.bootstrap.as_ref().zip(arguments.bootstrap_ca.as_ref())
    {
        ensure!(url.scheme_str() == Some("https"), "--bootstrap must begin with https://");
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let mut server = json!({"name": "bootstrap", "host": host, "port": url.port_u16().unwrap_or(443), "authority": "bootstrap"});
        let (keystore, mut document) = (Keystore::new(&folder.0), json!({}));
        if let Some(keys) = &arguments.device_keys {
            keystore.add("device", read_text(&keys.join("key.pem"))?.as_bytes())?;
            document["overpane-agent:keystore"] =
                rotate::keystore("device", &keys.join("cert.pem"))?;
            server["certificate"] = "device".into();
        }
        document["overpane-agent:truststore"] =
            json!({"authority": [{"name": "bootstrap", "certificates": read_text(authority)?}]});
        document["overpane-agent:zero-touch"] = json!({"server": [server]});
        agent.add_service(Arc::new(keystore));
        merge(&agent, &document)?;
    }
    Ok(fs::write(folder.settings_file(), DEFAULT_SETTINGS)?)
}

/// Gives a new agent these clients, who may write ephemeral data, and these plugins' settings.
pub(crate) fn configure(agent: &Agent, clients: &[Value], plugins: &[Value]) -> Result<()> {
    let document = json!({
        "ietf-netconf-acm:nacm": {"overpane-agent:ephemeral-write-default": "permit"},
        "overpane-agent:clients": {"client": clients},
        "overpane-agent:plugins": {"plugin": plugins},
    });
    merge(agent, &document)
}

fn merge(agent: &Agent, document: &Value) -> Result<()> {
    let snapshot = agent.snapshot();
    let tree = Decoder::new(snapshot.model(), &Path::ROOT, Content::Config)
        .decode(Format::Json, &document.to_string())?;
    Ok(agent.configure(snapshot.model(), Edit::new(Path::ROOT, Action::Merge(tree)))?)
}
