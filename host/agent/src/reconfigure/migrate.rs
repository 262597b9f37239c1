//! Lets handlers rewrite their modules' data for a new revision.
//!
//! A handler sees a JSON document of its own nodes and the ancestors that lead to them. Ephemeral
//! data comes as one document for each set of holders, so whatever comes back is theirs.

use std::sync::Arc;

use overpane_data::codec::{Content, Decoder, Encoder, Format};
use overpane_data::{Action, Body, Edit, Error, Holder, Meta, Model, Node, Path, diff};
use overpane_schema::NodeId;

use super::convert::Converter;
use super::{Setback, Stage};
use crate::write::units::{claim_existence, held, is_whole_unit};
use crate::{Handler, Pane};

/// The handler's modules that have another revision in `new`, with the one that they had.
pub(super) fn revised(
    old: &Model,
    new: &Model,
    handler: &dyn Handler,
) -> Vec<(String, Option<String>)> {
    let revision = |model: &Model, name| {
        let module = &model[model.module_named(name)?];
        module.implemented.then(|| module.revision.clone())
    };
    let changed = handler.modules().iter().filter_map(|name| {
        let was = revision(old, name)?;
        (Some(&was) != revision(new, name).as_ref()).then(|| (name.clone(), was))
    });
    changed.collect()
}

/// Converts a whole pane, through the migrations that apply to it.
pub(super) fn tree(
    converter: &Converter,
    handlers: &[Arc<dyn Handler>],
    mut rest: Node,
    pane: Pane,
) -> Result<Node, Setback> {
    let (old, new) = (converter.old, converter.new);
    let mut migrated = Vec::new();
    for handler in handlers {
        let from = revised(old, new, &**handler);
        if from.is_empty() {
            continue;
        }
        let mut groups = Vec::new();
        match pane {
            Pane::Local => groups.push(Vec::new()),
            Pane::Ephemeral => holder_sets(&rest, &mut groups),
        }
        for holders in groups {
            let belongs = |node: &Node, by: &[Holder]| {
                owns(old, &**handler, node.id()) && same_clients(by, &holders)
            };
            let Some(part) =
                select(old, &rest, &[], &belongs).filter(|part| !part.children().is_empty())
            else {
                continue;
            };
            let json = Encoder::new(old, Format::Json).to_string(part.children());
            let Some(json) =
                handler.migrate(&from, &json).map_err(|error| Stage::Migrate.failed(error))?
            else {
                continue;
            };
            migrated.push(
                accept(new, &**handler, &json, holders.clone())
                    .map_err(|error| Stage::Migrate.failed(error))?,
            );
            rest =
                select(old, &rest, &[], &|node, by| !belongs(node, by)).unwrap_or_else(Node::root);
        }
    }
    let mut tree = converter.tree(&rest, None, pane).map_err(|error| Stage::Check.failed(error))?;
    for top in migrated.iter().flat_map(Node::children) {
        Edit::new(top.id().into(), Action::Merge(top.clone()))
            .apply(new, &mut tree)
            .map_err(|error| Stage::Migrate.failed(error))?;
    }
    Ok(tree)
}

fn owns(model: &Model, handler: &dyn Handler, id: NodeId) -> bool {
    handler.modules().iter().any(|name| model[model[id].module].name == *name)
}

fn same_clients(one: &[Holder], other: &[Holder]) -> bool {
    one.iter().map(|hold| hold.client).eq(other.iter().map(|hold| hold.client))
}

/// Each set has the latest of its clients' writes, so that nothing replayed turns stale again.
fn holder_sets(node: &Node, found: &mut Vec<Vec<Holder>>) {
    if !node.holders().is_empty() && !found.iter().any(|set| same_clients(set, node.holders())) {
        found.push(node.holders().to_vec());
    }
    let known = found.iter_mut().filter(|set| same_clients(set, node.holders())).flatten();
    known
        .zip(node.holders())
        .filter(|(known, hold)| known.serial < hold.serial)
        .for_each(|(known, hold)| *known = hold.clone());
    diff::each(None, Some(node), |child| {
        child.after.into_iter().for_each(|child| holder_sets(child, found))
    });
}

/// The nodes that `keep` accepts, given who holds them, with the ancestors and keys that lead to
/// them. An ephemeral ancestor that nobody holds is never kept for its own sake.
fn select(
    model: &Model,
    node: &Node,
    outer: &[Holder],
    keep: &dyn Fn(&Node, &[Holder]) -> bool,
) -> Option<Node> {
    let holders = if node.holders().is_empty() { outer } else { node.holders() };
    let Body::Inner(_) = node.body() else {
        return keep(node, holders).then(|| node.clone());
    };
    let inner = if is_whole_unit(model, node) { holders } else { outer };
    let mut kept = Node::inner(
        node.id(),
        node.children().iter().filter(|child| model[child.id()].is_key).cloned().collect(),
    );
    let keys = kept.children().len();
    diff::each(None, Some(node), |child| {
        if let Some(part) = child
            .after
            .filter(|_| !model[child.id].is_key)
            .and_then(|child| select(model, child, inner, keep))
        {
            kept.put(model, &child.step(), Some(part), Some(child.rank));
        }
    });
    let for_itself = keep(node, holders) && !kept.is_void(model) && node.id() != NodeId::ROOT;
    kept.meta = node.meta.clone().filter(|_| for_itself || is_whole_unit(model, node));
    (for_itself || kept.children().len() > keys).then_some(kept)
}

/// Reads what a migration returned, as data of `holders`.
fn accept(
    model: &Model,
    handler: &dyn Handler,
    json: &str,
    holders: Vec<Holder>,
) -> Result<Node, Error> {
    let mut tree = Decoder::new(model, &Path::ROOT, Content::Config).decode(Format::Json, json)?;
    let own = select(model, &tree, &[], &|node, _| owns(model, handler, node.id()))
        .unwrap_or_else(Node::root);
    tree.retain(|top| !top.is_void(model));
    if !own.has_same_data(&tree) {
        return Err(Error::invalid(format!(
            "the plugin {} returned data outside its own modules",
            handler.name()
        )));
    }
    if holders.is_empty() {
        return Ok(tree);
    }
    let claim = Arc::new(Meta { holders, ..Meta::default() });
    claim_existence(model, &mut tree, &claim);
    give(model, &mut Path::default(), &tree, &claim)
}

fn give(model: &Model, path: &mut Path, node: &Node, claim: &Arc<Meta>) -> Result<Node, Error> {
    let is_whole = is_whole_unit(model, node);
    if (is_whole || !node.holders().is_empty()) && model[node.id()].marks.ephemeral.is_none() {
        return Err(Error::invalid("it is not marked ephemeral").at(path.display(model)));
    }
    if is_whole {
        return Ok(held(node, claim));
    }
    let mut given = node.clone();
    diff::try_each(None, Some(node), |child| {
        path.push(child.step());
        let part = child.after.map(|child| give(model, path, child, claim)).transpose()?;
        given.put(model, &child.step(), part, None);
        path.pop();
        Ok::<_, Error>(())
    })?;
    Ok(given)
}
