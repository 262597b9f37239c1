//! Works out the snapshot that a write would lead to. Nothing here has a side effect.

use std::sync::Arc;

use overpane_data::validate::Violation;
use overpane_data::{Action, Error, Model, Node, Path, Tag, diff};
use overpane_schema::Ephemeral;

use super::arbitrate::{self, Arbiter};
use super::notices::Notices;
use super::{Job, evict};
use crate::clients::Clients;
use crate::snapshot::Checked;
use crate::{Failure, Layout, Pane, Request, Snapshot, overlay};

pub(super) struct Plan {
    pub(super) after: Snapshot,
    pub(super) notices: Notices,
}

pub(super) struct Planner<'p> {
    before: &'p Snapshot,
    job: &'p Job<'p>,
    /// The units that the client was refused.
    refused: Vec<String>,
    /// Ephemeral data that handlers would not accept over the new local configuration.
    in_the_way: Vec<(Path, String)>,
    eviction_news: bool,
}

type Planned<T> = Result<T, Vec<Failure>>;

impl<'p> Planner<'p> {
    pub(super) fn new(before: &'p Snapshot, job: &'p Job) -> Self {
        Self { before, job, refused: Vec::new(), in_the_way: Vec::new(), eviction_news: false }
    }

    pub(super) fn take_refused(&mut self) -> Vec<String> {
        std::mem::take(&mut self.refused)
    }

    /// Whether the next plan will evict more than the last.
    pub(super) fn take_eviction_news(&mut self) -> bool {
        std::mem::take(&mut self.eviction_news)
    }

    pub(super) fn evict_for(&mut self, refused: &[Failure], ephemeral: &Node) {
        for Failure { path, error } in refused {
            for victim in evict::nearest(self.before.model(), ephemeral, path) {
                self.in_the_way.push((victim, error.message.clone()));
                self.eviction_news = true;
            }
        }
    }

    pub(super) fn plan(&mut self, requests: &mut dyn Iterator<Item = &Request>) -> Planned<Plan> {
        let edited = edit(self.before, self.job, self.before.pane(self.job.pane), requests)?;
        match self.job.pane {
            Pane::Local => self.local(edited),
            Pane::Ephemeral => self.ephemeral(edited),
        }
    }

    fn local(&mut self, mut tree: Node) -> Planned<Plan> {
        let before = self.before;
        let model = before.model();
        let mut failures = Vec::new();
        find_ephemeral_only(
            &before.layout,
            &mut Path::default(),
            Some(&before.running.tree),
            &tree,
            &mut failures,
        );
        if !failures.is_empty() {
            return Err(failures);
        }
        let mut running = before.running.updated(model, tree.clone());
        while remove_unwanted(model, &running, &before.running.tree, &mut tree) {
            running = running.updated(model, tree.clone());
        }
        refuse_violations(model, &before.running, &running)?;

        let mut after = Snapshot { running, ..before.clone() };
        if Clients::differ(model, &before.running.tree, &tree) {
            after.clients = Arc::new(Clients::read(model, &tree));
        }
        let mut notices = Notices::default();
        let mut victims = evict::orphans(model, &before.running.tree, &tree, &before.ephemeral);
        victims.extend(self.in_the_way.iter().cloned());
        let mut pressed = before.clone();
        loop {
            for (path, reason) in victims {
                evict::evict(model, &mut after.ephemeral, &path, &reason, &mut notices);
            }
            after.effective = match after.ephemeral.children().is_empty() {
                true => after.running.clone(),
                false => pressed
                    .effective
                    .updated(model, overlay::press(&pressed, &tree, &after.ephemeral)),
            };
            victims =
                evict::causes(&after, fresh_violations(model, &after.running, &after.effective));
            if victims.is_empty() {
                return Ok(Plan { after, notices });
            }
            pressed = after.clone();
        }
    }

    fn ephemeral(&mut self, mut tree: Node) -> Planned<Plan> {
        let before = self.before;
        let model = before.model();
        loop {
            let mut arbiter = Arbiter::new(before, self.job.caller.client);
            let settled = arbiter.settle(&tree);
            self.refused.append(&mut arbiter.refused);
            if !arbiter.failures.is_empty() {
                return Err(arbiter.failures);
            }
            let effective = match settled.children().is_empty() {
                true => before.running.clone(),
                false => before
                    .effective
                    .updated(model, overlay::press(before, &before.running.tree, &settled)),
            };
            // What a `when` no longer allows is deleted, which is arbitrated like any delete.
            if !remove_unwanted(model, &effective, &before.ephemeral, &mut tree) {
                refuse_violations(model, &before.effective, &effective)?;
                let after = Snapshot { ephemeral: settled, effective, ..before.clone() };
                return Ok(Plan { after, notices: arbiter.notices });
            }
        }
    }
}

/// Makes the edits to a tree, as far as the caller may.
pub(super) fn edit(
    before: &Snapshot,
    job: &Job,
    original: &Node,
    requests: &mut dyn Iterator<Item = &Request>,
) -> Planned<Node> {
    let (model, client, is_ephemeral) =
        (before.model(), job.caller.client, job.pane == Pane::Ephemeral);
    let (rights, claim) = (before.rights(client, job.pane), arbitrate::claim(client));
    let (mut tree, mut failures) = (original.clone(), Vec::new());
    for Request { edit, unless_held } in requests {
        if let Some(Err(failure)) =
            rights.as_ref().filter(|_| job.is_direct).map(|rights| rights.check_probe(edit))
        {
            failures.push(failure);
            continue;
        }
        let path = &edit.path;
        let is_held = |node: &Node| !is_ephemeral || arbitrate::holds_any(node, client);
        let result = match edit.action {
            _ if *unless_held && original.get(path).is_some_and(is_held) => {
                Err(Error::new(Tag::DataExists, "it was added already").at(path.display(model)))
            }
            Action::Remove if tree.get(path).is_none() => Ok(()),
            // An ephemeral edit may pass through what only a lower pane has.
            Action::Move
                if is_ephemeral
                    && edit.position.is_none()
                    && before.effective.tree.get(path).is_some() =>
            {
                Ok(())
            }
            _ => {
                let mut edit = edit.clone();
                if let Some(node) = edit.action.node_mut().filter(|_| is_ephemeral) {
                    arbitrate::claim_existence(model, node, &claim);
                }
                edit.apply(model, &mut tree)
            }
        };
        failures.extend(result.err().map(|error| Failure { path: path.clone(), error }));
    }
    if !failures.is_empty() {
        return Err(failures);
    }
    rights.map_or(Ok(()), |rights| rights.check_changes(original, &tree)).map(|()| tree)
}

/// Removes from `pane` the nodes whose `when` has turned false, unless this very write set them
/// (RFC 7950, 8.3.2). Returns whether there were any.
fn remove_unwanted(model: &Model, checked: &Checked, original: &Node, pane: &mut Node) -> bool {
    let mut removed = false;
    for Violation { path, .. } in checked.index.violations().filter(|violation| violation.unwanted)
    {
        if pane.get(path).zip(original.get(path)).is_some_and(|(now, then)| now.has_same_data(then))
        {
            pane.remove(model, path);
            removed = true;
        }
    }
    removed
}

/// A module that has no data yet may lack what it makes mandatory. Otherwise it could never be
/// loaded, since data cannot be written before its module is.
pub(crate) fn is_unconfigured(model: &Model, tree: &Node, violation: &Violation) -> bool {
    let module = model[violation.top()].module;
    tree.children().iter().all(|top| model[top.id()].module != module)
}

fn fresh_violations<'v>(
    model: &'v Model,
    before: &'v Checked,
    after: &'v Checked,
) -> impl Iterator<Item = &'v Violation> {
    let is_old = |violation| {
        is_unconfigured(model, &after.tree, violation)
            && before.index.violations().any(|old| old == violation)
    };
    after.index.violations().filter(move |violation| !is_old(violation))
}

fn refuse_violations(model: &Model, before: &Checked, after: &Checked) -> Planned<()> {
    let failure = |violation: &Violation| Failure {
        path: violation.path.clone(),
        error: violation.error.clone(),
    };
    let failures: Vec<_> = fresh_violations(model, before, after).map(failure).collect();
    if failures.is_empty() { Ok(()) } else { Err(failures) }
}

/// Finds what is new in local configuration and may not be there.
pub(crate) fn find_ephemeral_only(
    layout: &Layout,
    path: &mut Path,
    before: Option<&Node>,
    after: &Node,
    found: &mut Vec<Failure>,
) {
    if !layout.share(after.id()).leads_to_ephemeral_only {
        return;
    }
    diff::each(before, Some(after), |changed| {
        let Some(node) = changed.after else { return };
        path.push(changed.step());
        if layout.model[changed.id].marks.ephemeral == Some(Ephemeral::Only) {
            let error = Error::invalid("it can be written only to the ephemeral datastore")
                .with_app_tag("ephemeral-only");
            found
                .push(Failure { path: path.clone(), error: error.at(path.display(&layout.model)) });
        } else {
            find_ephemeral_only(layout, path, changed.before, node, found);
        }
        path.pop();
    });
}
