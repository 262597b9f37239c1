//! Works out, from two versions of a tree, which records and which places changed.

use std::sync::atomic::Ordering::Relaxed;

use overpane_schema::NodeId;

use super::Index;
use super::check::Checker;
use crate::diff::{self, Changed};
use crate::xpath::{Place, View};
use crate::{Node, Path};

#[derive(Default)]
pub(super) struct Changes {
    /// Records to check.
    pub(super) dirty: Vec<Path>,
    /// Entries and whole lists that are gone.
    pub(super) removed: Vec<Path>,
    /// Places whose readers are to be checked.
    pub(super) places: Vec<Place>,
}

struct Walk<'w, 't> {
    view: &'w View<'t>,
    index: &'w Index,
    path: Path,
    /// The places of the lists around the current node.
    lists: Vec<Place>,
    found: Changes,
}

/// With no `before`, every top-level record is new, even those that have no data.
pub(super) fn find<'t>(
    view: &View<'t>,
    index: &Index,
    before: Option<&'t Node>,
    after: &'t Node,
) -> Changes {
    let model = view.model;
    let mut walk =
        Walk { view, index, path: Path::ROOT, lists: Vec::new(), found: Changes::default() };
    let mut tops = match before {
        Some(_) => Vec::new(),
        None => model[NodeId::ROOT].children.clone(),
    };
    for child in diff::children(before, Some(after)) {
        if walk.child(child, Place::ROOT, true) {
            let outward = model.cases(child.id).map(|case| model[case].parent);
            tops.push(outward.last().unwrap_or(child.id));
        }
    }
    tops.retain(|&id| model.rules(id).checked && model[id].config);
    walk.found.dirty.extend(tops.into_iter().map(Path::from));
    walk.found
}

impl<'t> Walk<'_, 't> {
    fn is_read(&self, id: NodeId) -> bool {
        self.view.model.ever_read[id.index()].load(Relaxed)
    }

    fn touch(&mut self, id: NodeId, exact: Place) {
        if self.is_read(id) {
            self.found.places.push(exact);
            self.found.places.extend(self.lists.iter().map(|list| list.every(id)));
        }
    }

    /// Returns whether the record around the children changed. Nothing can have read inside an
    /// entry that is new, so there `tell` is off.
    fn children(&mut self, parent: &Changed<'t>, place: Place, tell: bool) -> bool {
        self.path.push(parent.step());
        let children = diff::children(parent.before, parent.after);
        let changed =
            children.fold(false, |changed, child| self.child(child, place, tell) | changed);
        self.path.pop();
        changed
    }

    fn child(&mut self, child: Changed<'t>, parent: Place, tell: bool) -> bool {
        let model = self.view.model;
        if !tell && !model.rules(child.id).checked {
            return true;
        }
        let place = parent.child(child.id);
        let came_or_went = child.before.is_none() || child.after.is_none();
        let is_leaf = model[child.id].data_children.is_empty() && !child.is_list();
        if tell && (came_or_went || is_leaf) {
            self.touch(child.id, place);
            for case in model.cases(child.id).filter(|_| came_or_went) {
                self.touch(model[case].parent, parent.child(model[case].parent));
            }
        }
        if child.is_list() {
            return self.list(child, place, tell) || came_or_went;
        }
        is_leaf || self.children(&child, place, tell) || came_or_went
    }

    /// Returns whether a change in the number of entries can matter.
    fn list(&mut self, list: Changed<'t>, place: Place, tell: bool) -> bool {
        let model = self.view.model;
        let (checked, read) = (model.rules(list.id).checked, tell && self.is_read(list.id));
        let gone = list.after.is_none();
        if gone && checked {
            // The record of a top-level list has this path too, and is checked again afterwards.
            self.found.removed.push(self.path.join(list.id));
        }
        let mut members_changed = false;
        if read || checked && !gone {
            diff::each_entry(&list, |entry| {
                let stays = entry.before.is_some() && entry.after.is_some();
                members_changed |= !stays || entry.moved;
                let Some(key) = entry.key else { return };
                if read && !stays {
                    self.found.places.push(place.entry(key));
                }
                if entry.after.is_some() && (stays || checked) {
                    self.entry(&entry, place, tell && stays);
                } else if checked && !gone {
                    self.found.removed.push(self.path.join(entry.step()));
                }
            });
        }
        if members_changed && tell {
            self.touch(list.id, place);
        }
        let rules = model[list.id].list.as_ref();
        members_changed && rules.is_some_and(|rules| rules.min > 0 || rules.max.is_some())
    }

    fn entry(&mut self, entry: &Changed<'t>, list: Place, tell: bool) {
        let (Some(key), Some(node)) = (entry.key, entry.after) else {
            return;
        };
        let is_new = entry.before.is_none();
        // Most new entries involve no other node, and need neither a path nor the index.
        let alone = is_new.then(|| Checker::alone(self.view, self.index, node));
        let mut changed = alone.as_ref().is_some_and(|alone| !alone.passed);
        if alone.is_none_or(|alone| !alone.passed || alone.has_entries) {
            self.lists.push(list);
            changed |= self.children(entry, list.entry(key), tell) && !is_new;
            self.lists.pop();
        }
        if changed && self.view.model.rules(entry.id).checked {
            self.found.dirty.push(self.path.join(entry.step()));
        }
    }
}
