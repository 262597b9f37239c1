//! Works out the snapshot that a write would lead to. Nothing here has a side effect.

use std::sync::Arc;

use overpane_data::validate::Violation;
use overpane_data::{Action, Edit, Error, Meta, Model, Node, Path, Tag, diff};
use overpane_schema::{Ephemeral, NodeId};

use super::arbitrate::Arbiter;
use super::evict::{self, Victim};
use super::job::Task;
use super::notices::Notices;
use super::{Job, holds, units};
use crate::clients::Clients;
use crate::constraints::Tracking;
use crate::snapshot::Checked;
use crate::{Agent, Failure, Layout, Pane, Request, Snapshot};

pub(crate) struct Plan {
    pub(crate) after: Snapshot,
    pub(crate) notices: Notices,
}

pub(super) struct Planner<'p> {
    agent: &'p Agent,
    before: &'p Snapshot,
    job: &'p Job<'p>,
    /// The hold that this write takes on its units.
    pub(super) claim: Arc<Meta>,
    /// The units that the client was refused.
    refused: Vec<String>,
    /// Ephemeral data that handlers would not accept over the change.
    in_the_way: Vec<Victim>,
    /// Whether the last plan restored retained values, and whether the next may.
    restored: bool,
    may_restore: bool,
    has_news: bool,
}

type Planned<T> = Result<T, Vec<Failure>>;

impl<'p> Planner<'p> {
    pub(super) fn new(
        agent: &'p Agent,
        before: &'p Snapshot,
        job: &'p Job,
        claim: Arc<Meta>,
    ) -> Self {
        Self {
            agent,
            before,
            job,
            claim,
            refused: Vec::new(),
            in_the_way: Vec::new(),
            restored: false,
            may_restore: true,
            has_news: false,
        }
    }

    pub(super) fn take_refused(&mut self) -> Vec<String> {
        std::mem::take(&mut self.refused)
    }

    /// After a failure, whether another plan could succeed. A client's own delete must not fail for
    /// the sake of a value that it would bring back.
    pub(super) fn has_alternative(&mut self) -> bool {
        self.may_restore &= !self.restored;
        std::mem::take(&mut self.has_news) | std::mem::take(&mut self.restored)
    }

    pub(super) fn give_up_alternatives(&mut self) {
        (self.has_news, self.restored) = (false, false);
    }

    /// Hears what handlers refused, and says whether the change is to be made all the same.
    pub(super) fn overrules(&mut self, refused: &[Failure], ephemeral: &Node) -> bool {
        let is_withdrawal = matches!(self.job.task, Task::Withdraw(_) | Task::Clear);
        if self.job.pane == Pane::Ephemeral && matches!(self.job.task, Task::Edit) {
            return false;
        }
        for Failure { path, error } in refused
            .iter()
            .filter(|failure| !is_withdrawal || ephemeral.get(&failure.path).is_some())
        {
            for victim in evict::nearest(self.before.model(), ephemeral, path) {
                self.in_the_way.push((victim, error.message.clone()));
                self.has_news = true;
            }
        }
        is_withdrawal && !self.has_news && refused.iter().all(|failure| !failure.path.is_empty())
    }

    pub(super) fn plan(&mut self, requests: &mut dyn Iterator<Item = &Request>) -> Planned<Plan> {
        let (before, job) = (self.before, self.job);
        let mut plan = match (&job.task, job.pane) {
            (Task::Edit, Pane::Local) => {
                let metrics = &self.agent.metrics;
                let tree = metrics
                    .timed("edit", || edit(before, job, &before.running.tree, None, requests))?;
                metrics.timed("validate", || self.local(tree))?
            }
            (Task::Edit, Pane::Ephemeral) => self.ephemeral(&requests.collect::<Vec<_>>())?,
            (Task::Withdraw(withdrawal), _) => {
                let mut notices = Notices::default();
                let after = Snapshot {
                    ephemeral: holds::withdraw(before, withdrawal, job.caller.client, &mut notices),
                    ..before.clone()
                };
                self.make_way(after.overruled(None), Plan { after, notices })
            }
            (Task::Clear, _) => {
                let after = Snapshot { ephemeral: Node::root(), ..before.clone() };
                self.make_way(Vec::new(), Plan { after, notices: Notices::default() })
            }
            (Task::Learn(plugin, tree), _) => self.learned(plugin, tree)?,
        };
        plan.after.count_holdings(before);
        if matches!(job.task, Task::Edit) && job.pane == Pane::Ephemeral {
            plan.after
                .check_quota(before, job.caller.client)
                .map_err(|error| vec![error.into()])?;
        }
        for mended in before
            .effective
            .index
            .violations_since(&plan.after.effective.index)
            .take_while(|_| !before.unchecked.is_empty())
        {
            plan.after.unchecked.remove(&mended.error.to_string());
        }
        Ok(plan)
    }

    fn local(&mut self, mut tree: Node) -> Planned<Plan> {
        let (before, mut failures) = (self.before, Vec::new());
        let (model, earlier) = (before.model(), &before.running.tree);
        find_ephemeral_only(
            &before.layout,
            &mut Path::default(),
            Some(earlier),
            &tree,
            &mut failures,
        );
        if !failures.is_empty() {
            return Err(failures);
        }
        let mut running = before.running.updated(model, tree.clone());
        while remove_unwanted(model, [&before.running, &running], earlier, &mut tree) {
            running = running.updated(model, tree.clone());
        }
        refuse(fresh_violations(model, &before.running, &running, &before.running))?;
        let services = self.agent.services.read().clone();
        services
            .iter()
            .try_for_each(|service| service.check(model, earlier, &tree))
            .map_err(|error| vec![error.into()])?;

        let (mut after, mut notices) = (Snapshot { running, ..before.clone() }, Notices::default());
        let is_new_policy = Clients::differ(model, earlier, &tree);
        if is_new_policy {
            after.clients = Arc::new(Clients::read(model, &tree));
            after.ephemeral = holds::reevaluate(before, &after, &mut notices);
        }
        let mut victims = orphans(&after, earlier, &tree);
        victims.append(&mut after.overwritten(earlier, self.job));
        victims.append(&mut after.overruled((!is_new_policy).then_some(earlier)));
        Ok(self.make_way(victims, Plan { after, notices }))
    }

    fn learned(&mut self, plugin: &str, tree: &Node) -> Planned<Plan> {
        let mut after = self.before.clone();
        after.lessons.insert(plugin.to_owned(), tree.clone());
        after.gather_lessons();
        refuse(after.violations_from_learned().iter())?;
        Ok(self.make_way(
            orphans(&after, &self.before.learned, &after.learned),
            Plan { after, notices: Notices::default() },
        ))
    }

    /// Evicts these victims, and then whatever leaves `effective` invalid.
    fn make_way(&self, mut victims: Vec<Victim>, Plan { mut after, mut notices }: Plan) -> Plan {
        let (before, model) = (self.before, self.before.model());
        victims.extend(self.in_the_way.iter().cloned());
        let mut pressed = before.clone();
        loop {
            for (path, reason) in victims {
                evict::evict(model, &mut after.ephemeral, &path, &reason, &mut notices);
            }
            after.press(&pressed);
            pressed = after.clone();
            let broken: Vec<_> =
                fresh_violations(model, &before.effective, &pressed.effective, &pressed.running)
                    .collect();
            if broken.is_empty() {
                return Plan { after, notices };
            }
            let unlearned = after.shed_lessons();
            victims = if unlearned {
                orphans(&after, &pressed.learned, &after.learned)
            } else {
                evict::causes(&pressed, broken.into_iter())
            };
            if !unlearned && after.ephemeral.children().is_empty() {
                return Plan { after, notices };
            }
        }
    }

    fn ephemeral(&mut self, requests: &[&Request]) -> Planned<Plan> {
        let (before, job, metrics) = (self.before, self.job, &self.agent.metrics);
        let mut tree = metrics.timed("edit", || {
            edit(before, job, &before.ephemeral, Some(&self.claim), &mut requests.iter().copied())
        })?;
        loop {
            let mut arbiter = Arbiter::new(before, job, &self.claim);
            requests
                .iter()
                .filter(|request| request.edit.position.is_some())
                .for_each(|request| arbiter.check_move(&request.edit.path));
            let mut after = Snapshot {
                ephemeral: metrics.timed("arbitrate", || arbiter.settle(&tree)),
                ..before.clone()
            };
            self.refused.append(&mut arbiter.refused);
            if !arbiter.failures.is_empty() {
                return Err(arbiter.failures);
            }
            self.restored = arbiter.restore(&mut after.ephemeral, self.may_restore);
            metrics.timed("validate", || after.press(before));
            // What a `when` no longer allows is deleted, which is arbitrated like any delete.
            if !remove_unwanted(
                before.model(),
                [&before.effective, &after.effective],
                &before.ephemeral,
                &mut tree,
            ) {
                let notices = arbiter.notices;
                return self.validate(&mut after).map(|()| Plan { after, notices });
            }
        }
    }

    /// Refuses what the write's level does not let through, and keeps track of the rest.
    fn validate(&self, after: &mut Snapshot) -> Planned<()> {
        let (before, caller) = (self.before, self.job.caller);
        let against_state =
            self.agent.violations_against_state(after, Some(&before.effective.tree));
        let fresh =
            fresh_violations(before.model(), &before.effective, &after.effective, &after.running);
        let counts = |violation: &&Violation| {
            violation.counts_at(caller.options.level)
                || before
                    .check_level(violation.path.id(), self.job.vouched, caller.options.level)
                    .is_err()
        };
        let (refused, passed): (Vec<_>, Vec<_>) = fresh.partition(counts);
        refuse(refused.into_iter().chain(against_state.iter().filter(counts)))?;
        let tracking = Tracking {
            client: caller.client,
            operation: caller.operation.clone(),
            serial: self.claim.holders[0].serial,
        };
        after.unchecked.extend(
            passed.into_iter().map(|violation| (violation.error.to_string(), tracking.clone())),
        );
        Ok(())
    }
}

/// What has lost its parent in a change to a lower pane, and finds none in the other.
fn orphans(after: &Snapshot, from: &Node, to: &Node) -> Vec<Victim> {
    let mut found = evict::orphans(after.model(), from, to, &after.ephemeral);
    found.retain(|(path, _)| after.running.tree.get(path).or(after.learned.get(path)).is_none());
    found
}

impl Snapshot {
    pub(crate) fn gather_lessons(&mut self) {
        let mut learned = Node::root();
        for lesson in self.lessons.values() {
            // A merge at the root does not fail.
            let _ = Edit::new(Path::ROOT, Action::Merge(lesson.clone()))
                .apply(self.model(), &mut learned);
        }
        self.learned = learned;
    }

    /// What learned values break over local configuration alone.
    fn violations_from_learned(&self) -> Vec<Violation> {
        let bare = Snapshot { ephemeral: Node::root(), ..self.clone() };
        let (mut local, mut both) = (Snapshot { learned: Node::root(), ..bare.clone() }, bare);
        local.press(self);
        both.press(&local);
        fresh_violations(self.model(), &self.running, &both.effective, &self.running)
            .cloned()
            .collect()
    }

    /// Learned values block nothing. Drops those of the plugins at fault, and says whether it did.
    pub(crate) fn shed_lessons(&mut self) -> bool {
        let Some(violation) = self.violations_from_learned().into_iter().next() else {
            return false;
        };
        let culprit = self
            .lessons
            .iter()
            .find(|(_, lesson)| lesson.child(violation.top()).is_some())
            .or(self.lessons.iter().next());
        let Some(plugin) = culprit.map(|(plugin, _)| plugin.clone()) else { return false };
        self.lessons.remove(&plugin);
        self.gather_lessons();
        true
    }
}

/// Makes the edits to a tree, as far as the caller may. `claim` is for the ephemeral pane.
pub(super) fn edit(
    before: &Snapshot,
    job: &Job,
    original: &Node,
    claim: Option<&Arc<Meta>>,
    requests: &mut dyn Iterator<Item = &Request>,
) -> Planned<Node> {
    let (model, client) = (before.model(), job.caller.client);
    let (rights, mut tree, mut failures) =
        (before.rights(client, job.pane), original.clone(), Vec::new());
    for Request { edit, unless_held } in requests {
        if let Some(Err(failure)) =
            rights.as_ref().filter(|_| job.is_direct).map(|rights| rights.check_probe(edit))
        {
            failures.push(failure);
            continue;
        }
        let path = &edit.path;
        let is_held = |node: &Node| {
            claim.is_none()
                || units::find_held(node, &mut |unit| {
                    units::holders(unit).find(|&holder| holder == client)
                })
                .is_some()
        };
        let result = match edit.action {
            _ if *unless_held && original.get(path).is_some_and(is_held) => {
                Err(Error::new(Tag::DataExists, "it was added already").at(path.display(model)))
            }
            Action::Remove if tree.get(path).is_none() => Ok(()),
            // An ephemeral edit may pass through what only a lower pane has.
            Action::Move
                if claim.is_some()
                    && edit.position.is_none()
                    && before.effective.tree.get(path).is_some() =>
            {
                Ok(())
            }
            _ => {
                let mut edit = edit.clone();
                edit.action
                    .node_mut()
                    .zip(claim)
                    .into_iter()
                    .for_each(|(node, claim)| units::claim_existence(model, node, claim));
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
fn remove_unwanted(
    model: &Model,
    [before, after]: [&Checked; 2],
    original: &Node,
    pane: &mut Node,
) -> bool {
    let mut removed = false;
    for Violation { path, .. } in
        after.index.violations_since(&before.index).filter(|violation| violation.unwanted)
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
fn is_unconfigured(model: &Model, tree: &Node, violation: &Violation) -> bool {
    let module = model[violation.top()].module;
    tree.children().iter().all(|top| model[top.id()].module != module)
}

/// So may an ephemeral-only subtree that has none, since local configuration cannot supply it.
fn is_vacant(model: &Model, tree: &Node, violation: &Violation) -> bool {
    let is_only = |id: NodeId| model[id].marks.ephemeral == Some(Ephemeral::Only);
    violation
        .path
        .iter()
        .position(|step| is_only(step.id))
        .is_some_and(|top| tree.get(&violation.path[..=top]).is_none())
}

pub(crate) fn is_excused(model: &Model, tree: &Node, violation: &Violation) -> bool {
    is_unconfigured(model, tree, violation) || is_vacant(model, tree, violation)
}

/// The violations that a change from `before` to `after` is to blame for.
fn fresh_violations<'v>(
    model: &'v Model,
    before: &'v Checked,
    after: &'v Checked,
    running: &'v Checked,
) -> impl Iterator<Item = &'v Violation> {
    let is_due = move |violation: &&Violation| {
        !(is_vacant(model, &after.tree, violation)
            || running.index.has(violation) && is_unconfigured(model, &after.tree, violation))
    };
    let was_excused = move |violation: &&Violation| {
        before.index.has(violation)
            && after.index.has(violation)
            && is_excused(model, &before.tree, violation)
    };
    after
        .index
        .violations_since(&before.index)
        .chain(running.index.violations().filter(was_excused))
        .filter(is_due)
}

fn refuse<'v>(violations: impl Iterator<Item = &'v Violation>) -> Planned<()> {
    let failures: Vec<_> = violations
        .map(|violation| Failure { path: violation.path.clone(), error: violation.error.clone() })
        .collect();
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
