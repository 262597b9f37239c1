//! `overpane client`: gives a running agent a client, or takes one away.

use std::fs;

use anyhow::{Context, Result, ensure};
use hyper::Method;
use overpane_agent::ADMIN;
use serde_json::json;

use crate::pki::{Authority, certificates};
use crate::remote::{Which, key};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a client's keys in the agent folder, and let it in
    Add {
        /// Its name, and its priority unless that is to come from its groups
        #[arg(value_name = "NAME[:PRIORITY]", value_parser = parse)]
        client: (String, Option<u32>),
        #[command(flatten)]
        which: Which,
    },
    /// End a client's sessions, revoke its certificate and delete its keys
    Remove {
        /// The client
        name: String,
        #[command(flatten)]
        which: Which,
    },
}

fn is_name(name: &str) -> bool {
    name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@".contains(c))
}

pub(crate) fn parse(text: &str) -> Result<(String, Option<u32>)> {
    let (name, priority) =
        text.split_once(':').map_or((text, None), |(name, priority)| (name, Some(priority)));
    ensure!(
        is_name(name),
        "a name has up to 64 letters, digits and `-_.@`, and begins with a letter or a digit"
    );
    let priority = priority.map(str::parse).transpose().ok();
    Ok((
        name.to_owned(),
        priority.with_context(|| format!("a priority is a whole number from 0 to {}", u32::MAX))?,
    ))
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Add { client: (name, priority), which } => add(&which, &name, priority),
        Command::Remove { name, which } => remove(&which, &name),
    }
}

fn add(which: &Which, name: &str, priority: Option<u32>) -> Result<()> {
    let (folder, remote) = (which.folder()?, which.connect()?);
    let keys = folder.client(name, "");
    ensure!(
        !keys.exists(),
        "{} exists; for new keys, first run: overpane client remove {name}",
        keys.display()
    );
    let entry = Authority::open(&folder)?.enrol(name, priority)?;
    let added =
        remote.request(Method::POST, "data/overpane-agent:clients", &json!({"client": [entry]}));
    if added.is_err() {
        fs::remove_dir_all(&keys)?;
    }
    added.map(|_| println!("Added {name}. Its keys are in {}", keys.display()))
}

fn remove(which: &Which, name: &str) -> Result<()> {
    ensure!(name != ADMIN, "{ADMIN} cannot be removed");
    let (keys, remote) = (which.folder()?.client(name, ""), which.connect()?);
    let has_keys = is_name(name) && keys.exists();
    let mut edits = vec![
        json!({"edit-id": "client", "operation": if has_keys { "remove" } else { "delete" }, "target": format!("/client={}", key(name))}),
    ];
    if has_keys {
        // Otherwise the old certificate would work again if the name came back.
        let fingerprint =
            overpane_transport::fingerprint(&certificates(&keys.join("cert.pem"))?[0]);
        edits.push(json!({"edit-id": "certificate", "operation": "merge", "target": "/", "value": {"overpane-agent:clients": {"revoked-certificate": [fingerprint]}}}));
    }
    remote
        .patch("data/overpane-agent:clients", edits.into())
        .with_context(|| format!("cannot remove {name}"))?;
    if has_keys {
        fs::remove_dir_all(&keys)?;
    }
    println!("Removed {name}");
    Ok(())
}
