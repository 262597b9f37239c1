//! The edits that lead from one tree to another, as a YANG Patch has them (RFC 8072).

use overpane_schema::Schema;

use crate::diff::{self, Changed};
use crate::{Node, Path, Step};

/// One edit.
#[derive(Debug, Clone)]
pub struct Difference {
    /// `create`, `delete`, `insert`, `move` or `replace`.
    pub operation: &'static str,
    /// The node.
    pub target: Path,
    /// What it becomes.
    pub value: Option<Node>,
    /// For `insert` and `move`, the entry that it follows, unless it goes first.
    pub after: Option<Path>,
}

impl Difference {
    /// An edit with no position.
    pub fn new(operation: &'static str, target: Path, value: Option<&Node>) -> Self {
        Self { operation, target, value: value.cloned(), after: None }
    }
}

struct Walk<'w> {
    schema: &'w Schema,
    limit: usize,
    found: Vec<Difference>,
}

struct Full;

/// The edits, in the order to make them, and whether they are all that there are. Who holds a node
/// makes no difference.
pub fn between(
    schema: &Schema,
    before: &Node,
    after: &Node,
    limit: usize,
) -> (Vec<Difference>, bool) {
    let mut walk = Walk { schema, limit, found: Vec::new() };
    let is_whole = walk.inside(&Path::ROOT, before, after).is_ok();
    (walk.found, is_whole)
}

impl Walk<'_> {
    fn push(&mut self, difference: Difference) -> Result<(), Full> {
        (self.found.len() < self.limit).then(|| self.found.push(difference)).ok_or(Full)
    }

    fn inside(&mut self, path: &Path, before: &Node, after: &Node) -> Result<(), Full> {
        let (schema, children) = (self.schema, || diff::children(Some(before), Some(after)));
        let differs = |child: &Changed| {
            !child.before.zip(child.after).is_some_and(|(old, new)| old.has_same_data(new))
        };
        // An entry without a key cannot be named.
        let is_unnamed = |child: Changed| schema[child.id].is_positional() && differs(&child);
        let is_changed_leaf = after.children().is_empty()
            && before.children().is_empty()
            && !before.has_same_data(after);
        if is_changed_leaf
            || before.annotations() != after.annotations()
            || children().any(is_unnamed)
        {
            return self.push(Difference::new("replace", path.clone(), Some(after)));
        }
        // Deletes go first, since a node may be replaced by one in another case of a choice.
        let (gone, kept): (Vec<_>, Vec<_>) = children().partition(|child| child.after.is_none());
        gone.into_iter().chain(kept).try_for_each(|child| match child.is_list() {
            true if schema[child.id].is_user_ordered() => self.ordered(path, &child),
            true => diff::entries(&child, |entry| self.instance(path, entry)),
            false => self.instance(path, child),
        })
    }

    fn instance(&mut self, parent: &Path, changed: Changed) -> Result<(), Full> {
        let path = parent.join(changed.step());
        match (changed.before, changed.after) {
            (Some(old), Some(new)) => self.inside(&path, old, new),
            (_, None) => self.push(Difference::new("delete", path, None)),
            (None, new) => self.push(Difference::new("create", path, new)),
        }
    }

    /// Each entry is placed after the one before it has been.
    fn ordered(&mut self, parent: &Path, list: &Changed) -> Result<(), Full> {
        let mut placed = Vec::new();
        diff::entries(list, |entry| {
            if entry.before.is_none() || entry.moved {
                placed.push(entry);
            }
            if entry.before.is_some() { self.instance(parent, entry) } else { Ok(()) }
        })?;
        placed.sort_by_key(|entry| entry.rank);
        placed.into_iter().try_for_each(|entry| {
            let earlier =
                list.after.and_then(Node::entries).and_then(|entries| entries.before(entry.rank));
            let value = entry.after.filter(|_| !entry.moved);
            self.push(Difference {
                after: earlier.map(|key| parent.join(Step::entry(list.id, key.clone()))),
                ..Difference::new(
                    if entry.moved { "move" } else { "insert" },
                    parent.join(entry.step()),
                    value,
                )
            })
        })
    }
}
