//! Writes YANG's XML.

use std::borrow::Cow;
use std::io;

use overpane_schema::Schema;

use super::sink::Sink;
use super::xml::{DEFAULTS, escape, escape_attribute};
use super::{DEFAULT_TAG, Encoder, anydata};
use crate::types::requalify::Declared;
use crate::{Body, Node, Value};

pub(super) fn document(
    encoder: &Encoder,
    nodes: &[Node],
    envelope: Option<[&str; 3]>,
    sink: &mut Sink,
) -> io::Result<()> {
    let Some([_, namespace, name]) = envelope else {
        return elements(encoder, nodes, true, sink);
    };
    sink.push(&format!("<{name} xmlns=\"{namespace}\">"));
    sink.depth += 1;
    elements(encoder, nodes, true, sink)?;
    sink.depth -= 1;
    sink.line();
    sink.push(&format!("</{name}>"));
    Ok(())
}

fn elements(encoder: &Encoder, nodes: &[Node], top: bool, sink: &mut Sink) -> io::Result<()> {
    nodes
        .iter()
        .filter(|node| encoder.shows(node))
        .try_for_each(|node| element(encoder, node, top, sink))
}

fn element(encoder: &Encoder, node: &Node, top: bool, sink: &mut Sink) -> io::Result<()> {
    if let Body::List(entries) = node.body() {
        return entries.iter().try_for_each(|(_, entry)| {
            element(encoder, entry, top, sink)?;
            sink.drain()
        });
    }
    let schema = encoder.schema;
    let about = &schema[node.id()];
    sink.line();
    sink.push("<");
    sink.push(&about.name);
    if top || schema.changes_module(node.id()) {
        sink.push(&format!(" xmlns=\"{}\"", escape_attribute(&schema[about.module].namespace)));
    }
    let mut declared = Declared::default();
    for (name, value) in node.annotations() {
        if name == DEFAULT_TAG {
            sink.push(&format!(" xmlns:wd=\"{DEFAULTS}\" wd:default=\"true\""));
            continue;
        }
        let name = qualified(schema, name, &mut declared);
        sink.push(&format!(
            " {name}=\"{}\"",
            escape_attribute(&text(schema, value, &mut declared))
        ));
    }
    let content = match node.body() {
        Body::Leaf(value) => text(schema, value, &mut declared),
        Body::Any(content) => anydata::as_xml(schema, content),
        _ => "".into(),
    };
    if !declared.0.is_empty() {
        sink.push(&declared.attributes(schema));
    }
    if content.is_empty() && node.children().is_empty() {
        sink.push("/>");
        return Ok(());
    }
    sink.push(">");
    match node.body() {
        Body::Leaf(_) => sink.push(&escape(&content)),
        Body::Any(_) => sink.push(&content),
        _ => {
            sink.depth += 1;
            elements(encoder, node.children(), false, sink)?;
            sink.depth -= 1;
            sink.line();
        }
    }
    sink.push("</");
    sink.push(&about.name);
    sink.push(">");
    Ok(())
}

fn text<'v>(schema: &Schema, value: &'v Value, declared: &mut Declared) -> Cow<'v, str> {
    match value {
        Value::Identity(name) => qualified(schema, name, declared).into(),
        Value::Path(path) => declared.qualify(schema, path).into(),
        other => other.text(),
    }
}

/// Turns `module:name` into `prefix:name`.
fn qualified(schema: &Schema, name: &str, declared: &mut Declared) -> String {
    let parts =
        name.split_once(':').and_then(|(module, name)| Some((schema.module_named(module)?, name)));
    match parts {
        Some((module, name)) => format!("{}:{name}", declared.prefix(schema, module)),
        None => name.to_owned(),
    }
}
