//! A node together with the way down to it.

use std::cmp::Ordering;
use std::ops::Deref;
use std::rc::Rc;

use overpane_schema::{NodeId, Schema};

use super::Place;
use crate::{Key, Node, Path, Rank, Step, Value};

/// One node of the tree that XPath sees. Its clones are cheap.
#[derive(Clone)]
pub(crate) struct Cursor<'t>(Rc<Frame<'t>>);

#[derive(Clone)]
pub(crate) struct Frame<'t> {
    pub(crate) parent: Option<Cursor<'t>>,
    pub(crate) id: NodeId,
    pub(crate) key: Option<Key>,
    /// None for a container that exists only by default, and for the stand-in of a `when`.
    pub(crate) node: Option<&'t Node>,
    pub(crate) place: Place,
    /// The outermost list that was scanned on the way here.
    pub(super) scanned: Option<Place>,
    /// The nearest entry, or else the top-level node or choice, that it is part of.
    pub(crate) record: Place,
    pub(super) role: Role,
    rank: Rank,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Element,
    /// The text inside a leaf.
    Text,
    /// What a `when` sees in place of its own node: no value, no children (RFC 7950, 7.21.5).
    StandIn,
}

impl<'t> Cursor<'t> {
    pub(super) fn root(tree: &'t Node) -> Self {
        Self(Rc::new(Frame {
            parent: None,
            id: NodeId::ROOT,
            key: None,
            node: Some(tree),
            place: Place::ROOT,
            scanned: None,
            record: Place::ROOT,
            role: Role::Element,
            rank: Rank::default(),
        }))
    }

    fn below(&self, id: NodeId, node: Option<&'t Node>) -> Frame<'t> {
        Frame {
            parent: Some(self.clone()),
            id,
            key: None,
            node,
            place: self.place.child(id),
            scanned: self.scanned,
            record: self.record,
            role: Role::Element,
            rank: Rank::default(),
        }
    }

    /// Steps to a child that is not a list, and tells no one.
    pub(crate) fn enter(&self, schema: &Schema, id: NodeId, node: Option<&'t Node>) -> Self {
        let mut frame = self.below(id, node);
        if self.parent.is_none() {
            let mut outward = std::iter::successors(Some(id), |&id| Some(schema[id].parent));
            let top = outward.find(|&id| schema[id].parent == NodeId::ROOT);
            frame.record = Place::ROOT.child(top.unwrap_or(id));
        }
        Self(Rc::new(frame))
    }

    /// Steps to an entry, and tells no one.
    pub(crate) fn enter_entry(&self, key: &Key, node: &'t Node, rank: Rank, by_scan: bool) -> Self {
        let mut frame = self.below(node.id(), Some(node));
        frame.scanned = frame.scanned.or(by_scan.then_some(frame.place));
        frame.place = frame.place.entry(key);
        frame.record = frame.place;
        frame.key = Some(key.clone());
        frame.rank = rank;
        Self(Rc::new(frame))
    }

    /// Follows a path of entries and containers. Containers that are not there are passed anyway.
    pub(crate) fn follow(&self, schema: &Schema, steps: &[Step]) -> Option<Self> {
        steps.iter().try_fold(self.clone(), |at, step| {
            let child = at.node.and_then(|node| node.child(step.id));
            let Some(key) = &step.key else {
                return Some(at.enter(schema, step.id, child));
            };
            let entry = child?.entries()?.entries.get(key)?;
            Some(at.enter_entry(key, &entry.node, entry.rank, false))
        })
    }

    pub(super) fn stand_in(&self, id: NodeId) -> Self {
        let role = Role::StandIn;
        Self(Rc::new(Frame { role, ..self.below(id, None) }))
    }

    pub(super) fn text(&self) -> Self {
        let role = Role::Text;
        Self(Rc::new(Frame { role, ..self.below(self.id, self.node) }))
    }

    pub(crate) fn value(&self) -> Option<&'t Value> {
        self.node?.value()
    }

    /// Itself, then its parent, and so on to the root.
    pub(crate) fn outward(&self) -> impl Iterator<Item = &Cursor<'t>> {
        std::iter::successors(Some(self), |cursor| cursor.parent.as_ref())
    }

    pub(crate) fn path(&self) -> Path {
        let named = self.outward().filter(|at| at.parent.is_some() && at.role != Role::Text);
        let mut path: Path = named.map(|at| Step { id: at.id, key: at.key.clone() }).collect();
        path.reverse();
        path
    }

    /// Document order.
    pub(super) fn order(&self, other: &Self) -> Ordering {
        fn at_depth<'a, 't>(cursor: &'a Cursor<'t>, extra: usize) -> &'a Cursor<'t> {
            cursor.outward().nth(extra).unwrap_or(cursor)
        }
        fn level(one: &Cursor, other: &Cursor) -> Ordering {
            match (&one.parent, &other.parent) {
                (Some(above_one), Some(above_other))
                    if !Rc::ptr_eq(&above_one.0, &above_other.0) =>
                {
                    level(above_one, above_other)
                }
                _ => Ordering::Equal,
            }
            .then_with(|| (one.id, one.rank, &one.key).cmp(&(other.id, other.rank, &other.key)))
        }
        let (mine, theirs) = (self.outward().count(), other.outward().count());
        let one = at_depth(self, mine.saturating_sub(theirs));
        level(one, at_depth(other, theirs.saturating_sub(mine))).then(mine.cmp(&theirs))
    }
}

impl<'t> Deref for Cursor<'t> {
    type Target = Frame<'t>;

    fn deref(&self) -> &Frame<'t> {
        &self.0
    }
}
