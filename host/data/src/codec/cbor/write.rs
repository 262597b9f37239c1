//! Writes a document.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use overpane_schema::{NodeId, TypeId, TypeKind};
use ustr::Ustr;

use super::{BITS, DECIMAL, ENUMERATION, IDENTITY, INSTANCE, generic};
use crate::codec::anydata;
use crate::codec::sink::Sink;
use crate::types::Written as Text;
use crate::{Body, Model, Node, Prefixes, Syntax, Value};

pub(super) type Output<'o> = minicbor::Encoder<&'o mut Vec<u8>>;
pub(super) type Written = Result<(), minicbor::encode::Error<Infallible>>;

fn put<T>(
    sink: &mut Sink,
    write: impl FnOnce(&mut Output) -> Result<T, minicbor::encode::Error<Infallible>>,
) -> io::Result<()> {
    write(&mut minicbor::Encoder::new(sink.bytes))
        .map(drop)
        .map_err(|error| io::Error::other(error.to_string()))
}

impl Model {
    /// Writes `nodes` as YANG-CBOR in pieces of bounded size, as the members of `envelope` if there
    /// is one. A lone entry is written as a list of one.
    pub fn encode_cbor(
        &self,
        nodes: &[Node],
        envelope: Option<&str>,
        to: &mut dyn Write,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        let mut sink = Sink::new(&mut buffer, Some(to), false);
        envelope
            .into_iter()
            .try_for_each(|name| put(&mut sink, |out| out.map(1)?.str(name).map(drop)))?;
        members(self, nodes, true, &mut sink)?;
        sink.finish()
    }
}

fn members(model: &Model, nodes: &[Node], top: bool, sink: &mut Sink) -> io::Result<()> {
    put(sink, |out| out.map(nodes.len() as u64).map(drop))?;
    for node in nodes {
        let about = &model[node.id()];
        put(sink, |out| match top || model.changes_module(node.id()) {
            true => out.str(&format!("{}:{}", model[about.module].name, about.name)).map(drop),
            false => out.str(&about.name).map(drop),
        })?;
        if about.list.is_some() && node.entries().is_none() {
            put(sink, |out| out.array(1).map(drop))?;
        }
        value(model, node, sink)?;
    }
    Ok(())
}

fn value(model: &Model, node: &Node, sink: &mut Sink) -> io::Result<()> {
    match node.body() {
        Body::Leaf(value) => put(sink, |out| scalar(model, node.id(), value, out)),
        Body::Inner(children) => members(model, children, false, sink),
        Body::List(entries) => {
            put(sink, |out| out.array(entries.len() as u64).map(drop))?;
            entries
                .iter()
                .try_for_each(|(_, entry)| value(model, entry, sink).and_then(|()| sink.drain()))
        }
        Body::Any(content) => {
            let json = anydata::as_json(model, node.id(), content);
            put(sink, |out| {
                generic::write(&serde_json::from_str(&json).unwrap_or_else(|_| json.into()), out)
            })
        }
    }
}

/// The type, or the member of a union, that a value belongs to.
fn kind_of<'m>(model: &'m Model, id: NodeId, value_type: TypeId, value: &Value) -> &'m TypeKind {
    let kind = &model[model.real(value_type)].kind;
    let TypeKind::Union(members) = kind else { return kind };
    let written = Text {
        text: &value.text(),
        syntax: Syntax::Text,
        prefixes: Prefixes::Json,
        module: model[id].module,
    };
    let member = members
        .iter()
        .find(|&&member| model.parse_as(member, written).is_ok_and(|same| same == *value));
    member.map_or(kind, |&member| kind_of(model, id, member, value))
}

fn scalar(model: &Model, id: NodeId, value: &Value, out: &mut Output) -> Written {
    match *value {
        Value::Empty => return out.null().map(drop),
        Value::Bool(truth) => return out.bool(truth).map(drop),
        Value::Int(number) | Value::Int64(number) => return out.i64(number).map(drop),
        Value::Uint64(number) => return out.u64(number).map(drop),
        Value::Decimal(decimal) => {
            return out
                .tag(DECIMAL)?
                .array(2)?
                .i64(-i64::from(decimal.digits))?
                .i64(decimal.units)
                .map(drop);
        }
        _ => {}
    }
    let text = value.text();
    let Some(value_type) = model[id].value_type else { return out.str(&text).map(drop) };
    let in_union = matches!(model[model.real(value_type)].kind, TypeKind::Union(_));
    match (kind_of(model, id, value_type, value), in_union) {
        (TypeKind::Binary(_), _) => out.bytes(&STANDARD.decode(&*text).unwrap_or_default()),
        (TypeKind::Enum(items), false) => {
            out.i32(items.iter().find(|(name, _)| *name == *text).map_or(0, |(_, value)| *value))
        }
        (TypeKind::Bits(names), false) => return bits(names, &text, out),
        (TypeKind::Enum(_), true) => out.tag(ENUMERATION)?.str(&text),
        (TypeKind::Bits(_), true) => out.tag(BITS)?.str(&text),
        (TypeKind::Identity(_), true) => out.tag(IDENTITY)?.str(&text),
        (TypeKind::Instance { .. }, true) => out.tag(INSTANCE)?.str(&text),
        _ => out.str(&text),
    }
    .map(drop)
}

/// Runs of bytes, with the lengths of the gaps before them (RFC 9254, 6.7).
fn bits(names: &[(Ustr, u32)], set: &str, out: &mut Output) -> Written {
    /// A shorter gap takes less room as zeros.
    const GAP: u32 = 3;
    let mut bytes = BTreeMap::<u32, u8>::new();
    for (_, position) in names.iter().filter(|(name, _)| set.split(' ').any(|word| *name == word)) {
        *bytes.entry(position / 8).or_default() |= 1 << (position % 8);
    }
    let (mut runs, mut next) = (Vec::<(u32, Vec<u8>)>::new(), 0);
    for (at, byte) in bytes {
        let gap = at - std::mem::replace(&mut next, at + 1);
        let (skipped, zeros) = if gap < GAP { (0, gap) } else { (gap, 0) };
        let run = match runs.last_mut().filter(|_| skipped == 0) {
            Some((_, run)) => run,
            None => &mut runs.push_mut((skipped, Vec::new())).1,
        };
        run.extend((0..zeros).map(|_| 0).chain([byte]));
    }
    match &runs[..] {
        [] => out.bytes(&[]).map(drop),
        [(0, run)] => out.bytes(run).map(drop),
        _ => {
            out.array(runs.iter().map(|(skipped, _)| 1 + u64::from(*skipped > 0)).sum())?;
            runs.iter().try_for_each(|(skipped, run)| {
                if *skipped > 0 { out.u32(*skipped)? } else { &mut *out }.bytes(run).map(drop)
            })
        }
    }
}
