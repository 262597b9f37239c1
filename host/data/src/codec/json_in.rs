//! Reads RFC 7951 JSON, and RFC 7952 metadata in it.
//!
//! Only broken JSON is an error to serde. An error in the data is noted in the builder and the
//! reading goes on, skipping all but keys, because an entry's keys may come after the fault.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use overpane_schema::{Kind, NodeId};
use serde::Deserialize;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value as Json;
use serde_json::value::RawValue;
use ustr::Ustr;

use super::anydata::{MAX_DEPTH, is_too_deep};
use super::build::{Builder, annotate};
use super::script::Directive;
use super::{Decoder, Format};
use crate::{Anydata, Error, Node, Prefixes, Syntax, Tag, Value};

pub(super) fn document(decoder: &Decoder, text: &str) -> Result<Node, Error> {
    read(Builder::new(decoder), text, decoder.parent.id(), Shape::Document)?.finish(text)
}

pub(super) fn value(decoder: &Decoder, id: NodeId, text: &str) -> Result<Node, Error> {
    let node = read(Builder::new(decoder), text, id, Shape::One)?.result(text)?.pop();
    node.ok_or_else(|| Error::invalid("the value is missing"))
}

pub(super) fn read<'a>(
    mut builder: Builder<'a>,
    text: &str,
    id: NodeId,
    shape: Shape,
) -> Result<Builder<'a>, Error> {
    let mut json = serde_json::Deserializer::from_str(text);
    let reader = Reader { builder: &mut builder, text, id, shape };
    match reader.deserialize(&mut json).and_then(|()| json.end()) {
        Ok(()) => Ok(builder),
        Err(error) => {
            let cause = error.to_string();
            let cause = cause.split(" at line ").next().unwrap_or_default();
            let message =
                format!("the JSON is not well formed: {cause}, at column {}", error.column());
            Err(Error::new(Tag::MalformedMessage, message).on_line(error.line()))
        }
    }
}

/// What the next JSON value stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    /// The children of the node.
    Document,
    /// All the entries of a list or a leaf-list.
    Entries,
    /// One instance.
    One,
}

struct Reader<'r, 'a> {
    builder: &'r mut Builder<'a>,
    text: &'r str,
    id: NodeId,
    shape: Shape,
}

/// Borrows a member's name from the input unless it has escapes.
#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> DeserializeSeed<'de> for Reader<'_, '_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(mut self, json: D) -> Result<(), D::Error> {
        if matches!(self.kind(), Kind::Anydata | Kind::Anyxml) {
            self.anydata(<&RawValue>::deserialize(json)?.get());
            return Ok(());
        }
        json.deserialize_any(self)
    }
}

impl<'a> Reader<'_, 'a> {
    fn kind(&self) -> Kind {
        self.builder.model[self.id].kind
    }

    fn nested(&mut self, id: NodeId, shape: Shape) -> Reader<'_, 'a> {
        Reader { builder: self.builder, text: self.text, id, shape }
    }

    fn takes_value(&self) -> bool {
        self.shape == Shape::One && matches!(self.kind(), Kind::Leaf | Kind::LeafList)
    }

    fn wrong_shape(&mut self) {
        let expected = match self.shape {
            Shape::Entries => "an array of its entries",
            _ if self.takes_value() => "a single value",
            _ => "an object",
        };
        let (place, error) = match self.shape {
            Shape::Document => {
                (None, Error::new(Tag::MalformedMessage, "the document must be a JSON object"))
            }
            _ => (
                Some(self.id.into()),
                Error::invalid(format!("in JSON it is written as {expected}")),
            ),
        };
        self.builder.fail(place, error);
    }

    fn scalar<E>(mut self, text: &str, syntax: Syntax) -> Result<(), E> {
        match self.takes_value() {
            true if self.builder.editing.is_some() => {
                let opened = self.builder.open(Directive::default());
                self.builder.leaf(self.id, text, syntax, Prefixes::Json);
                self.builder.shut(self.id, opened);
            }
            true => self.builder.leaf(self.id, text, syntax, Prefixes::Json),
            false => self.wrong_shape(),
        }
        Ok(())
    }

    fn anydata(&mut self, raw: &str) {
        if is_too_deep(raw) {
            return self.builder.fail(
                Some(self.id.into()),
                Error::new(Tag::TooBig, format!("anydata nests deeper than {MAX_DEPTH}")),
            );
        }
        let content = match self.builder.is_stored() {
            true => serde_json::from_str::<(bool, String)>(raw).ok().map(|(xml, text)| Anydata {
                format: if xml { Format::Xml } else { Format::Json },
                text,
            }),
            false if self.kind() == Kind::Anydata && !raw.starts_with('{') => None,
            false => Some(Anydata { format: Format::Json, text: raw.to_owned() }),
        };
        match content {
            Some(mut content) => {
                let annotations = self.take_metadata(&mut content.text);
                annotate(self.builder.nodes.push_mut(Node::any(self.id, content)), annotations);
            }
            None => self.wrong_shape(),
        }
    }

    /// Anydata has its metadata inside its object, as a container does (RFC 7952, 5.2.2).
    fn take_metadata(&mut self, object: &mut String) -> Vec<(Ustr, Value)> {
        if self.kind() == Kind::Anydata
            && !self.builder.is_stored()
            && object.contains("\"@\"")
            && let Ok(mut members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(object)
            && let Some(metadata) = members.remove("@")
            && let Ok(rest) = serde_json::to_string(&members)
        {
            let metadata = serde_json::from_str(metadata.get()).unwrap_or_default();
            *object = rest;
            return self.annotations(&metadata, Some(self.id));
        }
        Vec::new()
    }

    /// Reads the members of an object, and returns the annotations of the object itself.
    fn members<'de, A: MapAccess<'de>>(
        &mut self,
        mut map: A,
    ) -> Result<Vec<(Ustr, Value)>, A::Error> {
        let start = self.builder.nodes.len();
        let (mut own, mut of_children) = (Vec::new(), Vec::new());
        while let Some(Name(name)) = map.next_key()? {
            if let Cow::Borrowed(name) = name {
                self.builder.offset =
                    name.as_ptr().addr().saturating_sub(self.text.as_ptr().addr());
            }
            if let Some(target) = name.strip_prefix('@') {
                let metadata: Json = map.next_value()?;
                match target {
                    "" => own = self.annotations(&metadata, None),
                    _ => of_children
                        .extend(self.builder.member(self.id, target).map(|id| (id, metadata))),
                }
            } else if self.id == NodeId::ROOT && name == "ietf-restconf:data" {
                map.next_value_seed(self.nested(NodeId::ROOT, Shape::Document))?;
            } else if let Some(id) = self.builder.member(self.id, &name) {
                let is_list = self.builder.model[id].list.is_some();
                map.next_value_seed(
                    self.nested(id, if is_list { Shape::Entries } else { Shape::One }),
                )?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        for (id, metadata) in of_children {
            self.annotate_child(start, id, metadata);
        }
        Ok(own)
    }

    fn annotate_child(&mut self, start: usize, id: NodeId, metadata: Json) {
        let each = match metadata {
            Json::Array(each) if self.builder.model[id].kind == Kind::LeafList => each,
            one => vec![one],
        };
        let mut from = start;
        for metadata in each {
            let Some(offset) = self.builder.nodes[from..].iter().position(|node| node.id() == id)
            else {
                return self.builder.fail(
                    Some(id.into()),
                    Error::new(Tag::MissingElement, "it has metadata and no value"),
                );
            };
            from += offset + 1;
            if !metadata.is_null() {
                let annotations = self.annotations(&metadata, Some(id));
                annotate(&mut self.builder.nodes[from - 1], annotations);
            }
        }
    }

    /// `child` is the node that they belong to, if it is not the one that is open.
    fn annotations(&mut self, metadata: &Json, child: Option<NodeId>) -> Vec<(Ustr, Value)> {
        let builder = &*self.builder;
        let read = |(name, value): (&String, &Json)| {
            let (module, name) = name.split_once(':').unwrap_or(("", name));
            let (text, syntax) = match value {
                Json::String(text) => (text.clone(), Syntax::JsonString),
                Json::Number(number) => (number.to_string(), Syntax::JsonNumber),
                Json::Bool(truth) => (truth.to_string(), Syntax::JsonBool),
                Json::Array(items) if items[..] == [Json::Null] => {
                    (String::new(), Syntax::JsonEmpty)
                }
                _ => {
                    return Err(Error::new(
                        Tag::BadAttribute,
                        format!("the annotation {name} takes a single value"),
                    ));
                }
            };
            builder.annotation(
                builder.model.module_named(module),
                name,
                &text,
                syntax,
                Prefixes::Json,
            )
        };
        let all = metadata
            .as_object()
            .ok_or_else(|| Error::new(Tag::BadAttribute, "metadata is written as an object"));
        all.and_then(|all| all.iter().map(read).collect()).unwrap_or_else(|error| {
            self.builder.fail(child.map(Into::into), error);
            Vec::new()
        })
    }
}

impl<'de> Visitor<'de> for Reader<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.scalar(text, Syntax::JsonString)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<(), E> {
        self.scalar(if truth { "true" } else { "false" }, Syntax::JsonBool)
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.scalar(itoa::Buffer::new().format(number), Syntax::JsonNumber)
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.scalar(itoa::Buffer::new().format(number), Syntax::JsonNumber)
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        // serde reads `-0`, which is a valid integer, as a float.
        if number == 0.0 && number.is_sign_negative() {
            return self.scalar("0", Syntax::JsonNumber);
        }
        self.scalar(&format!("{number:?}"), Syntax::JsonNumber)
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        let error =
            Error::invalid("null is not a value; a leaf of type empty is written as [null]");
        self.builder.fail((self.shape != Shape::Document).then(|| self.id.into()), error);
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        if self.shape == Shape::Entries {
            while self.builder.failure.is_none() {
                if items.next_element_seed(self.nested(self.id, Shape::One))?.is_none() {
                    return Ok(());
                }
            }
        } else {
            let (mut count, mut null) = (0, false);
            while let Some(item) = items.next_element::<Option<IgnoredAny>>()? {
                (count, null) = (count + 1, item.is_none());
            }
            if count == 1 && null {
                return self.scalar("", Syntax::JsonEmpty);
            }
            self.wrong_shape();
            return Ok(());
        }
        IgnoredAny.visit_seq(items).map(drop)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, map: A) -> Result<(), A::Error> {
        // Older clients send the one entry that a URL names without the array around it.
        let lone_entry = self.kind() == Kind::List && self.builder.depth == 0;
        if self.takes_value() || self.shape == Shape::Entries && !lone_entry {
            self.wrong_shape();
            return IgnoredAny.visit_map(map).map(drop);
        }
        if self.shape == Shape::Document {
            return self.members(map).map(drop);
        }
        let (start, opened) = (self.builder.nodes.len(), self.builder.open(Directive::default()));
        self.builder.depth += 1;
        let annotations = self.members(map)?;
        self.builder.depth -= 1;
        self.builder.close(self.id, start, annotations);
        self.builder.shut(self.id, opened);
        Ok(())
    }
}
