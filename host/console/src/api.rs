//! What the page asks for. It ships with the page, and is no interface for others.

use hyper::StatusCode;
use hyper::http::request::Parts;
use overpane_agent::{Agent, Client, Datastore, Reading, Snapshot};
use overpane_data::codec::{Encoder, Format};
use overpane_data::filter::Filter;
use overpane_data::{Error, Path, url};
use serde_json::{Value, json};

use crate::http::{Response, TEXT, reply};
use crate::tokens::Tokens;

const PAGE: usize = 50;
const OVERVIEW: [&str; 3] = [
    "overpane-agent:status",
    "overpane-agent:plugins/installed",
    "overpane-agent:sessions/session",
];

pub(crate) fn answer(agent: &Agent, tokens: &Tokens, request: &Parts) -> Response {
    let snapshot = agent.snapshot();
    let token = request
        .headers
        .get("authorization")
        .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
    let Some(caller) = token.and_then(|token| tokens.holder(&snapshot, token)) else {
        return reply(
            StatusCode::UNAUTHORIZED,
            TEXT,
            "The token is missing or has expired. Get a new link with: overpane console",
        );
    };
    let get = snapshot.model().find("/ietf-netconf:get").map(Path::from).unwrap_or_default();
    if let Err(error) = agent.authorize(&snapshot, caller.client, &get) {
        return reply(StatusCode::FORBIDDEN, TEXT, error.message.clone());
    }
    let parameter = |name: &str| {
        let mut pairs = request
            .uri
            .query()
            .unwrap_or_default()
            .split('&')
            .filter_map(|pair| pair.split_once('='));
        pairs
            .find(|(given, _)| *given == name)
            .and_then(|(_, value)| url::decode(value).ok())
            .unwrap_or_default()
    };
    let answer = match request.uri.path() {
        "/api/tree" => tree(&snapshot, caller.client, &parameter("path"), &parameter("after")),
        "/api/overview" => {
            overview(agent, &snapshot, caller.client, parameter("cursor").parse().unwrap_or(0))
        }
        _ => return reply(StatusCode::NOT_FOUND, TEXT, "There is no such page."),
    };
    match answer {
        Ok(json) => reply(StatusCode::OK, "application/json", json.to_string()),
        Err(error) => reply(StatusCode::BAD_REQUEST, TEXT, error.message.clone()),
    }
}

/// One page of a node's children, or the node itself if it has none. `after` is an entry's path.
fn tree(snapshot: &Snapshot, client: Client, path: &str, after: &str) -> Result<Value, Error> {
    let model = snapshot.model();
    let after = model.offset(&Path::ROOT, after)?.pop().and_then(|step| step.key);
    let panes = snapshot.panes(client, model.offset(&Path::ROOT, path)?);
    let mut children = panes.children(after.as_ref(), PAGE + 1);
    let more =
        children.len() > PAGE && children[0].path().last().is_some_and(|step| step.key.is_some());
    children.pop_if(|_| more);
    let mut rows: Vec<_> = children
        .iter()
        .map(|child| {
            let mut row = child.to_json();
            row["opens"] = (!child.children(None, 1).is_empty()).into();
            row
        })
        .collect();
    rows.extend(
        Some(panes.to_json()).filter(|row| children.is_empty() && row.get("effective").is_some()),
    );
    Ok(json!({"rows": rows, "more": more}))
}

fn overview(
    agent: &Agent,
    snapshot: &Snapshot,
    client: Client,
    mut cursor: u64,
) -> Result<Value, Error> {
    let model = snapshot.model();
    let [status, plugins, sessions] = OVERVIEW.map(|url| {
        let (path, mut json) = (model.offset(&Path::ROOT, url)?, Vec::new());
        let tree = agent.read(
            snapshot,
            client,
            &Reading::new(Datastore::Operational, Filter::At(path.clone())),
        )?;
        tree.get(&path)
            .inspect(|node| Encoder::new(model, Format::Json).push_value(node, &mut json));
        Ok::<Value, Error>(serde_json::from_slice(&json).unwrap_or_default())
    });
    let mut events = agent.timeline(client, &mut cursor, PAGE);
    for event in &mut events {
        let paths = event["members"].get_mut("path").and_then(Value::as_array_mut);
        event["omitted"] =
            paths.map_or(0, |paths| paths.drain(paths.len().min(3)..).count()).into();
    }
    Ok(
        json!({"client": client.name(), "status": status?, "plugins": plugins?, "sessions": sessions?, "events": events, "cursor": cursor}),
    )
}
