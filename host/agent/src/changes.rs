//! Turns two versions of a tree into the changes that handlers get.

use std::sync::Arc;

use overpane_data::diff::{self, Changed};
use overpane_data::{List, Node, Path, Position, Step};
use overpane_schema::{Kind, NodeId};

use crate::clients::Clients;
use crate::{Client, Layout, Priority, Snapshot, Views};

/// A top-level node or a list entry that came, went or changed. Nodes inside it that are
/// [separate](Layout::is_separate) are not part of it.
#[derive(Debug, Clone)]
pub struct Change {
    /// Its parent, which changes under one parent share.
    pub parent: Arc<Path>,
    /// The step from there.
    pub step: Step,
    /// What it was, and whose.
    pub before: Option<(Node, Source)>,
    /// What it is, and whose.
    pub after: Option<(Node, Source)>,
    /// Where an entry of a user-ordered list was and is, if that differs.
    pub position: Option<Box<[Option<Position>; 2]>>,
}

/// The pane that a value came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// `running`.
    Local,
    /// What a handler has learned.
    Learned,
    /// `ephemeral`.
    Ephemeral,
}

/// Where a change's value came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Source {
    /// Ephemeral if any part of it is, or else local if any part is.
    pub origin: Origin,
    /// The strongest owner of a part of it.
    pub owner: Option<(Client, Priority)>,
}

impl Change {
    /// Its path.
    pub fn path(&self) -> Path {
        self.parent.join(self.step.clone())
    }

    /// The change that undoes it.
    pub fn inverse(&self) -> Self {
        let mut inverse = self.clone();
        std::mem::swap(&mut inverse.before, &mut inverse.after);
        inverse.position.iter_mut().for_each(|sides| sides.reverse());
        inverse
    }
}

/// Changes that a handler is to hear in this order.
pub type Run = Arc<Vec<Change>>;

/// One handler's changes.
pub(crate) struct ChangeSet {
    /// Children before their parents.
    pub(crate) removals: Run,
    /// Parents before their children, and entries in the user's order.
    pub(crate) others: Run,
}

impl ChangeSet {
    pub(crate) fn len(&self) -> usize {
        self.removals.len() + self.others.len()
    }
}

struct Walk<'w> {
    layout: &'w Layout,
    /// Before and after.
    sides: [&'w Snapshot; 2],
    wanted: &'w dyn Fn(usize) -> bool,
    /// For each handler, the removals and the others.
    sets: Vec<[Vec<Change>; 2]>,
}

/// The changes between `views`, for each handler that is `wanted`. The trees belong to `sides`.
pub(crate) fn between(
    views: &Views,
    sides: [&Snapshot; 2],
    wanted: &dyn Fn(usize) -> bool,
) -> Vec<ChangeSet> {
    let sets = views.layout.handlers.iter().map(|_| Default::default()).collect();
    let mut walk = Walk { layout: &views.layout, sides, wanted, sets };
    walk.children(Path::ROOT, Some(&views.before), Some(&views.after));
    let set = |[mut removals, others]: [Vec<_>; 2]| {
        removals.reverse();
        ChangeSet { removals: removals.into(), others: others.into() }
    };
    walk.sets.into_iter().map(set).collect()
}

impl Walk<'_> {
    fn children(&mut self, parent: Path, before: Option<&Node>, after: Option<&Node>) {
        let parent = Arc::new(parent);
        for child in
            diff::children(before, after).filter(|child| self.layout.share(child.id).handled)
        {
            let about = &self.layout.model[child.id];
            if about.kind != Kind::List {
                self.instance(&parent, &child, None);
            } else if about.is_user_ordered() {
                let mut entries = Vec::new();
                diff::each_entry(&child, |entry| entries.push(entry));
                entries.sort_by_key(|entry| entry.rank);
                for entry in entries {
                    let moved = entry.moved || entry.before.is_none() || entry.after.is_none();
                    let sides = [child.before, child.after].map(|list| position(list, &entry));
                    self.instance(&parent, &entry, moved.then(|| Box::new(sides)));
                }
            } else {
                self.make_room(&child);
                diff::each_entry(&child, |entry| self.instance(&parent, &entry, None));
            }
        }
    }

    /// The wanted handler that hears of a node's changes by themselves.
    fn listener(&self, id: NodeId) -> Option<usize> {
        let share = self.layout.share(id);
        share.handler.filter(|&handler| share.starts_change && (self.wanted)(handler))
    }

    /// A list has at least as many changes as its length changed by.
    fn make_room(&mut self, list: &Changed) {
        let [old, new] =
            [list.before, list.after].map(|side| side.and_then(Node::entries).map_or(0, List::len));
        if let Some(handler) = self.listener(list.id) {
            self.sets[handler][usize::from(new > old)].reserve(new.abs_diff(old));
        }
    }

    fn instance(
        &mut self,
        parent: &Arc<Path>,
        changed: &Changed,
        position: Option<Box<[Option<Position>; 2]>>,
    ) {
        if let Some(handler) = self.listener(changed.id) {
            let step = changed.step();
            let side = |node: Option<&Node>, of| {
                node.map(|node| (node.clone(), self.source(of, parent, &step, node)))
            };
            let (before, after) =
                (side(changed.before, self.sides[0]), side(changed.after, self.sides[1]));
            let differs = match (&before, &after) {
                (Some((old, was)), Some((new, is))) => {
                    was != is || position.is_some() || !self.is_same(Some(old), Some(new))
                }
                _ => true,
            };
            if differs {
                let to = &mut self.sets[handler][usize::from(after.is_some())];
                to.push(Change { parent: parent.clone(), step, before, after, position });
            }
        }
        if self.layout.share(changed.id).holds_changes {
            self.children(parent.join(changed.step()), changed.before, changed.after);
        }
    }

    /// Whether two versions are equal apart from what is separate.
    fn is_same(&self, before: Option<&Node>, after: Option<&Node>) -> bool {
        let Some(id) = before.or(after).map(Node::id) else {
            return true;
        };
        let about = &self.layout.model[id];
        let is_list = before.or(after).is_some_and(|node| node.entries().is_some());
        if !self.layout.share(id).holds_changes || is_list {
            return before.zip(after).is_some_and(|(old, new)| old.has_same_data(new));
        }
        (about.kind == Kind::Container || before.is_some() == after.is_some())
            && diff::children(before, after).all(|child| {
                self.layout.share(child.id).starts_change || self.is_same(child.before, child.after)
            })
    }

    fn source(&self, snapshot: &Snapshot, parent: &Path, step: &Step, node: &Node) -> Source {
        let owner = snapshot.is_overlaid().then(|| self.owner(&snapshot.clients, node)).flatten();
        let has = |pane: &Node| pane.get(parent).is_some_and(|parent| parent.step(step).is_some());
        let origin = match owner {
            Some(_) => Origin::Ephemeral,
            None if !snapshot.is_overlaid() || has(&snapshot.running.tree) => Origin::Local,
            None if has(&snapshot.learned) => Origin::Learned,
            None => Origin::Ephemeral,
        };
        Source { origin, owner }
    }

    fn owner(&self, clients: &Clients, node: &Node) -> Option<(Client, Priority)> {
        let own = clients.owner(node);
        if self.layout.model[node.id()].marks.atomic && node.entries().is_none() {
            return own;
        }
        let children = node.children().iter().filter(|child| !self.layout.is_separate(child));
        let entries =
            node.entries().into_iter().flat_map(|entries| entries.iter().map(|(_, entry)| entry));
        let parts = children.chain(entries).filter_map(|part| self.owner(clients, part));
        own.into_iter().chain(parts).reduce(|best, next| if next.1 > best.1 { next } else { best })
    }
}

fn position(list: Option<&Node>, entry: &Changed) -> Option<Position> {
    let list = list?.entries()?;
    let rank = list.rank(entry.key?)?;
    Some(list.before(rank).map_or(Position::First, |key| Position::After(key.clone())))
}
