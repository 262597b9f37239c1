//! The difference between two versions of a tree, at the cost of what differs.
//!
//! Subtrees that the versions share are skipped by pointer. What is reported may still be equal,
//! if it was written again.

use imbl::ordmap::DiffItem;
use overpane_schema::NodeId;

use crate::list::Entry;
use crate::{Key, List, Node, Rank, Step};

/// A child or an entry that differs.
#[derive(Debug, Clone, Copy)]
pub struct Changed<'a> {
    /// Its schema node.
    pub id: NodeId,
    /// Its key, if it is an entry.
    pub key: Option<&'a Key>,
    /// What it was.
    pub before: Option<&'a Node>,
    /// What it is.
    pub after: Option<&'a Node>,
    /// An entry's rank now.
    pub rank: Rank,
    /// Whether an entry that is in both versions has another rank.
    pub moved: bool,
}

impl Changed<'_> {
    /// The step from its parent.
    pub fn step(&self) -> Step {
        Step { id: self.id, key: self.key.cloned() }
    }
}

/// The children that differ. A list counts as one child.
pub fn children<'a>(
    before: Option<&'a Node>,
    after: Option<&'a Node>,
) -> impl Iterator<Item = Changed<'a>> {
    let mut before = before.map_or(&[][..], Node::children).iter().peekable();
    let mut after = after.map_or(&[][..], Node::children).iter().peekable();
    std::iter::from_fn(move || {
        loop {
            let id = before.peek().into_iter().chain(after.peek()).map(|node| node.id()).min()?;
            let before = before.next_if(|node| node.id() == id);
            let after = after.next_if(|node| node.id() == id);
            if !same(before, after) {
                return Some(Changed {
                    id,
                    key: None,
                    before,
                    after,
                    rank: Rank::default(),
                    moved: false,
                });
            }
        }
    })
}

/// Whether both are absent, or known to be equal.
pub fn same(one: Option<&Node>, other: Option<&Node>) -> bool {
    match (one, other) {
        (Some(one), Some(other)) => one.is_same(other),
        (one, other) => one.is_none() && other.is_none(),
    }
}

/// Calls `visit` for each entry of a list that differs, in key order, until it fails.
pub fn entries<'a, E>(
    list: &Changed<'a>,
    mut visit: impl FnMut(Changed<'a>) -> Result<(), E>,
) -> Result<(), E> {
    let mut report = |key, before: Option<&'a Entry>, after: Option<&'a Entry>| {
        visit(Changed {
            id: list.id,
            key: Some(key),
            before: before.map(|entry| &entry.node),
            after: after.map(|entry| &entry.node),
            rank: after.map_or(Rank::default(), |entry| entry.rank),
            moved: before.zip(after).is_some_and(|(old, new)| old.rank != new.rank),
        })
    };
    let map =
        |node: Option<&'a Node>| node.and_then(Node::entries).map(|list: &List| &list.entries);
    match (map(list.before), map(list.after)) {
        (None, None) => Ok(()),
        (Some(old), None) => old.iter().try_for_each(|(key, old)| report(key, Some(old), None)),
        (None, Some(new)) => new.iter().try_for_each(|(key, new)| report(key, None, Some(new))),
        (Some(old), Some(new)) => old.diff(new).try_for_each(|item| match item {
            DiffItem::Add(key, new) => report(key, None, Some(new)),
            DiffItem::Remove(key, old) => report(key, Some(old), None),
            DiffItem::Update { old, new } => report(new.0, Some(old.1), Some(new.1)),
        }),
    }
}

impl Changed<'_> {
    /// Whether it stands for a whole list or leaf-list.
    pub fn is_list(&self) -> bool {
        self.before.or(self.after).is_some_and(|node| node.entries().is_some())
    }
}

/// Calls `visit` for each child that differs, with lists opened into their entries.
pub fn try_each<'a, E>(
    before: Option<&'a Node>,
    after: Option<&'a Node>,
    mut visit: impl FnMut(Changed<'a>) -> Result<(), E>,
) -> Result<(), E> {
    children(before, after).try_for_each(|child| match child.is_list() {
        true => entries(&child, &mut visit),
        false => visit(child),
    })
}

/// [`try_each`] for a visitor that cannot fail.
pub fn each<'a>(
    before: Option<&'a Node>,
    after: Option<&'a Node>,
    mut visit: impl FnMut(Changed<'a>),
) {
    let Ok(()) = try_each(before, after, |changed| {
        visit(changed);
        Ok::<_, std::convert::Infallible>(())
    });
}

/// [`entries`] for a visitor that cannot fail.
pub fn each_entry<'a>(list: &Changed<'a>, mut visit: impl FnMut(Changed<'a>)) {
    let Ok(()) = entries(list, |changed| {
        visit(changed);
        Ok::<_, std::convert::Infallible>(())
    });
}
