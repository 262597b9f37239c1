//! Reads YANG's XML. As with JSON, an error in the data is noted and only keys are read after it.

use overpane_schema::{Kind, ModuleId, NodeId};
use quick_xml::events::BytesStart;
use ustr::Ustr;

use super::build::{Builder, annotate};
use super::xml::{Item, Reader};
use super::{Decoder, Format};
use crate::error::quoted;
use crate::{Anydata, Error, Model, Node, Prefixes, Syntax, Tag, Value};

/// The namespaces whose `config` and `data` elements may wrap a whole datastore.
const ENVELOPES: [&str; 4] = [
    "",
    "urn:ietf:params:xml:ns:netconf:base:1.0",
    "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda",
    "urn:ietf:params:xml:ns:yang:ietf-restconf",
];

pub(super) fn document(decoder: &Decoder, text: &str) -> Result<Node, Error> {
    let mut builder = Builder::new(decoder);
    children(&mut builder, &mut Reader::new(text), decoder.parent.id())?;
    builder.finish(text)
}

fn children(builder: &mut Builder, reader: &mut Reader, parent: NodeId) -> Result<(), Error> {
    while let Some(start) = reader.child()? {
        builder.offset = reader.offset();
        let (namespace, name) = (reader.namespace(&start)?, start.local_name().into_inner());
        if parent == NodeId::ROOT
            && matches!(name, "config" | "data")
            && ENVELOPES.contains(&&*namespace)
        {
            children(builder, reader, parent)?;
            continue;
        }
        match find(builder, parent, &namespace, name) {
            Some(id) => element(builder, reader, id, &start)?,
            None => drop(reader.text()?),
        }
    }
    Ok(())
}

fn find(builder: &mut Builder, parent: NodeId, namespace: &str, name: &str) -> Option<NodeId> {
    let model = builder.model;
    let own = model[parent].module;
    if namespace.is_empty() || model[own].namespace == namespace {
        return builder.child(parent, (!namespace.is_empty()).then_some(own), name);
    }
    match model.module_in(namespace) {
        Some(module) => return builder.child(parent, Some(module), name),
        None if model[parent].marks.mount_point => {
            builder.fail(None, builder.unknown(parent, name))
        }
        None => {
            let error = Error::new(
                Tag::UnknownNamespace,
                format!("no module has the namespace {}", quoted(namespace)),
            );
            builder.fail(
                None,
                error.with_info("bad-element", name).with_info("bad-namespace", namespace),
            );
        }
    }
    None
}

fn resolver<'r>(model: &'r Model, reader: &'r Reader) -> impl Fn(&str) -> Option<ModuleId> + 'r {
    |prefix| model.module_in(&reader.prefix(prefix)?)
}

fn element(
    builder: &mut Builder,
    reader: &mut Reader,
    id: NodeId,
    start: &BytesStart,
) -> Result<(), Error> {
    let model = builder.model;
    let annotations = annotations(builder, reader, id, start)?;
    let first = builder.nodes.len();
    match model[id].kind {
        Kind::Leaf | Kind::LeafList => match reader.text()? {
            Some(text) => {
                builder.leaf(id, &text, Syntax::Text, Prefixes::Xml(&resolver(model, reader)))
            }
            None => builder.fail(Some(id.into()), Error::invalid("it takes a value, not elements")),
        },
        kind @ (Kind::Anydata | Kind::Anyxml) => {
            let text = reader.content()?;
            if kind == Kind::Anydata && has_loose_text(&text)? {
                builder.fail(Some(id.into()), Error::invalid("anydata holds elements, not text"));
            }
            builder.nodes.push(Node::any(id, Anydata { format: Format::Xml, text }));
        }
        _ => {
            builder.depth += 1;
            children(builder, reader, id)?;
            builder.depth -= 1;
            builder.close(id, first, annotations);
            return Ok(());
        }
    }
    if let Some(node) = builder.nodes.get_mut(first) {
        annotate(node, annotations);
    }
    Ok(())
}

fn has_loose_text(content: &str) -> Result<bool, Error> {
    let mut reader = Reader::new(content);
    loop {
        match reader.item()? {
            Item::Start(_) => drop(reader.text()?),
            Item::Text(text) if text.trim_ascii().is_empty() => {}
            Item::Text(_) => return Ok(true),
            Item::End => return Ok(false),
        }
    }
}

fn annotations(
    builder: &mut Builder,
    reader: &Reader,
    id: NodeId,
    start: &BytesStart,
) -> Result<Vec<(Ustr, Value)>, Error> {
    let model = builder.model;
    let mut found = Vec::new();
    if start.attributes_raw().is_empty() {
        return Ok(found);
    }
    for attribute in reader.attributes(start)? {
        let module = model.module_in(&attribute.namespace);
        match builder.annotation(
            module,
            &attribute.name,
            &attribute.value,
            Syntax::Text,
            Prefixes::Xml(&resolver(model, reader)),
        ) {
            Ok(annotation) => found.push(annotation),
            Err(error) => {
                // A container or an entry adds its own step when it closes.
                let closes = model[id].value_type.is_none()
                    && !matches!(model[id].kind, Kind::Anydata | Kind::Anyxml);
                let error = error.with_info("bad-element", model[id].name);
                builder.fail((!closes).then(|| id.into()), error)
            }
        }
    }
    Ok(found)
}
