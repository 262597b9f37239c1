//! Chooses and removes the ephemeral data that stands in the way of a change that cannot be refused
//! for its sake.

use overpane_data::validate::Violation;
use overpane_data::{Model, Node, Path, Step, diff};
use overpane_schema::Kind;

use super::notices::Notices;
use super::units::{is_empty_skeleton, is_whole_unit, strength};
use crate::{Client, Snapshot};

/// A subtree of the ephemeral pane that has to go, and why.
pub(super) type Victim = (Path, String);

/// What lies under an entry or a presence container that a lower pane has deleted, and that
/// the ephemeral pane may not create.
pub(super) fn orphans(model: &Model, before: &Node, after: &Node, ephemeral: &Node) -> Vec<Victim> {
    fn walk(
        model: &Model,
        path: &Path,
        sides: [Option<&Node>; 2],
        upper: &Node,
        found: &mut Vec<Victim>,
    ) {
        for child in
            diff::children(sides[0], sides[1]).filter(|child| upper.child(child.id).is_some())
        {
            let about = &model[child.id];
            let mut visit = |changed: diff::Changed| {
                let step = changed.step();
                let Some(upper) =
                    upper.step(&step).filter(|_| about.marks.ephemeral.is_none() && !about.is_key)
                else {
                    return;
                };
                match changed.after.is_none() && about.kind != Kind::Container {
                    true => found.push((
                        path.join(step),
                        "its parent was deleted from the pane below".to_owned(),
                    )),
                    false => {
                        walk(model, &path.join(step), [changed.before, changed.after], upper, found)
                    }
                }
            };
            match child.is_list() {
                true if about.marks.ephemeral.is_some() => {}
                true => diff::each_entry(&child, visit),
                false => visit(child),
            }
        }
    }
    let mut found = Vec::new();
    walk(model, &Path::ROOT, [Some(before), Some(after)], ephemeral, &mut found);
    found
}

/// The least that can be evicted for each violation of the effective tree. Local configuration is
/// valid alone, so evicting again and again ends.
pub(super) fn causes<'v>(
    snapshot: &Snapshot,
    violations: impl Iterator<Item = &'v Violation>,
) -> Vec<Victim> {
    let mut found = Vec::new();
    for violation in violations {
        let reason = violation.error.to_string();
        found.extend(cause(snapshot, violation).into_iter().map(|path| (path, reason.clone())));
    }
    found
}

fn cause(snapshot: &Snapshot, violation: &Violation) -> Vec<Path> {
    let (model, upper, path) = (snapshot.model(), &snapshot.ephemeral, &violation.path);
    let priority = |path: &Path| strength(&snapshot.clients, upper.get(path)?);
    let weakest =
        |paths: &mut dyn DoubleEndedIterator<Item = Path>| paths.rev().min_by_key(priority);

    if let Some(unit) = unit_around(model, upper, path)
        .or_else(|| upper.get(path).filter(|_| violation.unwanted).map(|_| path.clone()))
    {
        return vec![unit];
    }
    let witnesses = violation.witnesses(model, &snapshot.effective.tree, &snapshot.effective.index);
    if let Some(unit) =
        weakest(&mut witnesses.iter().filter_map(|read| unit_around(model, upper, read)))
    {
        return vec![unit];
    }
    // An entry that only the ephemeral pane has: one that was counted, or one too many.
    let is_extra =
        |path: &Path| upper.get(path).is_some() && snapshot.running.tree.get(path).is_none();
    let members =
        upper.get(path).and_then(Node::entries).into_iter().flat_map(|entries| entries.iter());
    let members = members.map(|(key, _)| path.parent().join(Step::entry(path.id(), key.clone())));
    let entries =
        witnesses.into_iter().filter(|read| read.last().is_some_and(|step| step.key.is_some()));
    let mut extra: Vec<_> = entries.chain(members).filter(is_extra).collect();
    if !extra.is_empty() {
        let count = snapshot
            .effective
            .tree
            .get(path)
            .and_then(Node::entries)
            .map_or(0, |entries| entries.len());
        let max = model[path.id()].list.as_ref().and_then(|list| list.max).unwrap_or(u32::MAX);
        extra.reverse();
        extra.sort_by_cached_key(priority);
        extra.truncate(count.saturating_sub(max as usize).max(1));
        return extra;
    }
    if snapshot.running.tree.get(&path.parent()).is_none()
        || model.cases(path.id()).next().is_some()
    {
        let near = nearest(model, upper, path);
        if !near.is_empty() {
            return near;
        }
    }
    // What is left is a reference to local data that the ephemeral pane hides.
    let mut hiding = Vec::new();
    find_hiding(model, &Path::ROOT, &snapshot.running.tree, upper, &mut hiding);
    match weakest(&mut hiding.into_iter()) {
        Some(unit) => vec![unit],
        None => Some(nearest(model, upper, path))
            .filter(|near| !near.is_empty())
            .unwrap_or_else(|| vec![Path::ROOT]),
    }
}

/// The unit of the ephemeral pane that `path` is or lies in.
fn unit_around(model: &Model, upper: &Node, path: &Path) -> Option<Path> {
    let mut node = upper;
    for (at, step) in path.iter().enumerate() {
        node = node.step(step)?;
        if is_whole_unit(model, node) {
            return Some(path[..=at].into());
        }
    }
    None
}

/// The ephemeral data at `path`, or else the closest around it, short of the whole pane.
pub(super) fn nearest(model: &Model, upper: &Node, path: &Path) -> Vec<Path> {
    if let Some(unit) = unit_around(model, upper, path) {
        return vec![unit];
    }
    let depth =
        (0..=path.len()).rev().find(|&depth| upper.get(&path[..depth]).is_some()).unwrap_or(0);
    let above = Path::from(&path[..depth]);
    let children = upper.get(&above).map_or(&[][..], Node::children);
    for case in path.get(depth).into_iter().flat_map(|step| model.cases(step.id)) {
        let chosen: Vec<_> = children
            .iter()
            .filter(|child| model.contains(case, child.id()))
            .map(|child| above.join(child.id()))
            .collect();
        if !chosen.is_empty() {
            return chosen;
        }
    }
    match above.last() {
        Some(last) if model[last.id].is_key => vec![above.parent()],
        Some(_) => vec![above],
        None => Vec::new(),
    }
}

/// The ephemeral nodes that hide local ones: by being atomic, or in another case of a choice.
fn find_hiding(model: &Model, path: &Path, lower: &Node, upper: &Node, found: &mut Vec<Path>) {
    diff::each(None, Some(upper), |over| {
        let step = over.step();
        match (lower.step(&step), over.after) {
            (Some(_), _) if model[over.id].marks.atomic => found.push(path.join(step)),
            (Some(lower), Some(upper)) => find_hiding(model, &path.join(step), lower, upper, found),
            _ if lower
                .children()
                .iter()
                .any(|under| model.exclude_each_other(under.id(), over.id)) =>
            {
                found.push(path.join(step))
            }
            _ => {}
        }
    });
}

/// Removes a subtree and the ancestors that led only to it, and tells its holders.
pub(super) fn evict(
    model: &Model,
    pane: &mut Node,
    path: &Path,
    reason: &str,
    notices: &mut Notices,
) {
    let Some(node) = pane.get(path) else { return };
    match node.entries() {
        Some(entries) => entries.iter().for_each(|(key, entry)| {
            tell(
                model,
                &path.parent().join(Step::entry(path.id(), key.clone())),
                entry,
                reason,
                notices,
            );
        }),
        None => tell(model, path, node, reason, notices),
    }
    pane.remove(model, path);
    for depth in (1..path.len()).rev() {
        if pane.get(&path[..depth]).is_some_and(|above| is_empty_skeleton(model, above)) {
            pane.remove(model, &path[..depth]);
        }
    }
}

fn tell(model: &Model, path: &Path, node: &Node, reason: &str, notices: &mut Notices) {
    for holder in node.holders() {
        notices.evicted(Client(holder.client), path.display(model).to_string(), reason);
    }
    if !node.holders().is_empty() || model[node.id()].marks.exclusive {
        notices.freed(path.clone());
    }
    if !is_whole_unit(model, node) {
        diff::each(None, Some(node), |child| {
            child
                .after
                .into_iter()
                .for_each(|inner| tell(model, &path.join(child.step()), inner, reason, notices));
        });
    }
}
