//! `overpane rotate`: gives a running agent a new certificate or host key.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use hyper::Method;
use overpane_package::write_if_changed;
use serde_json::{Value, json};
use ssh_key::PrivateKey;

use crate::folder::read_text;
use crate::remote::Which;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The private key: PEM for TLS, or OpenSSH format for the SSH host key
    key: PathBuf,
    /// For TLS: its certificate, and then any intermediate ones, in PEM
    certificate: Option<PathBuf>,
    #[command(flatten)]
    which: Which,
}

/// The keystore's entry for a certificate whose key has the same name.
pub(crate) fn keystore(name: &str, certificate: &Path) -> Result<Value> {
    crate::pki::certificates(certificate)?;
    let text = read_text(certificate)?;
    // A file may hold the private key too, and configuration can be read back.
    let blocks = text
        .split("-----BEGIN CERTIFICATE-----")
        .skip(1)
        .filter_map(|rest| rest.split_once("-----END CERTIFICATE-----"));
    let chain: String = blocks
        .map(|(base64, _)| {
            format!("-----BEGIN CERTIFICATE-----{base64}-----END CERTIFICATE-----\n")
        })
        .collect();
    Ok(json!({"certificate": [{"name": name, "key": name, "chain": chain}]}))
}

pub(crate) fn run(Arguments { key, certificate, which }: &Arguments) -> Result<()> {
    let private_key = read_text(key)?;
    let host_key = certificate.is_none().then(|| PrivateKey::from_openssh(&private_key));
    let host_key = host_key.transpose().map_err(|_| {
        anyhow!("{} is not an OpenSSH key; for TLS, name its certificate after it", key.display())
    })?;
    let name = format!(
        "{}-{}",
        if certificate.is_some() { "tls" } else { "ssh" },
        jiff::Timestamp::now().strftime("%Y%m%d-%H%M%S%.3f")
    );
    let (remote, keystore) =
        (which.connect()?, certificate.as_ref().map(|file| keystore(&name, file)).transpose()?);
    let edit = |id: &str, operation, target: &str, value| json!({"edit-id": id, "operation": operation, "target": format!("/overpane-agent:{target}"), "value": value});
    let edits = match keystore {
        Some(keystore) => vec![
            edit("chain", "merge", "keystore", json!({"keystore": keystore})),
            edit("use", "merge", "server", json!({"server": {"certificate": name}})),
        ],
        None => {
            let old =
                remote.request(Method::GET, "data/overpane-agent:server/host-key", &Value::Null)?;
            let old = old["overpane-agent:host-key"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str);
            let removals =
                old.map(|old| edit(old, "remove", &format!("server/host-key={old}"), Value::Null));
            removals
                .chain([edit(" use", "merge", "server", json!({"server": {"host-key": [name]}}))])
                .collect()
        }
    };
    remote.call("add-key", json!({"name": name, "private-key": private_key}))?;
    remote
        .patch("data", edits.into())
        .inspect_err(|_| drop(remote.call("remove-key", json!({"name": name}))))?;
    println!("New connections use the key {name}");
    if let Some(host_key) = host_key {
        let line = format!("* {}", host_key.public_key().to_openssh()?);
        println!("Clients need this line in their known_hosts:\n{line}");
        if let Ok(folder) = which.folder() {
            write_if_changed(&folder.pki("known_hosts"), format!("{line}\n").as_bytes())?;
        }
    }
    Ok(())
}
