//! JSON from the agent, as tables for people.

use std::io::{self, Write};

use serde_json::Value;
use tabwriter::TabWriter;

/// A value on one line, with nothing in it that a terminal would obey.
pub(crate) fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items[..] == [Value::Null] => "(set)".to_owned(),
        Value::Array(items) if is_list(value) => {
            format!("({} {})", items.len(), if items.len() == 1 { "entry" } else { "entries" })
        }
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    };
    text.chars()
        .flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] })
        .collect()
}

fn is_list(value: &Value) -> bool {
    value.get(0).is_some_and(Value::is_object)
}

/// The leaves and the lists under a value, each with its path from there.
fn flatten<'v>(path: &str, value: &'v Value, found: &mut Vec<(String, &'v Value)>) {
    match value.as_object().filter(|members| !members.is_empty()) {
        Some(members) => members
            .iter()
            .for_each(|(name, inner)| flatten(&format!("{path}/{name}"), inner, found)),
        None => found.push((path.to_owned(), value)),
    }
}

pub(crate) fn grid(
    out: &mut impl Write,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> io::Result<()> {
    let mut columns = TabWriter::new(Vec::new());
    rows.into_iter().try_for_each(|row| writeln!(columns, "{}", row.join("\t")))?;
    let text = columns.into_inner().map_err(|error| io::Error::other(error.to_string()))?;
    String::from_utf8_lossy(&text).lines().try_for_each(|line| writeln!(out, "{}", line.trim_end()))
}

/// Some members of each entry. A member may be a path, and gives its last step to the heading.
pub(crate) fn columns(
    out: &mut impl Write,
    entries: &Value,
    members: &[impl AsRef<str>],
) -> io::Result<()> {
    let last = |member: &str| member.rsplit('/').next().unwrap_or_default().to_uppercase();
    let heading = members.iter().map(AsRef::as_ref).map(|member| {
        match members.iter().filter(|other| last(other.as_ref()) == last(member)).count() {
            1 => last(member),
            _ => member.to_uppercase(),
        }
    });
    let row = |entry: &Value| {
        members
            .iter()
            .map(|member| {
                entry.pointer(&format!("/{}", member.as_ref())).map_or("-".to_owned(), cell)
            })
            .collect()
    };
    grid(
        out,
        [heading.map(|name| cell(&name.into())).collect()]
            .into_iter()
            .chain(entries.as_array().into_iter().flatten().map(row)),
    )
}

/// Leaves as rows, and then each list as a table. A list of one entry is shown as that entry.
pub(crate) fn document(out: &mut impl Write, document: &Value) -> io::Result<()> {
    let (mut found, mut at) = (Vec::new(), 0);
    flatten("", document, &mut found);
    while let Some((path, value)) = found.get(at).cloned() {
        match value.as_array().filter(|_| is_list(value)).map(Vec::as_slice) {
            Some([only]) => {
                let mut inner = Vec::new();
                flatten(&path, only, &mut inner);
                found.splice(at..=at, inner);
            }
            _ => at += 1,
        }
    }
    let (lists, leaves): (Vec<_>, Vec<_>) = found
        .into_iter()
        .filter(|(path, _)| !path.is_empty())
        .partition(|(_, value)| is_list(value));
    let name = |path: &str| cell(&path[1..].into());
    grid(out, leaves.iter().map(|(path, value)| vec![name(path), cell(value)]))?;
    for (at, (path, entries)) in lists.iter().enumerate() {
        writeln!(out, "{}{}", if at + leaves.len() > 0 { "\n" } else { "" }, name(path))?;
        let mut members = Vec::new();
        for entry in entries.as_array().into_iter().flatten() {
            let mut inner = Vec::new();
            flatten("", entry, &mut inner);
            inner.retain(|(path, _)| {
                !path.is_empty() && !members.iter().any(|known: &String| *known == path[1..])
            });
            members.extend(inner.into_iter().map(|(path, _)| path[1..].to_owned()));
        }
        columns(out, entries, &members)?;
    }
    Ok(())
}
