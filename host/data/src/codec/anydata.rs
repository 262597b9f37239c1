//! Carries anydata from one encoding to the other, which without a schema can only be approximate:
//! XML has no numbers and no arrays of one, and JSON no attributes and no order.

use std::borrow::Cow;

use overpane_schema::{Kind, ModuleId, NodeId, Schema};
use serde_json::{Map, Value as Json};

use super::Format;
use super::xml::{Item, Reader, escape, escape_attribute};
use crate::{Anydata, Error};

/// How deep JSON and CBOR may nest inside anydata. A JSON reader takes little more.
pub(super) const MAX_DEPTH: usize = 120;

/// Whether a JSON value, which is well formed, nests too deep.
pub(super) fn is_too_deep(json: &str) -> bool {
    let (mut depth, mut is_quoted, mut bytes) = (0, false, json.bytes());
    while let Some(byte) = bytes.next() {
        match (byte, is_quoted) {
            (b'\\', _) => drop(bytes.next()),
            (b'"', _) => is_quoted = !is_quoted,
            (b'{' | b'[', false) if depth > MAX_DEPTH => return true,
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth -= 1,
            _ => {}
        }
    }
    false
}

pub(super) fn as_json<'c>(schema: &Schema, id: NodeId, content: &'c Anydata) -> Cow<'c, str> {
    if content.format == Format::Json {
        return content.text.as_str().into();
    }
    match json_of(schema, &mut Reader::new(&content.text), Some(schema[id].module)) {
        Ok(json) if json.is_object() || schema[id].kind == Kind::Anyxml => json.to_string().into(),
        _ => "{}".into(),
    }
}

fn json_of(schema: &Schema, reader: &mut Reader, outer: Option<ModuleId>) -> Result<Json, Error> {
    let (mut members, mut text) = (Map::new(), String::new());
    loop {
        match reader.item()? {
            Item::Text(piece) => text.push_str(&piece),
            Item::End if members.is_empty() => return Ok(text.into()),
            Item::End => return Ok(members.into()),
            Item::Start(start) => {
                let (module, local) =
                    (schema.module_in(&reader.namespace(&start)?), start.local_name().into_inner());
                let name = match module.filter(|_| module != outer) {
                    Some(module) => format!("{}:{local}", schema[module].name),
                    None => local.to_owned(),
                };
                let value = json_of(schema, reader, module)?;
                match members.get_mut(&name) {
                    Some(Json::Array(items)) => items.push(value),
                    Some(first) => *first = vec![first.take(), value].into(),
                    None => drop(members.insert(name, value)),
                }
            }
        }
    }
}

pub(super) fn as_xml<'c>(schema: &Schema, content: &'c Anydata) -> Cow<'c, str> {
    if content.format == Format::Xml {
        return content.text.as_str().into();
    }
    let mut xml = String::new();
    match serde_json::from_str(&content.text) {
        Ok(json) if fits_xml(&json) => push_xml(schema, &json, &mut xml),
        _ => xml.push_str(&escape(&content.text)),
    }
    xml.into()
}

/// Whether every member's name can be an element's.
fn fits_xml(json: &Json) -> bool {
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
    };
    let fits_member = |value: &Json| match value {
        Json::Array(items) => items.iter().all(fits_xml),
        other => fits_xml(other),
    };
    match json {
        Json::Array(_) => false,
        Json::Object(members) => members
            .iter()
            .all(|(name, value)| name.splitn(2, ':').all(is_name) && fits_member(value)),
        _ => true,
    }
}

fn push_xml(schema: &Schema, json: &Json, xml: &mut String) {
    let members = match json {
        Json::Object(members) => members,
        Json::String(text) => return xml.push_str(&escape(text)),
        Json::Null => return,
        other => return xml.push_str(&other.to_string()),
    };
    for (name, value) in members {
        let (module, name) = name
            .split_once(':')
            .map_or((None, name.as_str()), |(module, name)| (Some(module), name));
        let namespace = module
            .map(|name| schema.module_named(name).map_or(name, |id| schema[id].namespace.as_str()));
        for item in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            xml.extend(["<", name]);
            if let Some(namespace) = namespace {
                xml.extend([" xmlns=\"", &escape_attribute(namespace), "\""]);
            }
            xml.push('>');
            push_xml(schema, item, xml);
            xml.extend(["</", name, ">"]);
        }
    }
}

impl Anydata {
    /// Its content as XML.
    pub fn to_xml(&self, schema: &Schema) -> String {
        as_xml(schema, self).into_owned()
    }
}
