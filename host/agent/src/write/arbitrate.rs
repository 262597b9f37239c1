//! Decides whether a client may make a change to the ephemeral pane, and who then holds what.
//!
//! It compares the pane before and after the edits, so implicit deletes are judged like any other.
//! A unit that was written has lost its holders or been copied, which is how it shows.

use std::sync::Arc;

use overpane_data::{Body, Error, Holder, Meta, Model, Node, Path, Step, Tag, diff};
use overpane_schema::{Kind, Schema};

use super::notices::Notices;
use crate::{Client, Failure, Priority, Snapshot};

/// A tie keeps the first owner, so two equal clients cannot oscillate (RFC 7921, 7.8).
fn may_take(writer: Priority, owner: Priority) -> bool {
    writer > owner
}

/// Whether a node is owned as a whole. Other nodes are at most owned for existing.
pub(crate) fn is_whole_unit(schema: &Schema, node: &Node) -> bool {
    match node.body() {
        Body::Leaf(_) => !schema[node.id()].is_key,
        Body::Any(_) => true,
        Body::Inner(_) => schema[node.id()].marks.atomic,
        Body::List(_) => false,
    }
}

/// Whether a node is there only to lead to others, and leads to none.
pub(crate) fn is_empty_skeleton(schema: &Schema, node: &Node) -> bool {
    node.is_bare(schema) && node.holders().is_empty()
}

pub(super) fn claim(client: Client) -> Arc<Meta> {
    Arc::new(Meta { holders: vec![Holder { client: client.0 }], ..Meta::default() })
}

pub(super) fn holds_any(node: &Node, client: Client) -> bool {
    node.holders().iter().any(|holder| holder.client == client.0)
        || node.children().iter().any(|child| holds_any(child, client))
        || node
            .entries()
            .is_some_and(|entries| entries.iter().any(|(_, entry)| holds_any(entry, client)))
}

/// Gives `node` these holders, and keeps its annotations.
pub(crate) fn held(node: &Node, by: &Arc<Meta>) -> Node {
    let mut node = node.clone();
    node.meta = Some(match node.annotations() {
        annotations if annotations == by.annotations => by.clone(),
        annotations => {
            Arc::new(Meta { annotations: annotations.to_vec(), holders: by.holders.clone() })
        }
    });
    node
}

/// Marks the nodes of a payload that are written for their own sake: presence containers, and
/// entries with only their keys. Afterwards they could not be told from mere ancestors.
pub(crate) fn claim_existence(schema: &Schema, node: &mut Node, claim: &Arc<Meta>) {
    if let Some(claimed) = claimed(schema, node, claim) {
        *node = claimed;
    }
}

fn claimed(schema: &Schema, node: &Node, claim: &Arc<Meta>) -> Option<Node> {
    if is_whole_unit(schema, node) {
        return None;
    }
    let about = &schema[node.id()];
    if let Some(entries) = node.entries() {
        let mut copy = None;
        for (key, entry) in entries.iter().filter(|_| !about.marks.atomic) {
            if let Some(entry) = claimed(schema, entry, claim) {
                copy.get_or_insert_with(|| entries.clone()).insert(key.clone(), entry);
            }
        }
        return copy.map(|entries| Node::list(node.id(), entries));
    }
    let is_unit = match about.kind {
        Kind::PresenceContainer => about.marks.ephemeral.is_some() || node.children().is_empty(),
        Kind::List => is_empty_skeleton(schema, node),
        _ => false,
    };
    let mut copy = is_unit.then(|| held(node, claim));
    for child in node.children() {
        if let Some(child) = claimed(schema, child, claim) {
            copy.get_or_insert_with(|| node.clone()).set_child(schema, child.id(), Some(child));
        }
    }
    copy
}

pub(super) struct Arbiter<'a> {
    before: &'a Snapshot,
    model: &'a Model,
    client: Client,
    priority: Priority,
    claim: Arc<Meta>,
    path: Path,
    pub(super) failures: Vec<Failure>,
    /// The units that the client was refused.
    pub(super) refused: Vec<String>,
    pub(super) notices: Notices,
}

impl<'a> Arbiter<'a> {
    pub(super) fn new(before: &'a Snapshot, client: Client) -> Self {
        let priority = before.clients.priority(client);
        Self {
            before,
            model: before.model(),
            client,
            priority,
            claim: claim(client),
            path: Path::ROOT,
            failures: Vec::new(),
            refused: Vec::new(),
            notices: Notices::by(client, priority),
        }
    }

    /// The edited pane with its holders set, and without ancestors that lead nowhere.
    pub(super) fn settle(&mut self, edited: &Node) -> Node {
        self.children(Some(&self.before.ephemeral), Some(edited)).unwrap_or_else(Node::root)
    }

    fn children(&mut self, before: Option<&Node>, after: Option<&Node>) -> Option<Node> {
        let mut settled = after.cloned();
        for child in diff::children(before, after).filter(|child| !self.model[child.id].is_key) {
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
        self.path.push(step);
        let settled = match before.or(after).is_some_and(|node| is_whole_unit(self.model, node)) {
            true => self.unit(before, after),
            false => self.ancestor(before, after),
        };
        self.path.pop();
        settled
    }

    fn unit(&mut self, before: Option<&Node>, after: Option<&Node>) -> Option<Node> {
        match (before, after) {
            (Some(old), Some(new)) if old.has_same_data(new) => {
                return Some(held(old, &self.joining(old)));
            }
            (Some(old), _) => self.take(old, after.is_some()),
            (None, _) => self.require_mark(),
        }
        after.map(|new| held(new, &self.claim))
    }

    fn ancestor(&mut self, before: Option<&Node>, after: Option<&Node>) -> Option<Node> {
        let about = &self.model[self.path.id()];
        let old = before.filter(|old| !old.holders().is_empty());
        let Some(mut node) = self.children(before, after) else {
            old.into_iter().for_each(|old| self.take(old, false));
            return None;
        };
        let is_claimed =
            !node.holders().is_empty() && old.is_none_or(|old| old.holders() != node.holders());
        match old {
            Some(old) if is_claimed => node = held(&node, &self.joining(old)),
            Some(Node { meta: Some(meta), .. }) => node = held(&node, meta),
            None if is_claimed => self.require_mark(),
            _ => {}
        }
        let needs_local =
            before.is_none() && about.kind != Kind::Container && about.marks.ephemeral.is_none();
        if needs_local
            && about.marks.leads_to_ephemeral
            && !is_claimed
            && self.before.running.tree.get(&self.path).is_none()
        {
            let message =
                "it is not in local configuration, and the ephemeral datastore cannot create it";
            self.fail(Error::new(Tag::DataMissing, message).with_app_tag("not-ephemeral"));
        }
        Some(node).filter(|node| !is_empty_skeleton(self.model, node))
    }

    /// The holders of `old`, with the client among them.
    fn joining(&mut self, old: &Node) -> Arc<Meta> {
        let mut holders = old.holders().to_vec();
        if holders.iter().all(|holder| holder.client != self.client.0) {
            holders.extend_from_slice(&self.claim.holders);
            self.notices.gained(self.path.display(self.model).to_string());
        }
        match holders == self.claim.holders {
            true => self.claim.clone(),
            false => Arc::new(Meta { holders, ..Meta::default() }),
        }
    }

    /// Changes or deletes a unit, if the client has the right to.
    fn take(&mut self, old: &Node, stays: bool) {
        let text = || self.path.display(self.model).to_string();
        if let Some((owner, priority)) = self.before.clients.owner(old)
            && owner != self.client
            && !may_take(self.priority, priority)
        {
            self.refused.push(text());
            let message = format!(
                "{owner} owns it with priority {}, and {} has priority {}",
                priority.0, self.client, self.priority.0
            );
            let error = Error::new(Tag::InUse, message).with_app_tag("outranked");
            return self.fail(
                error
                    .with_info("overpane-i2rs:owner", owner)
                    .with_info("overpane-i2rs:owner-priority", priority.0),
            );
        }
        for loser in old
            .holders()
            .iter()
            .map(|holder| Client(holder.client))
            .filter(|&holder| holder != self.client)
        {
            self.notices.preempted(loser, text(), stays);
        }
        if !stays {
            self.notices.freed(self.path.clone());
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
