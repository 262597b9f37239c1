//! Reads YANG's XML. As with JSON, an error in the data is noted and only keys are read after it.

use overpane_schema::{Kind, ModuleId, NodeId};
use quick_xml::events::BytesStart;
use ustr::Ustr;

use super::build::{Builder, annotate};
use super::script::{Directive, is_directive};
use super::xml::{I2RS, Item, NETCONF, Reader};
use super::{Content, Decoder, Format};
use crate::error::quoted;
use crate::{Anydata, Error, Model, Node, Path, Prefixes, Syntax, Tag, Value};

/// The namespaces whose `config` and `data` elements may wrap a whole datastore.
const ENVELOPES: [&str; 4] = [
    "",
    NETCONF,
    "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda",
    "urn:ietf:params:xml:ns:yang:ietf-restconf",
];

pub(super) fn read<'a>(
    mut builder: Builder<'a>,
    reader: &mut Reader,
) -> Result<Builder<'a>, Error> {
    let parent = builder.decoder.parent.id();
    children(&mut builder, reader, parent)?;
    Ok(builder)
}

/// Follows containers and entries down to an action (RFC 7950, 7.15.2).
pub(super) fn action(model: &Model, reader: &mut Reader) -> Result<(Path, Node), Error> {
    let (mut path, mut keys) = (Path::ROOT, Vec::new());
    while let Some(start) = reader.child()? {
        let (parent, name) = (path.id(), start.local_name().into_inner());
        let module = model.module_in(&reader.namespace(&start)?).unwrap_or(model[parent].module);
        let id = model.child(parent, module, name).or_else(|| model.message(parent, module, name));
        let id = id.ok_or_else(|| {
            let error =
                Error::new(Tag::UnknownElement, format!("there is no node {} here", quoted(name)));
            error.with_info("bad-element", name).at(path.display(model))
        })?;
        if model[id].is_key {
            let text = reader.text()?.unwrap_or_default();
            keys.push(Node::leaf(
                id,
                model.parse(id, &text, Syntax::Text, Prefixes::Xml(&resolver(model, reader)))?,
            ));
            continue;
        }
        if let Some(entry) = path.last_mut().filter(|_| model[parent].list.is_some()) {
            let key = Node::inner(parent, std::mem::take(&mut keys)).key(model);
            let message = format!("the keys of {} must come first", model[parent].name);
            entry.key = Some(key.ok_or_else(|| {
                Error::new(Tag::MissingElement, message)
                    .with_info("bad-element", model[parent].name)
            })?);
        }
        path.push(id.into());
        if model[id].kind == Kind::Operation && path.len() > 1 {
            let input = Decoder::new(model, &path.join(model[id].children[0]), Content::Any)
                .decode_element(reader)?;
            return Ok((path, input));
        }
    }
    Err(Error::new(Tag::MissingElement, "it does not lead to an action")
        .with_info("bad-element", "action"))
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
        if let Some(take) =
            builder.decoder.options.filter(|_| builder.depth == 0 && namespace == I2RS)
        {
            take(name, reader.text()?.unwrap_or_default().trim_ascii());
            continue;
        }
        match find(builder, parent, &namespace, name) {
            Some(id) if builder.editing.is_some() => {
                let directive = Directive::read(builder.model, id, reader, &start)?;
                let opened = builder.open(directive);
                element(builder, reader, id, &start)?;
                builder.shut(id, opened);
            }
            Some(id) => element(builder, reader, id, &start)?,
            None => drop(reader.text()?),
        }
    }
    Ok(())
}

fn find(builder: &mut Builder, parent: NodeId, namespace: &str, name: &str) -> Option<NodeId> {
    let model = builder.model;
    let own = model[parent].module;
    // Clients that leave the namespace out inherit that of `<rpc>`.
    let namespace = if namespace == NETCONF { "" } else { namespace };
    if namespace.is_empty() || model[own].namespace == namespace {
        return builder.child(parent, (!namespace.is_empty()).then_some(own), name);
    }
    if let Some(module) = model.module_in(namespace) {
        return builder.child(parent, Some(module), name);
    }
    let message = format!("no module has the namespace {}", quoted(namespace));
    builder.fail_namespace(parent, namespace, name, message);
    None
}

pub(super) fn resolver<'r>(
    model: &'r Model,
    reader: &'r Reader,
) -> impl Fn(&str) -> Option<ModuleId> + 'r {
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
        Kind::Leaf if builder.ignores_value(id) => {
            reader.text()?;
            builder.nodes.push(Node::leaf(id, Value::Empty));
        }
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
        if builder.editing.is_some() && is_directive(&attribute) {
            continue;
        }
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
