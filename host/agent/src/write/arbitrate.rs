//! Decides whether a client may make a change to the ephemeral pane, and who then holds what.
//!
//! It compares the pane before and after the edits, so implicit deletes are judged like any other.
//! A unit that was written has lost its holders or been copied, which is how it shows.

use std::sync::Arc;

use overpane_data::{Action, Edit, Error, Meta, Model, Node, Path, Step, Tag, diff};
use overpane_schema::{Kind, Level};

use super::Job;
use super::notices::Notices;
use super::units::{
    find_held, held, holders, holding, is_empty_skeleton, is_label, is_whole_unit, only_for,
    take_best,
};
use crate::{Client, Failure, Priority, Snapshot};

/// A tie keeps the first owner, so two equal clients cannot oscillate (RFC 7921, 7.8).
pub(super) fn may_take(writer: Priority, owner: Priority) -> bool {
    writer > owner
}

pub(super) struct Arbiter<'a> {
    before: &'a Snapshot,
    model: &'a Model,
    job: &'a Job<'a>,
    client: Client,
    priority: Priority,
    claim: &'a Arc<Meta>,
    path: Path,
    /// Retained values that are to take the place of units that their owner has removed.
    restorable: Vec<(Path, Node)>,
    pub(super) failures: Vec<Failure>,
    /// The units that the client was refused.
    pub(super) refused: Vec<String>,
    pub(super) notices: Notices,
}

impl<'a> Arbiter<'a> {
    pub(super) fn new(before: &'a Snapshot, job: &'a Job, claim: &'a Arc<Meta>) -> Self {
        let client = job.caller.client;
        Self {
            before,
            model: before.model(),
            job,
            client,
            priority: before.clients.priority(client),
            claim,
            path: Path::ROOT,
            restorable: Vec::new(),
            failures: Vec::new(),
            refused: Vec::new(),
            notices: Notices::default(),
        }
    }

    /// The edited pane with its holders set, and without ancestors that lead nowhere.
    pub(super) fn settle(&mut self, edited: &Node) -> Node {
        self.children(Some(&self.before.ephemeral), Some(edited)).unwrap_or_else(Node::root)
    }

    /// Moving an entry takes the right to change all of it.
    pub(super) fn check_move(&mut self, path: &Path) {
        let Some(entry) = self.before.ephemeral.get(path) else { return };
        self.path = path.clone();
        find_held(entry, &mut |unit| self.outranking(unit))
            .inspect(|&owner| self.refuse("outranked", owner));
        self.path.clear();
    }

    /// Puts retained values back if it is `wanted`, and says whether it did any.
    pub(super) fn restore(&mut self, pane: &mut Node, wanted: bool) -> bool {
        let mut restored = false;
        for (path, value) in std::mem::take(&mut self.restorable) {
            let is_excluded = (0..path.len()).any(|depth| {
                let mut siblings = pane.get(&path[..depth]).into_iter().flat_map(Node::children);
                siblings.any(|sibling| self.model.exclude_each_other(path[depth].id, sibling.id()))
            });
            if wanted
                && !is_excluded
                && Edit::new(path.clone(), Action::Replace(value.clone()))
                    .apply(self.model, pane)
                    .is_ok()
            {
                self.notices.restored(self.model, &path, &value);
                restored = true;
            } else {
                self.notices.freed(path);
            }
        }
        restored
    }

    fn children(&mut self, before: Option<&Node>, after: Option<&Node>) -> Option<Node> {
        let mut settled = after.cloned();
        for child in diff::children(before, after).filter(|child| !is_label(self.model, child.id)) {
            let node = if child.is_list() {
                let mut entries = child.after.and_then(Node::entries).cloned();
                diff::each_entry(&child, |entry| {
                    let node = self.instance(entry.step(), entry.before, entry.after);
                    if let (Some(entries), Some(key), Some(_)) =
                        (&mut entries, entry.key, entry.after)
                    {
                        match node {
                            Some(node) => entries.insert(key.clone(), node),
                            None => entries.remove(key),
                        };
                    }
                });
                entries.map(|entries| Node::list(child.id, entries))
            } else {
                self.instance(child.step(), child.before, child.after)
            };
            if let Some(settled) = &mut settled {
                settled.set_child(self.model, child.id, node);
            }
        }
        settled
    }

    fn instance(
        &mut self,
        step: Step,
        before: Option<&Node>,
        after: Option<&Node>,
    ) -> Option<Node> {
        if diff::same(before, after) {
            return after.cloned();
        }
        let is_exclusive = self.model[step.id].marks.exclusive;
        self.path.push(step);
        let creator = before
            .filter(|_| is_exclusive)
            .and_then(|old| find_held(old, &mut |unit| holders(unit).next()));
        let settled = match creator.filter(|&creator| creator != self.client) {
            Some(creator) => {
                self.refuse("exclusive", (creator, self.before.clients.priority(creator)));
                before.cloned()
            }
            None if before.or(after).is_some_and(|node| is_whole_unit(self.model, node)) => {
                let signed = after.map(|new| self.signed(new));
                self.unit(before, signed.as_ref())
            }
            None => self.ancestor(before, after).map(|node| self.signed(&node)),
        };
        if creator.is_some() && settled.is_none() {
            self.notices.freed(self.path.clone());
        }
        self.path.pop();
        settled
    }

    /// Fills in a node's `cname`, which can be no name but the writer's.
    fn signed(&mut self, node: &Node) -> Node {
        let mut node = node.clone();
        for &id in
            self.model[node.id()].data_children.iter().filter(|&&id| self.model[id].marks.cname)
        {
            match node.child(id).and_then(Node::value) {
                None => {
                    node.set_child(self.model, id, Some(Node::leaf(id, self.client.name().into())))
                }
                Some(name) if name.text() == self.client.name() => {}
                Some(_) => {
                    let message = format!(
                        "its {} must be the writer's own name, {}",
                        self.model[id].name, self.client
                    );
                    self.fail(Error::new(Tag::InUse, message).with_app_tag("exclusive"));
                }
            }
        }
        node
    }

    fn unit(&mut self, before: Option<&Node>, after: Option<&Node>) -> Option<Node> {
        self.admit();
        if let Some((old, _)) = before.zip(after).filter(|(old, new)| old.has_same_data(new)) {
            return Some(held(old, &self.joining(old)));
        }
        after.inspect(|new| self.require_right_to_show(new));
        let Some(old) = before else {
            self.require_mark();
            return after.map(|new| held(new, self.claim));
        };
        if !self.take(old) {
            return Some(old.clone());
        }
        let retains = self.before.knobs(old.id()).retains;
        let mut retained =
            self.others(old.retained().chain(after.and(Some(old))).filter(|_| retains));
        if let Some(new) = after {
            return Some(held(new, &self.claim_over(self.claim.holders.clone(), retained)));
        }
        let is_own = self.before.clients.owner(old).is_some_and(|(owner, _)| owner == self.client);
        match take_best(&self.before.clients, &mut retained, |value| {
            is_own && self.before.may_show(&self.path, value)
        }) {
            Some(best) => self.restorable.push((
                self.path.clone(),
                held(&best, &holding(best.holders().to_vec(), retained)),
            )),
            None => self.notices.freed(self.path.clone()),
        }
        None
    }

    fn ancestor(&mut self, before: Option<&Node>, after: Option<&Node>) -> Option<Node> {
        let about = &self.model[self.path.id()];
        let old = before.filter(|old| !old.holders().is_empty());
        let Some(mut node) = self.children(before, after) else {
            if let Some(old) = old {
                self.admit();
                self.take(old);
                self.notices.freed(self.path.clone());
            }
            return None;
        };
        let is_claimed =
            !node.holders().is_empty() && old.is_none_or(|old| old.holders() != node.holders());
        if is_claimed {
            self.admit();
        }
        match old {
            Some(old) if is_claimed => node = held(&node, &self.joining(old)),
            Some(Node { meta: Some(meta), .. }) => node = held(&node, meta),
            None if is_claimed => {
                self.require_mark();
                self.require_right_to_show(&node);
            }
            _ => {}
        }
        let needs_lower =
            before.is_none() && about.kind != Kind::Container && about.marks.ephemeral.is_none();
        let is_below = || {
            [&self.before.running.tree, &self.before.learned]
                .iter()
                .any(|pane| pane.get(&self.path).is_some())
        };
        if needs_lower && about.marks.leads_to_ephemeral && !is_claimed && !is_below() {
            let message =
                "it is not in local configuration, and the ephemeral datastore cannot create it";
            self.fail(Error::new(Tag::DataMissing, message).with_app_tag("not-ephemeral"));
        }
        Some(node).filter(|node| !is_empty_skeleton(self.model, node))
    }

    /// Those of these values that other clients hold, without this one.
    fn others<'n>(&self, values: impl Iterator<Item = &'n Node>) -> Vec<Node> {
        values
            .filter_map(|value| only_for(value, |holder| holder.client != self.client.0))
            .collect()
    }

    /// The units of one write share their record where they can.
    fn claim_over(&self, holders: Vec<overpane_data::Holder>, retained: Vec<Node>) -> Arc<Meta> {
        if holders == self.claim.holders && retained.is_empty() {
            self.claim.clone()
        } else {
            holding(holders, retained)
        }
    }

    /// The holders of `old`, with this write's hold among them.
    fn joining(&mut self, old: &Node) -> Arc<Meta> {
        let (mut holders, own) = (old.holders().to_vec(), self.claim.holders[0].clone());
        match holders.iter_mut().find(|holder| holder.client == own.client) {
            Some(earlier) => *earlier = own,
            None => holders.push(own),
        }
        self.notices.written(self.client, self.path.clone());
        self.claim_over(holders, self.others(old.retained()))
    }

    fn outranking(&self, unit: &Node) -> Option<(Client, Priority)> {
        self.before
            .clients
            .owner(unit)
            .filter(|&(owner, priority)| owner != self.client && !may_take(self.priority, priority))
    }

    /// Changes or deletes a unit, and says whether the client has the right to.
    fn take(&mut self, old: &Node) -> bool {
        if let Some(owner) = self.outranking(old) {
            self.refuse("outranked", owner);
            return false;
        }
        for loser in holders(old).filter(|&holder| holder != self.client) {
            self.notices.preempted(
                loser,
                (self.client, self.priority),
                self.path.display(self.model).to_string(),
            );
        }
        self.notices.written(self.client, self.path.clone());
        true
    }

    fn refuse(&mut self, app_tag: &str, (owner, priority): (Client, Priority)) {
        self.refused.push(self.path.display(self.model).to_string());
        let message = match app_tag {
            "exclusive" => format!("it is exclusive to {owner}, which made it"),
            _ => format!(
                "{owner} owns it with priority {}, and {} has priority {}",
                priority.0, self.client, self.priority.0
            ),
        };
        let error = Error::new(Tag::InUse, message).with_app_tag(app_tag);
        self.fail(
            error
                .with_info("overpane-i2rs:owner", owner)
                .with_info("overpane-i2rs:owner-priority", priority.0),
        );
    }

    /// What the operator and the model must allow for any write to a unit.
    fn admit(&mut self) {
        let (id, level) = (self.path.id(), self.job.caller.options.level);
        if !self.before.knobs(id).writes {
            self.fail(
                Error::new(Tag::AccessDenied, "the operator has turned ephemeral writes off")
                    .with_app_tag("ephemeral-writes-off"),
            );
        } else if level != Level::FullCheck {
            self.before
                .check_level(id, self.job.vouched, level)
                .unwrap_or_else(|error| self.fail(error));
        }
    }

    fn require_right_to_show(&mut self, new: &Node) {
        if !self.before.knobs(new.id()).lets_hide(self.priority)
            && self.before.hides_local(&self.path, new)
        {
            let message = format!(
                "it would hide a local value, which the operator's policy does not let {} do",
                self.client
            );
            self.fail(Error::new(Tag::InUse, message).with_app_tag("local-wins"));
        }
    }

    fn require_mark(&mut self) {
        if self.model[self.path.id()].marks.ephemeral.is_none() {
            self.fail(
                Error::invalid("it is not marked ephemeral, so it can be written only to running")
                    .with_app_tag("not-ephemeral"),
            );
        }
    }

    fn fail(&mut self, error: Error) {
        self.failures.push(Failure {
            path: self.path.clone(),
            error: error.at(self.path.display(self.model)),
        });
    }
}
