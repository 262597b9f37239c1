//! What a unit of ownership is, and how nodes of the ephemeral pane come to be held.

use std::sync::Arc;

use overpane_data::{Body, Holder, Meta, Node, Retained};
use overpane_schema::{Kind, NodeId, Schema};

use crate::clients::Clients;
use crate::{Client, Priority};

/// Whether a leaf only says which node it is in, or whose. It belongs to nobody.
pub(crate) fn is_label(schema: &Schema, id: NodeId) -> bool {
    schema[id].is_key || schema[id].marks.cname
}

/// Whether a node is owned as a whole. Other nodes are at most owned for existing.
pub(crate) fn is_whole_unit(schema: &Schema, node: &Node) -> bool {
    match node.body() {
        Body::Leaf(_) => !is_label(schema, node.id()),
        Body::Any(_) => true,
        Body::Inner(_) => schema[node.id()].marks.atomic,
        Body::List(_) => false,
    }
}

/// Whether a node is there only to lead to others, and leads to none.
pub(crate) fn is_empty_skeleton(schema: &Schema, node: &Node) -> bool {
    matches!(node.body(), Body::Inner(children) if children.iter().all(|child| is_label(schema, child.id())))
        && node.holders().is_empty()
}

/// The first thing that `probe` finds in a node that is held, at or under this one.
pub(crate) fn find_held<T>(node: &Node, probe: &mut dyn FnMut(&Node) -> Option<T>) -> Option<T> {
    let entries =
        node.entries().into_iter().flat_map(|entries| entries.iter().map(|(_, entry)| entry));
    let own = if node.holders().is_empty() { None } else { probe(node) };
    own.or_else(|| node.children().iter().chain(entries).find_map(|part| find_held(part, probe)))
}

pub(crate) fn holders(node: &Node) -> impl Iterator<Item = Client> {
    node.holders().iter().map(|holder| Client(holder.client))
}

/// The highest priority among the owners at and under a node.
pub(crate) fn strength(clients: &Clients, node: &Node) -> Option<Priority> {
    let mut strongest = None;
    find_held(node, &mut |unit| {
        strongest = strongest.max(clients.owner(unit).map(|(_, priority)| priority));
        None::<()>
    });
    strongest
}

/// Gives `node` what `by` says of holders, and keeps its annotations.
pub(crate) fn held(node: &Node, by: &Arc<Meta>) -> Node {
    let mut node = node.clone();
    node.meta = Some(match node.annotations() {
        annotations if annotations == by.annotations => by.clone(),
        annotations => Arc::new(Meta { annotations: annotations.to_vec(), ..Meta::clone(by) }),
    });
    node
}

pub(crate) fn holding(holders: Vec<Holder>, retained: Vec<Node>) -> Arc<Meta> {
    Arc::new(Meta {
        holders,
        retained: retained.into_iter().map(Retained).collect(),
        ..Meta::default()
    })
}

/// A value with only the holders that `keep` accepts and nothing retained, if it has any.
pub(crate) fn only_for(value: &Node, mut keep: impl FnMut(&Holder) -> bool) -> Option<Node> {
    let kept: Vec<_> = value.holders().iter().filter(|holder| keep(holder)).cloned().collect();
    (!kept.is_empty()).then(|| held(value, &holding(kept, Vec::new())))
}

/// Takes out the value with the strongest owner among those that are `fit`, or the first of equals.
pub(crate) fn take_best(
    clients: &Clients,
    values: &mut Vec<Node>,
    fit: impl Fn(&Node) -> bool,
) -> Option<Node> {
    let fitting = values.iter().enumerate().rev().filter(|(_, value)| fit(value));
    let (at, _) = fitting.max_by_key(|(_, value)| strength(clients, value))?;
    Some(values.remove(at))
}

/// Marks the nodes of a payload that are written for their own sake: presence containers, and
/// entries with only their keys. Afterwards they could not be told from mere ancestors.
pub(crate) fn claim_existence(schema: &Schema, node: &mut Node, claim: &Arc<Meta>) {
    if let Some(claimed) = claimed(schema, node, claim) {
        *node = claimed;
    }
}

fn claimed(schema: &Schema, node: &Node, claim: &Arc<Meta>) -> Option<Node> {
    if is_whole_unit(schema, node) {
        return None;
    }
    let about = &schema[node.id()];
    if let Some(entries) = node.entries() {
        let mut copy = None;
        for (key, entry) in entries.iter().filter(|_| !about.marks.atomic) {
            if let Some(entry) = claimed(schema, entry, claim) {
                copy.get_or_insert_with(|| entries.clone()).insert(key.clone(), entry);
            }
        }
        return copy.map(|entries| Node::list(node.id(), entries));
    }
    let is_unit = match about.kind {
        Kind::PresenceContainer => about.marks.ephemeral.is_some() || node.children().is_empty(),
        Kind::List => is_empty_skeleton(schema, node),
        _ => false,
    };
    let mut copy = is_unit.then(|| held(node, claim));
    for child in node.children() {
        if let Some(child) = claimed(schema, child, claim) {
            copy.get_or_insert_with(|| node.clone()).set_child(schema, child.id(), Some(child));
        }
    }
    copy
}
