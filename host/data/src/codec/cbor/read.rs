//! Reads a document. As with JSON, an error in the data is noted and only keys are read after it.

use minicbor::data::Type;
use overpane_schema::{Kind, NodeId};

use super::scalar::Item;
use super::{Broken, Input, each, generic, text};
use crate::codec::Format;
use crate::codec::build::Builder;
use crate::codec::script::Directive;
use crate::{Anydata, Error, Node, Prefixes, Tag};

pub(in crate::codec) fn document<'a>(
    mut builder: Builder<'a>,
    bytes: &[u8],
) -> Result<Builder<'a>, Error> {
    let (mut input, parent) = (Input::new(bytes), builder.decoder.parent.id());
    let read = members(&mut builder, &mut input, parent).and_then(|()| {
        match input.position() == bytes.len() {
            true => Ok(()),
            false => Err(Broken::message("more follows the document")),
        }
    });
    let malformed =
        |error| format!("the CBOR cannot be read at byte {}: {error}", input.position());
    read.map(|()| builder).map_err(|error| Error::new(Tag::MalformedMessage, malformed(error)))
}

fn members(builder: &mut Builder, input: &mut Input, parent: NodeId) -> Result<(), Broken> {
    let length = input.map()?;
    each(input, length, |input| {
        let name = text(input)
            .map_err(|error| error.with_message("a key must be a name; SIDs are not supported"))?;
        if parent == NodeId::ROOT
            && name == "ietf-restconf:data"
            && builder.depth == 0
            && input.position() < 32
        {
            return members(builder, input, parent);
        }
        match builder.member(parent, &name) {
            Some(id) if builder.model[id].list.is_none() => instance(builder, input, id),
            Some(id) if matches!(input.datatype()?, Type::Array | Type::ArrayIndef) => {
                let length = input.array()?;
                each(input, length, |input| {
                    if builder.failure.is_some() {
                        input.skip()
                    } else {
                        instance(builder, input, id)
                    }
                })
            }
            Some(id) => misfit(builder, input, id, "an array of its entries"),
            None => input.skip(),
        }
    })
}

fn misfit(builder: &mut Builder, input: &mut Input, id: NodeId, form: &str) -> Result<(), Broken> {
    builder.fail(Some(id.into()), Error::invalid(format!("in CBOR it is written as {form}")));
    input.skip()
}

fn instance(builder: &mut Builder, input: &mut Input, id: NodeId) -> Result<(), Broken> {
    let (model, start) = (builder.model, input.position());
    let is_map = matches!(input.datatype()?, Type::Map | Type::MapIndef);
    let opened = builder.open(Directive::default());
    match (model[id].value_type, model[id].kind) {
        (Some(value_type), _) => {
            match Item::read(input).as_ref().and_then(|item| item.as_json(model, value_type, false))
            {
                Some((text, syntax)) => builder.leaf(id, &text, syntax, Prefixes::Json),
                None => {
                    input.set_position(start);
                    misfit(
                        builder,
                        input,
                        id,
                        "one of its type's values, in the form of RFC 9254, section 6",
                    )?;
                }
            }
        }
        (_, kind) if kind != Kind::Anyxml && !is_map => misfit(builder, input, id, "a map")?,
        (_, Kind::Anydata | Kind::Anyxml) => {
            let text = generic::read(input, 0)?.to_string();
            builder.nodes.push(Node::any(id, Anydata { format: Format::Json, text }));
        }
        _ => {
            let first = builder.nodes.len();
            builder.depth += 1;
            members(builder, input, id)?;
            builder.depth -= 1;
            builder.close(id, first, Vec::new());
        }
    }
    builder.shut(id, opened);
    Ok(())
}
