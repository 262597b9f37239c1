//! Installs, lists and removes the plugins of a running agent.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::Method;
use overpane_package::Signer;
use serde_json::{Value, json};

use crate::remote::Remote;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or("-")
}

fn serving(output: &Value) {
    println!("{} {} is serving", text(&output["name"]), text(&output["version"]));
}

pub(super) fn install(remote: &Remote, package: &[u8]) -> Result<()> {
    remote
        .call("install-plugin", json!({"package": STANDARD.encode(package)}))
        .map(|output| serving(&output))
}

pub(super) fn roll_back(remote: &Remote, name: &str) -> Result<()> {
    remote.call("rollback-plugin", json!({"name": name})).map(|output| serving(&output))
}

pub(super) fn reload(remote: &Remote, name: &str) -> Result<()> {
    remote
        .call("reload-plugin", json!({"name": name}))
        .map(|_| println!("{name} has a fresh instance"))
}

pub(super) fn remove(remote: &Remote, name: &str, force: bool) -> Result<()> {
    let output = remote.call("remove-plugin", json!({"name": name, "force": force}))?;
    output["removed"]
        .as_array()
        .into_iter()
        .flatten()
        .for_each(|name| println!("{} was removed", text(name)));
    Ok(())
}

pub(super) fn trust(
    remote: &Remote,
    file: &Path,
    name: Option<String>,
    require: bool,
) -> Result<()> {
    let key = crate::folder::read_text(file)?;
    let signer = Signer::parse(&key).with_context(|| file.display().to_string())?;
    let name =
        name.unwrap_or_else(|| file.file_stem().unwrap_or_default().to_string_lossy().into());
    let mut signing = json!({"trusted-key": [{"name": name, "key": key.trim()}]});
    if require {
        signing["required"] = true.into();
    }
    remote.request(
        Method::PATCH,
        "data",
        &json!({"overpane-agent:plugins": {"signing": signing}}),
    )?;
    println!("{name} ({signer}) is trusted");
    Ok(())
}

pub(super) fn list(remote: &Remote, as_json: bool) -> Result<()> {
    let reply =
        remote.request(Method::GET, "data/overpane-agent:plugins/installed", &Value::Null)?;
    let installed = reply["overpane-agent:installed"].as_array().map_or(&[][..], Vec::as_slice);
    let mut out = std::io::stdout().lock();
    if as_json {
        return Ok(writeln!(out, "{:#}", json!(installed))?);
    }
    let width = installed.iter().map(|plugin| text(&plugin["name"]).len()).fold(4, usize::max);
    writeln!(
        out,
        "{:width$}  {:10}  {:11}  {:12}  MODULES",
        "NAME", "VERSION", "STATE", "SHA-256"
    )?;
    for plugin in installed {
        let [name, version, state, digest] =
            ["name", "version", "state", "sha256"].map(|member| text(&plugin[member]));
        let modules: Vec<_> = plugin["module"].as_array().into_iter().flatten().map(text).collect();
        writeln!(
            out,
            "{name:width$}  {version:10}  {state:11}  {digest:12.12}  {}",
            modules.join(", ")
        )?;
        for line in plugin["error"].as_str().unwrap_or_default().lines() {
            writeln!(out, "    {line}")?;
        }
    }
    Ok(())
}
