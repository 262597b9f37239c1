//! `overpane init`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use overpane_agent::{ADMIN, Agent, Caller, Datastore, Startup, Write};
use overpane_data::codec::{Content, Decoder, Format};
use overpane_data::{Action, Edit, Path};
use overpane_package::Package;
use serde_json::{Value, json};

use crate::client;
use crate::folder::{DEFAULT_SETTINGS, Folder};
use crate::pki::Authority;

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
    Ok(fs::write(folder.settings_file(), DEFAULT_SETTINGS)?)
}

/// Gives a new agent these clients, who may write ephemeral data, and these plugins' settings.
pub(crate) fn configure(agent: &Agent, clients: &[Value], plugins: &[Value]) -> Result<()> {
    let document = json!({
        "ietf-netconf-acm:nacm": {"overpane-agent:ephemeral-write-default": "permit"},
        "overpane-agent:clients": {"client": clients},
        "overpane-agent:plugins": {"plugin": plugins},
    });
    let snapshot = agent.snapshot();
    let tree = Decoder::new(snapshot.model(), &Path::ROOT, Content::Config)
        .decode(Format::Json, &document.to_string())?;
    let write = Write::of(Datastore::Running, Edit::new(Path::ROOT, Action::Merge(tree)));
    agent
        .write(snapshot.model(), &Caller::agent(), write, |_| Ok(()))
        .map_err(|refusal| anyhow!("{}", refusal.0[0]))
}
