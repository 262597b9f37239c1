//! Which ephemeral values hide local ones, and which of those the policy lets stay.

use overpane_data::{Action, Edit, Model, Node, Path, diff};
use overpane_schema::Kind;

use super::Job;
use super::evict::Victim;
use super::units::{is_label, is_whole_unit, strength};
use crate::{Priority, Snapshot};

impl Snapshot {
    /// Whether this node at `path` would hide something else in local configuration.
    pub(super) fn hides_local(&self, path: &Path, node: &Node) -> bool {
        let (model, mut lower) = (self.model(), &self.running.tree);
        for step in path.iter() {
            if lower.children().iter().any(|under| model.exclude_each_other(step.id, under.id())) {
                return true;
            }
            let Some(next) = lower.step(step) else { return false };
            lower = next;
        }
        is_whole_unit(model, node) && !lower.has_same_data(node)
    }

    fn lets_hide(&self, node: &Node) -> bool {
        self.knobs(node.id()).lets_hide(strength(&self.clients, node).unwrap_or_default())
    }

    /// Whether a value that has holders may be at `path`.
    pub(super) fn may_show(&self, path: &Path, node: &Node) -> bool {
        self.lets_hide(node) || !self.hides_local(path, node)
    }

    /// What may not hide the local values that differ from `earlier`.
    pub(super) fn overruled(&self, earlier: Option<&Node>) -> Vec<Victim> {
        let mut found = Vec::new();
        if self.clients.policy.any(|knobs| !knobs.lets_hide(Priority(0))) {
            covering(
                self.model(),
                &Path::ROOT,
                [earlier, Some(&self.running.tree)],
                &self.ephemeral,
                &mut |path, over, under| {
                    if !self.lets_hide(over) && under.is_none_or(|under| !under.has_same_data(over))
                    {
                        found.push((
                            path,
                            "it hid a local value, which the operator's policy does not allow"
                                .to_owned(),
                        ));
                    }
                },
            );
        }
        found
    }

    /// What lies over the local values that a job has written, where the policy lets those win. A
    /// value counts as written even if it is as it was, so that a nightly reload ends overrides.
    pub(super) fn overwritten(&self, earlier: &Node, job: &Job) -> Vec<Victim> {
        let (model, mut found, mut written) = (self.model(), Vec::new(), Node::root());
        if !self.clients.policy.any(|knobs| knobs.local_update_overrides) {
            return found;
        }
        for edit in job
            .requests
            .iter()
            .map(|request| &request.edit)
            .filter(|edit| job.is_direct && self.running.tree.get(&edit.path).is_some())
        {
            let _ = edit.action.node().map(|node| {
                Edit::new(edit.path.clone(), Action::Merge(node.clone())).apply(model, &mut written)
            });
        }
        let sides = if job.is_direct {
            [None, Some(&written)]
        } else {
            [Some(earlier), Some(&self.running.tree)]
        };
        covering(model, &Path::ROOT, sides, &self.ephemeral, &mut |path, over, _| {
            if self.knobs(over.id()).local_update_overrides {
                found.push((path, "local configuration was written over it".to_owned()));
            }
        });
        found
    }
}

/// Visits the nodes of `upper` that lie over what is new in the lower pane: each with the node that
/// it lies over, unless that is in another case of a choice.
fn covering(
    model: &Model,
    path: &Path,
    lower: [Option<&Node>; 2],
    upper: &Node,
    visit: &mut dyn FnMut(Path, &Node, Option<&Node>),
) {
    for child in diff::children(lower[0], lower[1]).filter(|child| child.after.is_some()) {
        for over in
            upper.children().iter().filter(|over| model.exclude_each_other(child.id, over.id()))
        {
            visit(path.join(over.id()), over, None);
        }
        if upper.child(child.id).is_none()
            || is_label(model, child.id)
            || model[child.id].kind == Kind::LeafList
        {
            continue;
        }
        let mut each = |changed: diff::Changed| match upper
            .step(&changed.step())
            .filter(|_| changed.after.is_some())
        {
            Some(over) if is_whole_unit(model, over) => {
                visit(path.join(changed.step()), over, changed.after)
            }
            Some(over) => covering(
                model,
                &path.join(changed.step()),
                [changed.before, changed.after],
                over,
                visit,
            ),
            None => {}
        };
        if child.is_list() { diff::each_entry(&child, each) } else { each(child) }
    }
}
