//! One record, as the members of the notification `trace-record`.

use overpane_agent::{Trace, Trail};
use overpane_data::{Action, Error, Model, Path, Prefixes, Tag, diff, filter, patch};
use serde::Serialize;

use crate::data::{Excerpt, MAX_PATHS, is_secret, narrowed};

const MAX_TEXT: usize = 1024;

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Record<'r> {
    event_id: String,
    starting_timestamp: String,
    ending_timestamp: String,
    request_state: &'r str,
    client_identity: String,
    client_priority: u32,
    secondary_identity: &'r str,
    client_address: String,
    protocol: &'r str,
    #[serde(skip_serializing_if = "Option::is_none")]
    session_id: Option<u32>,
    requested_operation: &'r str,
    applied_operation: &'r str,
    #[serde(skip_serializing_if = "Option::is_none")]
    datastore: Option<&'r str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    path: Vec<String>,
    operation_data_present: bool,
    requested_operation_data: String,
    applied_operation_data: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    transaction_id: Option<String>,
    result_code: &'r str,
    #[serde(skip_serializing_if = "Option::is_none")]
    result_detail: Option<String>,
    timeout_occurred: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    records_lost: Option<String>,
}

/// Text with nothing that a terminal, a line reader or XML would act on.
fn tame(text: &str, limit: usize) -> String {
    let is_wild = |c: char| {
        c.is_control()
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    let text = &text[..text.floor_char_boundary(limit)];
    match text.contains(is_wild) {
        true => text
            .chars()
            .map(|c| if is_wild(c) { c.escape_default().to_string() } else { c.into() })
            .collect(),
        false => text.to_owned(),
    }
}

pub(crate) fn is_plain_read(trace: &Trace) -> bool {
    let is_read = ["GET", "HEAD", "OPTIONS", "get", "get-config", "get-data", "get-schema"]
        .contains(&trace.operation.as_str());
    is_read
        && trace.error.is_none()
        && trace.client.is_some_and(|(client, _)| !client.is_anonymous())
}

pub(crate) fn line(trace: &Trace, event_id: String, lost: u64, max_data: usize) -> String {
    let (trail, priority) = (&trace.trail, trace.client.map_or(0, |(_, priority)| priority.0));
    let (mut requested, applied, mut paths) =
        trail.model.as_ref().map(|model| contents(model, trail, max_data)).unwrap_or_default();
    if trace.operation == Trace::LOGIN && trace.client.is_some() {
        requested = format!("priority {priority}");
    }
    paths.extend(
        trace
            .error
            .iter()
            .filter_map(|error| error.path.clone())
            .filter(|path| !paths.contains(path))
            .collect::<Vec<_>>(),
    );
    let (operation, secondary) = (
        tame(&trace.operation, 80),
        tame(trace.secondary.as_deref().unwrap_or_default(), MAX_TEXT),
    );
    let record = Record {
        event_id,
        starting_timestamp: format!("{:.6}", trail.started),
        ending_timestamp: format!("{:.6}", trace.ended),
        request_state: "COMPLETED",
        client_identity: tame(trace.client.map_or("", |(client, _)| client.name()), MAX_TEXT),
        client_priority: priority,
        secondary_identity: &secondary,
        client_address: trace.peer.map(|peer| peer.to_string()).unwrap_or_default(),
        protocol: trace.protocol,
        session_id: trace.session.map(|id| id.0),
        requested_operation: &operation,
        applied_operation: if trace.error.is_none() || !applied.is_empty() {
            &operation
        } else {
            ""
        },
        datastore: trail.datastore.map(|datastore| datastore.name()),
        path: paths.iter().map(|path| tame(path, MAX_TEXT)).collect(),
        operation_data_present: !requested.is_empty(),
        requested_operation_data: tame(&requested, usize::MAX),
        applied_operation_data: tame(&applied, usize::MAX),
        transaction_id: trail.write_id.map(|id| id.to_string()),
        result_code: trace.error.as_ref().map_or("ok", |error| error.tag.name()),
        result_detail: trace
            .error
            .as_ref()
            .map(|error| tame(&detail(trail.model.as_deref(), error), MAX_TEXT)),
        timeout_occurred: trace
            .error
            .as_ref()
            .and_then(|error| error.app_tag.as_deref())
            .is_some_and(|tag| matches!(tag, "timeout" | "plugin-timed-out")),
        records_lost: (lost > 0).then(|| lost.to_string()),
    };
    serde_json::to_string(&record).unwrap_or_default()
}

/// A message may quote the value at fault, or text that could not be read.
fn detail(model: Option<&Model>, error: &Error) -> String {
    let place = model
        .zip(error.path.as_ref())
        .map(|(model, path)| (model, model.parse_path(path, Prefixes::Json)));
    let may_quote = match place {
        Some((model, Ok(path))) => is_secret(model, path.id()),
        _ => error.line.is_some() || error.tag == Tag::MalformedMessage,
    };
    let message = if may_quote && error.tag != Tag::AccessDenied { "***" } else { &error.message };
    error.app_tag.as_ref().map_or_else(|| message.to_owned(), |tag| format!("{tag}: {message}"))
}

/// The requested data, the applied data and the paths.
fn contents(model: &Model, trail: &Trail, limit: usize) -> (String, String, Vec<String>) {
    let (mut requested, mut applied, mut paths) =
        (Excerpt::new(model, limit), Excerpt::new(model, limit), trail.paths.clone());
    for edit in &trail.edits {
        let name = match edit.action {
            Action::Create(_) => "create",
            Action::Merge(_) => "merge",
            Action::Replace(_) => "replace",
            Action::Delete => "delete",
            Action::Remove => "remove",
            Action::Move => "move",
        };
        requested.add(name, Some(&edit.path), edit.action.node());
    }
    let has_more = trail.edit_count > trail.edits.len();
    if !has_more && !trail.edits.is_empty() {
        let written = trail.edits.iter().map(|edit| {
            (
                edit.path.clone(),
                edit.action.node().filter(|_| !matches!(edit.action, Action::Replace(_))),
            )
        });
        paths = narrowed(model, written.collect());
    }
    trail
        .input
        .iter()
        .filter(|input| !input.children().is_empty())
        .for_each(|input| requested.add("input", None, Some(input)));
    trail.output.iter().for_each(|output| applied.add("output", None, Some(output)));
    let mut is_whole = true;
    if let Some([before, after]) = &trail.change {
        let edits;
        (edits, is_whole) = patch::between(model, before, after, MAX_PATHS);
        edits
            .iter()
            .for_each(|edit| applied.add(edit.operation, Some(&edit.target), edit.value.as_ref()));
        match (trail.edits.is_empty(), is_whole) {
            (false, _) => {}
            (_, true) => paths.extend(narrowed(
                model,
                edits.iter().map(|edit| (edit.target.clone(), edit.value.as_ref())).collect(),
            )),
            _ => paths
                .extend(diff::children(Some(before), Some(after)).map(|top| Path::from(top.id))),
        }
    }
    let paths =
        filter::outermost(paths).iter().map(|path| path.display(model).to_string()).collect();
    (requested.finish(has_more), applied.finish(!is_whole), paths)
}
