//! Writes RFC 7951 JSON.

use std::io::{self, Write};

use overpane_schema::Kind;

use super::sink::Sink;
use super::{Encoder, Format, anydata};
use crate::{Anydata, Body, Node, Value};

pub(super) fn document(
    encoder: &Encoder,
    nodes: &[Node],
    envelope: Option<[&str; 3]>,
    sink: &mut Sink,
) -> io::Result<()> {
    let mut outer = Group::open(sink, "{", "}");
    let mut inner = envelope.map(|[module, _, name]| {
        outer.name(encoder, sink, &[module, ":", name]);
        Group::open(sink, "{", "}")
    });
    members(encoder, nodes, true, inner.as_mut().unwrap_or(&mut outer), sink)?;
    inner.into_iter().chain([outer]).for_each(|group| group.close(sink));
    Ok(())
}

/// An object or an array that is being written.
struct Group {
    end: &'static str,
    empty: bool,
}

impl Group {
    fn open(sink: &mut Sink, start: &str, end: &'static str) -> Self {
        sink.push(start);
        sink.depth += 1;
        Self { end, empty: true }
    }

    fn item(&mut self, sink: &mut Sink) {
        if !std::mem::take(&mut self.empty) {
            sink.push(",");
        }
        sink.line();
    }

    fn name(&mut self, encoder: &Encoder, sink: &mut Sink, parts: &[&str]) {
        self.item(sink);
        sink.push("\"");
        parts.iter().for_each(|part| sink.push(part));
        sink.push(if encoder.pretty { "\": " } else { "\":" });
    }

    fn close(self, sink: &mut Sink) {
        sink.depth -= 1;
        if !self.empty {
            sink.line();
        }
        sink.push(self.end);
    }
}

fn members(
    encoder: &Encoder,
    nodes: &[Node],
    top: bool,
    object: &mut Group,
    sink: &mut Sink,
) -> io::Result<()> {
    let schema = encoder.schema;
    for node in nodes.iter().filter(|node| encoder.shows(node)) {
        let about = &schema[node.id()];
        let mut name = |at: &str, sink: &mut Sink| match top || schema.changes_module(node.id()) {
            true => object.name(encoder, sink, &[at, &schema[about.module].name, ":", &about.name]),
            false => object.name(encoder, sink, &[at, &about.name]),
        };
        name("", sink);
        if about.list.is_none() {
            value(encoder, node, sink)?;
            if !node.annotations().is_empty() && !holds_its_metadata(encoder, node) {
                name("@", sink);
                metadata(encoder, node, sink);
            }
            continue;
        }
        let entries = || {
            let all = node
                .entries()
                .into_iter()
                .flat_map(|entries| entries.iter().map(|(_, entry)| entry));
            all.chain(node.entries().is_none().then_some(node))
        };
        array(entries(), sink, |entry, sink| value(encoder, entry, sink))?;
        if about.kind == Kind::LeafList && entries().any(|entry| !entry.annotations().is_empty()) {
            name("@", sink);
            array(entries(), sink, |entry, sink| {
                metadata(encoder, entry, sink);
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// Objects hold their own metadata, and other values have it beside them (RFC 7952, 5.2).
fn holds_its_metadata(encoder: &Encoder, node: &Node) -> bool {
    matches!(node.body(), Body::Inner(_))
        || encoder.schema[node.id()].kind == Kind::Anydata && !encoder.stored
}

fn array<'n>(
    entries: impl Iterator<Item = &'n Node>,
    sink: &mut Sink,
    write: impl Fn(&Node, &mut Sink) -> io::Result<()>,
) -> io::Result<()> {
    let mut array = Group::open(sink, "[", "]");
    for entry in entries {
        array.item(sink);
        write(entry, sink)?;
        sink.drain()?;
    }
    array.close(sink);
    Ok(())
}

pub(super) fn value(encoder: &Encoder, node: &Node, sink: &mut Sink) -> io::Result<()> {
    match node.body() {
        Body::Leaf(value) => scalar(value, sink.bytes),
        Body::Inner(children) => {
            let mut object = Group::open(sink, "{", "}");
            if !node.annotations().is_empty() {
                object.name(encoder, sink, &["@"]);
                metadata(encoder, node, sink);
            }
            members(encoder, children, false, &mut object, sink)?;
            object.close(sink);
        }
        Body::List(entries) => {
            array(entries.iter().map(|(_, entry)| entry), sink, |entry, sink| {
                value(encoder, entry, sink)
            })?
        }
        Body::Any(Anydata { format, text }) if encoder.stored => {
            serde_json::to_writer(&mut *sink.bytes, &(*format == Format::Xml, text))?
        }
        Body::Any(content) => {
            let json = anydata::as_json(encoder.schema, node.id(), content);
            match json.strip_prefix('{') {
                Some(rest)
                    if !node.annotations().is_empty() && holds_its_metadata(encoder, node) =>
                {
                    sink.push("{\"@\":");
                    metadata(encoder, node, sink);
                    sink.push(if rest.trim_ascii() == "}" { "" } else { "," });
                    sink.push(rest);
                }
                _ => sink.push(&json),
            }
        }
    }
    Ok(())
}

fn metadata(encoder: &Encoder, node: &Node, sink: &mut Sink) {
    if node.annotations().is_empty() {
        return sink.push("null");
    }
    let mut object = Group::open(sink, "{", "}");
    for (name, value) in node.annotations() {
        object.name(encoder, sink, &[name]);
        scalar(value, sink.bytes);
    }
    object.close(sink);
}

fn scalar(value: &Value, to: &mut Vec<u8>) {
    let mut digits = itoa::Buffer::new();
    match value {
        Value::Empty => to.extend_from_slice(b"[null]"),
        Value::Bool(truth) => to.extend_from_slice(if *truth { b"true" } else { b"false" }),
        Value::Int(number) => to.extend_from_slice(digits.format(*number).as_bytes()),
        Value::Uint64(number) => push_string(digits.format(*number), to),
        Value::Ipv4(address, length) => {
            for (before, octet) in
                b"\"...".iter().zip(address.octets()).chain(length.map(|length| (&b'/', length)))
            {
                to.push(*before);
                to.extend_from_slice(digits.format(octet).as_bytes());
            }
            to.push(b'"');
        }
        other => push_string(&other.text(), to),
    }
}

/// Appends `text` as a JSON string.
pub fn push_string(text: &str, to: &mut impl Write) {
    // Only a writer can fail here, and callers give one in memory.
    let _ = serde_json::to_writer(to, text);
}

impl Value {
    /// Appends the value as RFC 7951 JSON.
    pub fn push_json(&self, to: &mut Vec<u8>) {
        scalar(self, to);
    }
}
