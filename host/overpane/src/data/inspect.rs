//! `overpane why`, `diff`, `status` and `console`.

use std::io::Write;

use anyhow::Result;
use hyper::{Method, StatusCode};
use serde_json::{Value, json};

use super::table::{cell, columns, grid};
use super::{Common, Datastore};
use crate::exit::Exit;
use crate::path::Path;
use crate::remote::{Failure, Remote, errors};

#[derive(clap::Args)]
pub(crate) struct Why {
    /// A node, as in a RESTCONF URL
    path: Path,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(clap::Args)]
pub(crate) struct Diff {
    /// A node, as in a RESTCONF URL
    #[arg(default_value = "/")]
    path: Path,
    /// The one datastore
    #[arg(long, value_name = "NAME", default_value = "running")]
    from: Datastore,
    /// The other
    #[arg(long, value_name = "NAME", default_value = "effective")]
    to: Datastore,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(clap::Args)]
pub(crate) struct Console {
    /// How long the link lasts, up to 60
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..=60))]
    minutes: u32,
    #[command(flatten)]
    pub(super) common: Common,
}

fn entries(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn or_empty(output: Value) -> Value {
    if output.is_null() { json!({}) } else { output }
}

/// A path in an RPC's input gets a 400, where one in a URL gets a 404.
fn no_such_node(mut error: anyhow::Error) -> anyhow::Error {
    if let Some(Failure::Refused(status, reply)) = error.downcast_mut()
        && errors(reply).iter().any(|error| error["error-tag"] == "unknown-element")
    {
        *status = StatusCode::NOT_FOUND;
    }
    error
}

fn note_more(output: &Value) {
    output.get("more").inspect(|_| eprintln!("There is more; give a longer path to see it."));
}

pub(super) fn why(remote: &Remote, Why { path, common }: &Why) -> Result<Exit> {
    let output =
        or_empty(remote.call("explain", json!({"path": path.to_url()})).map_err(no_such_node)?);
    common.print(&output, |out| {
        entries(&output["unit"]).iter().try_for_each(|unit| {
            let pane = |name: &str| {
                let owner = unit.get("owner").filter(|_| name == "ephemeral").map(|owner| {
                    format!("owned by {}, priority {}", cell(owner), unit["priority"])
                });
                let verdict =
                    unit.get("rule").filter(|_| name == "effective").map(|rule| {
                        match unit.get("winner") {
                            Some(winner) => format!("{} wins: {}", cell(winner), cell(rule)),
                            None => cell(rule),
                        }
                    });
                vec![
                    format!("  {name}"),
                    unit.get(name).map_or("-".to_owned(), cell),
                    owner.or(verdict).unwrap_or_default(),
                ]
            };
            writeln!(out, "{}", cell(&unit["path"]))?;
            grid(out, ["local", "learned", "ephemeral", "effective"].map(pane))
        })
    })?;
    note_more(&output);
    if entries(&output["unit"]).is_empty() {
        eprintln!("error: no pane has {}", path.to_url());
        return Ok(Exit::NotFound);
    }
    Ok(Exit::Done)
}

pub(super) fn diff(remote: &Remote, Diff { path, from, to, common }: &Diff) -> Result<Exit> {
    let output = or_empty(
        remote
            .call(
                "compare",
                json!({"path": path.to_url(), "from": from.identity(), "to": to.identity()}),
            )
            .map_err(no_such_node)?,
    );
    let lines = entries(&output["difference"]).iter().flat_map(|one| {
        let signs = if one.get("moved").is_some() {
            &[("~", "to")][..]
        } else {
            &[("-", "from"), ("+", "to")]
        };
        signs.iter().filter_map(|(sign, side)| {
            Some(format!("{sign} {} {}", cell(&one["path"]), cell(one.get(side)?)))
        })
    });
    common.print(&output, |out| lines.into_iter().try_for_each(|line| writeln!(out, "{line}")))?;
    note_more(&output);
    Ok(if entries(&output["difference"]).is_empty() { Exit::Done } else { Exit::No })
}

pub(super) fn status(remote: &Remote, common: &Common) -> Result<Exit> {
    let read = |path: &str| {
        let reply =
            remote.request(Method::GET, &format!("data/overpane-agent:{path}"), &Value::Null)?;
        anyhow::Ok(
            reply
                .as_object()
                .and_then(|members| members.values().next())
                .cloned()
                .unwrap_or_default(),
        )
    };
    let mut status = read("status")?;
    anyhow::ensure!(!status.is_null(), "this client may not read /overpane-agent:status");
    let lists = [
        (
            "plugins",
            "plugins/installed",
            &["name", "version", "state", "counters/transactions", "counters/faults"][..],
        ),
        ("clients", "clients/client?content=nonconfig", &["name", "effective-priority", "units"]),
        ("sessions", "sessions/session", &["client", "protocol", "peer", "since"]),
    ];
    for (name, path, _) in lists {
        status[name] = entries(&read(path)?).into();
    }
    let is_healthy = status["healthy"] == true;
    common.print(&status, |out| {
        writeln!(
            out,
            "Overpane {}, up since {:.19}Z, is {}",
            cell(&status["version"]),
            cell(&status["started"]),
            if is_healthy { "healthy" } else { "not healthy" }
        )?;
        entries(&status["trouble"])
            .iter()
            .try_for_each(|trouble| writeln!(out, "  {}", cell(trouble)))?;
        lists.iter().try_for_each(|(name, _, members)| {
            writeln!(out, "\n{name}").and_then(|()| columns(out, &status[name], members))
        })
    })?;
    Ok(if is_healthy { Exit::Done } else { Exit::No })
}

pub(super) fn console(remote: &Remote, Console { minutes, common }: &Console) -> Result<Exit> {
    let output = remote.call("open-console", json!({"lifetime": minutes * 60}))?;
    common.print(&output, |out| {
        writeln!(out, "{}#{}", cell(&output["address"]), cell(&output["token"]))
    })?;
    eprintln!(
        "Open it in a browser on the agent's machine, or forward its port with `ssh -L`. It lasts {minutes} min."
    );
    Ok(Exit::Done)
}
