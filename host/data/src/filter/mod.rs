//! Selecting parts of a tree: by path, subtree filter, `fields`, XPath and depth.
//!
//! Whatever is selected keeps its ancestors and their keys.

mod fields;
mod subtree;

use overpane_schema::Schema;

pub use subtree::Subtree;

use crate::xpath::XPath;
use crate::{Error, List, Model, Node, Path, Step};

/// What a read asks for.
#[derive(Debug, Clone)]
pub enum Filter {
    /// One node, or all the entries of a list.
    At(Path),
    /// Some of the descendants of a node.
    Subtree(Path, Subtree),
    /// The nodes that an expression gives.
    XPath(XPath),
}

impl Filter {
    /// Selects everything.
    pub const ALL: Self = Self::At(Path::ROOT);

    /// The subtrees that it looks into, sorted, with none inside another.
    pub fn scopes(&self, model: &Model) -> Vec<Path> {
        outermost(match self {
            Self::At(path) => vec![path.clone()],
            Self::Subtree(path, subtree) => subtree.scopes(model, path),
            Self::XPath(xpath) => xpath.scopes(model),
        })
    }

    /// What it selects, each node down to `depth` levels, of which the node is the first.
    pub fn apply(&self, model: &Model, tree: &Node, depth: Option<u16>) -> Result<Node, Error> {
        let cut = |node: &Node| depth.map_or_else(|| node.clone(), |depth| cut(model, node, depth));
        let selected = match self {
            Self::At(path) => pick(model, tree, &[path], false, &|node| Some(cut(node))),
            Self::Subtree(path, subtree) => pick(model, tree, &[path], true, &|node| {
                subtree.sift(model, node, &cut).or_else(|| Some(self::cut(model, node, 1)))
            }),
            Self::XPath(xpath) => {
                let paths = outermost(xpath.select(model, tree)?);
                let paths: Vec<_> = paths.iter().map(|path| &path[..]).collect();
                pick(model, tree, &paths, false, &|node| Some(cut(node)))
            }
        };
        Ok(selected.unwrap_or_else(Node::root))
    }
}

/// Sorts paths, and drops those that lie under another.
pub fn outermost(mut paths: Vec<Path>) -> Vec<Path> {
    paths.sort();
    paths.dedup_by(|inner, outer| outer.contains(inner));
    paths
}

/// The part of a tree that lies in [`outermost`] `scopes`, and whatever exists of the way to each.
pub fn within(schema: &Schema, tree: &Node, scopes: &[Path]) -> Node {
    let paths: Vec<_> = scopes.iter().map(|path| &path[..]).collect();
    pick(schema, tree, &paths, true, &|node| Some(node.clone())).unwrap_or_else(Node::root)
}

fn cut(schema: &Schema, node: &Node, depth: u16) -> Node {
    if depth > 1 {
        return node.mapped(schema, |_, child| Some(cut(schema, child, depth - 1)));
    }
    let mut bare = node.clone();
    bare.retain(|child| schema[child.id()].is_key);
    bare
}

/// Keeps the nodes at `paths`, as `finish` leaves them.
fn pick(
    schema: &Schema,
    node: &Node,
    paths: &[&[Step]],
    keep_dead_ends: bool,
    finish: &dyn Fn(&Node) -> Option<Node>,
) -> Option<Node> {
    if paths.first()?.is_empty() {
        return finish(node);
    }
    let under = |child: &Node, paths: &[&[Step]]| {
        let rests: Vec<_> = paths.iter().map(|path| &path[1..]).collect();
        pick(schema, child, &rests, keep_dead_ends, finish)
    };
    let picked = paths.chunk_by(|one, other| one[0].id == other[0].id).filter_map(|paths| {
        let child = node.child(paths[0][0].id)?;
        let Some(entries) = child.entries() else { return under(child, paths) };
        if paths[0][0].key.is_none() {
            let whole = Node::inner(node.id(), vec![child.clone()]);
            return whole.mapped(schema, |_, entry| finish(entry)).child(child.id()).cloned();
        }
        let mut kept = List::of(&schema[child.id()]);
        for paths in paths.chunk_by(|one, other| one[0].key == other[0].key) {
            let key = paths[0][0].key.as_ref()?;
            if let Some(entry) = entries.get(key).and_then(|entry| under(entry, paths)) {
                kept.insert_ranked(key.clone(), entry, entries.rank(key));
            }
        }
        (!kept.is_empty()).then(|| Node::list(child.id(), kept))
    });
    let picked: Vec<_> = picked.collect();
    let is_kept = !picked.is_empty() || keep_dead_ends && !schema[node.id()].keys().is_empty();
    is_kept.then(|| with_keys(schema, node, picked))
}

/// `node` with only these children and its keys.
fn with_keys(schema: &Schema, node: &Node, mut children: Vec<Node>) -> Node {
    children.retain(|child| !schema[child.id()].is_key);
    let keys = node.children().iter().filter(|child| schema[child.id()].is_key);
    node.with_children(keys.cloned().chain(children).collect())
}
