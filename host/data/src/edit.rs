//! The edit operations that both protocols share.

use overpane_schema::{Kind, Schema};

use crate::{Body, Error, Node, Path, Position, Step, Tag};

/// What to do at a path.
#[derive(Debug, Clone)]
pub enum Action {
    /// Add the node, which must not exist.
    Create(Node),
    /// Lay the node over what is there.
    Merge(Node),
    /// Put the node in place of what is there.
    Replace(Node),
    /// Take out the node, which must exist.
    Delete,
    /// Take out the node if it exists.
    Remove,
    /// Change nothing but the position, if one is given, of the node, which must exist.
    Move,
}

impl Action {
    /// The data that it writes.
    pub fn node(&self) -> Option<&Node> {
        match self {
            Self::Create(node) | Self::Merge(node) | Self::Replace(node) => Some(node),
            Self::Delete | Self::Remove | Self::Move => None,
        }
    }

    /// The data that it writes.
    pub fn node_mut(&mut self) -> Option<&mut Node> {
        match self {
            Self::Create(node) | Self::Merge(node) | Self::Replace(node) => Some(node),
            Self::Delete | Self::Remove | Self::Move => None,
        }
    }
}

/// One operation on a tree.
#[derive(Debug, Clone)]
pub struct Edit {
    /// The target. Missing ancestors are made as needed.
    pub path: Path,
    /// The operation.
    pub action: Action,
    /// Where an entry of a user-ordered list goes.
    pub position: Option<Position>,
}

impl Edit {
    /// An edit that leaves the order alone.
    pub fn new(path: Path, action: Action) -> Self {
        Self { path, action, position: None }
    }

    /// Applies the edit, or fails and leaves the tree as it was.
    pub fn apply(self, schema: &Schema, tree: &mut Node) -> Result<(), Error> {
        self.check(schema, tree).map_err(|error| error.at(self.path.display(schema)))?;
        let Some((last, ancestors)) = self.path.split_last() else {
            match self.action {
                Action::Merge(node) => merge(schema, tree, node),
                Action::Create(node) | Action::Replace(node) => {
                    // A decoded document keeps the empty containers at its top, and a tree must not.
                    *tree = node;
                    tree.retain(|child| !child.is_void(schema));
                }
                Action::Delete | Action::Remove => *tree = Node::root(),
                Action::Move => {}
            }
            return Ok(());
        };
        if matches!(self.action, Action::Delete | Action::Remove) {
            tree.remove(schema, &self.path);
            return Ok(());
        }
        descend(schema, tree, ancestors, |parent| {
            match self.action {
                Action::Merge(node) => merge_at(schema, parent, last, node),
                Action::Create(node) | Action::Replace(node) => place(schema, parent, last, node),
                _ => {}
            }
            if let (Some(position), Some(key)) = (&self.position, &last.key) {
                parent.update(schema, &last.id.into(), |list| {
                    list.entries_mut()?.reposition(key, position)
                });
            }
        });
        Ok(())
    }

    fn check(&self, schema: &Schema, tree: &Node) -> Result<(), Error> {
        let target = &schema[self.path.id()];
        let exists = || tree.get(&self.path).is_some();
        match &self.action {
            Action::Create(_) if exists() => {
                return Err(Error::new(Tag::DataExists, "it exists already"));
            }
            Action::Delete | Action::Move if !exists() => {
                return Err(Error::new(Tag::DataMissing, "it does not exist"));
            }
            _ => {}
        }
        if target.is_key {
            let entry = &self.path[self.path.len() - 2];
            let bare = Node::bare(schema, entry);
            let kept = bare.child(self.path.id()).and_then(Node::value);
            if self.action.node().and_then(Node::value) != kept {
                return Err(Error::invalid("a key cannot be changed or deleted; delete its entry"));
            }
        }
        let key = self.path.last().and_then(|step| step.key.as_ref());
        if let (Some(key), Some(node)) = (key, self.action.node())
            && !target.is_positional()
            && node.key(schema).as_ref() != Some(key)
        {
            return Err(Error::invalid("the keys in the data differ from those in the path"));
        }
        let Some(position) = &self.position else {
            return Ok(());
        };
        if !target.is_user_ordered() || key.is_none() {
            let message = "only an entry of a list that is ordered by the user has a position";
            return Err(Error::new(Tag::UnknownAttribute, message));
        }
        if let Position::Before(point) | Position::After(point) = position {
            let point = self.path.parent().join(Step::entry(self.path.id(), point.clone()));
            if tree.get(&point).is_none() {
                let message = format!("there is no {} to put it beside", point.display(schema));
                return Err(Error::new(Tag::BadAttribute, message).with_app_tag("missing-instance"));
            }
        }
        Ok(())
    }
}

/// Runs `change` on the node that `steps` lead to, making it and its ancestors if they are missing.
fn descend(schema: &Schema, node: &mut Node, steps: &[Step], change: impl FnOnce(&mut Node)) {
    let Some((step, rest)) = steps.split_first() else {
        return change(node);
    };
    if node.step(step).is_some() {
        node.update(schema, step, |next| descend(schema, next, rest, change));
    } else {
        let mut next = Node::bare(schema, step);
        descend(schema, &mut next, rest, change);
        place(schema, node, step, next);
    }
}

/// A node in one case of a choice removes those of the other cases (RFC 7950, 7.9).
fn place(schema: &Schema, parent: &mut Node, step: &Step, node: Node) {
    if schema[schema[step.id].parent].kind == Kind::Case && !node.is_void(schema) {
        parent.retain(|sibling| !schema.exclude_each_other(step.id, sibling.id()));
    }
    parent.put(schema, step, Some(node), None);
}

fn merge_at(schema: &Schema, parent: &mut Node, step: &Step, node: Node) {
    if parent.step(step).is_some() {
        parent.update(schema, step, |old| merge(schema, old, node));
    } else {
        place(schema, parent, step, node);
    }
}

fn merge(schema: &Schema, old: &mut Node, new: Node) {
    match new.body() {
        Body::Inner(children) => {
            for child in children {
                merge_at(schema, old, &child.id().into(), child.clone());
            }
            if new.meta.is_some() {
                old.meta = new.meta;
            }
        }
        Body::List(entries) if !schema[new.id()].is_positional() => {
            let Some(list) = old.entries_mut() else {
                return;
            };
            for (key, entry) in entries.iter() {
                if list.get(key).is_none() {
                    list.insert(key.clone(), entry.clone());
                } else if let Some(old) = list.get_mut(key) {
                    merge(schema, old, entry.clone());
                }
            }
        }
        _ => *old = new,
    }
}
