//! Changes to who holds what that come from no edit: withdrawals, and changes of rank or rights.

use std::collections::BTreeMap;
use std::sync::Arc;

use overpane_data::{Error, Holder, Meta, Model, Node, Path, Step, Tag, diff};

use super::arbitrate::may_take;
use super::notices::Notices;
use super::units::{
    held, holders, holding, is_empty_skeleton, is_label, is_whole_unit, only_for, strength,
    take_best,
};
use crate::{Client, Pane, Snapshot};

/// Holds that a client gives up.
pub(crate) struct Withdrawal {
    pub(crate) client: Client,
    pub(crate) under: Path,
    /// Only those from writes before this number.
    pub(crate) before: u64,
}

struct Revision<'r> {
    snapshot: &'r Snapshot,
    notices: &'r mut Notices,
    path: Path,
    /// Whether a hold stays.
    keeps: &'r dyn Fn(&Path, &Holder) -> bool,
    /// What those who lose a hold are told, if they are.
    reason: Option<&'r str>,
    /// The clients whose units handlers must hear of again.
    reranked: &'r [Client],
    /// The last record that was renewed and what it became, since runs of units share one.
    renewed: Option<[Arc<Meta>; 2]>,
}

/// The pane without some of a client's holds.
pub(super) fn withdraw(
    snapshot: &Snapshot,
    withdrawal: &Withdrawal,
    by: Client,
    notices: &mut Notices,
) -> Node {
    let Withdrawal { client, under, before } = withdrawal;
    let keeps = |_: &Path, holder: &Holder| holder.client != client.0 || holder.serial >= *before;
    let reason = (by != *client).then_some("the operator withdrew it");
    if *before == u64::MAX {
        notices.quit(*client, under.clone());
    }
    let mut revision = Revision {
        snapshot,
        notices,
        path: Path::ROOT,
        keeps: &keeps,
        reason,
        reranked: &[],
        renewed: None,
    };
    revision.along(&snapshot.ephemeral, under).unwrap_or_else(Node::root)
}

/// The pane under the clients' new priorities, rights and policy.
pub(super) fn reevaluate(before: &Snapshot, after: &Snapshot, notices: &mut Notices) -> Node {
    let is_listed = |client: Client| after.clients.find(client.name()).is_some();
    let mut changed: Vec<_> = before
        .clients
        .all()
        .filter(|&client| !is_listed(client) || !before.clients.treat_alike(&after.clients, client))
        .collect();
    changed.sort();
    for &client in changed.iter().filter(|&&client| is_listed(client)) {
        notices.reevaluated(client, before.clients.priority(client));
    }
    changed.retain(|client| before.holdings.contains_key(client));
    if changed.is_empty()
        && (before.clients.policy == after.clients.policy
            || !before.clients.policy.any(|knobs| knobs.retains))
    {
        return before.ephemeral.clone();
    }
    let rights: BTreeMap<_, _> = changed
        .iter()
        .map(|&client| (client, (is_listed(client), after.rights(client, Pane::Ephemeral))))
        .collect();
    let keeps = |path: &Path, holder: &Holder| {
        rights.get(&Client(holder.client)).is_none_or(|(is_listed, rights)| {
            *is_listed && rights.as_ref().is_none_or(|rights| rights.may_hold(path))
        })
    };
    changed.retain(|&client| before.clients.priority(client) != after.clients.priority(client));
    let reason = Some("its holder may no longer write it");
    let mut revision = Revision {
        snapshot: after,
        notices,
        path: Path::ROOT,
        keeps: &keeps,
        reason,
        reranked: &changed,
        renewed: None,
    };
    revision.along(&before.ephemeral, &[]).unwrap_or_else(Node::root)
}

impl Revision<'_> {
    /// Revises what lies at the end of `steps` from a node, or with none all of it.
    fn along(&mut self, node: &Node, steps: &[Step]) -> Option<Node> {
        let model = self.snapshot.model();
        let mut revised = match steps.split_first() {
            _ if is_whole_unit(model, node) => return self.unit(node),
            Some((step, rest)) if step.key.is_some() || model[step.id].list.is_none() => {
                let (mut revised, child) =
                    (node.clone(), node.step(step).filter(|_| !is_label(model, step.id)));
                child.inspect(|child| {
                    revised.put(model, step, self.inside(step.clone(), child, rest), None)
                });
                revised
            }
            only => node.mapped(model, |step, child| {
                match is_label(model, step.id) || only.is_some_and(|(only, _)| only.id != step.id) {
                    true => Some(child.clone()),
                    false => self.inside(step, child, &[]),
                }
            }),
        };
        if steps.is_empty() && !node.holders().is_empty() {
            revised = self.unit(&revised).unwrap_or_else(|| held(&revised, &Arc::default()));
        }
        let is_gone = is_empty_skeleton(model, &revised);
        if is_gone && model[node.id()].marks.exclusive {
            self.notices.freed(self.path.clone());
        }
        (!is_gone).then_some(revised)
    }

    fn inside(&mut self, step: Step, child: &Node, rest: &[Step]) -> Option<Node> {
        self.path.push(step);
        let revised = self.along(child, rest);
        self.path.pop();
        revised
    }

    fn unit(&mut self, unit: &Node) -> Option<Node> {
        let (snapshot, path, keeps) = (self.snapshot, &self.path, self.keeps);
        if unit.retained().next().is_none()
            && unit.holders().iter().all(|holder| keeps(path, holder))
        {
            return Some(self.renew(unit.clone()));
        }
        let (model, clients) = (snapshot.model(), &snapshot.clients);
        let text = || path.display(model).to_string();
        for (holder, reason) in unit
            .holders()
            .iter()
            .filter(|holder| !keeps(path, holder))
            .zip(self.reason.into_iter().cycle())
        {
            self.notices.evicted(Client(holder.client), text(), reason);
        }
        let kept = |value| only_for(value, |holder| keeps(path, holder));
        let mut current = kept(unit);
        let mut retained: Vec<_> = unit
            .retained()
            .filter(|_| snapshot.knobs(unit.id()).retains)
            .filter_map(kept)
            .collect();
        let rank = |value: &Node| strength(clients, value).unwrap_or_default();
        let is_due = |value: &Node| {
            current.as_ref().is_none_or(|current| may_take(rank(value), rank(current)))
                && snapshot.may_show(path, value)
        };
        if let Some(best) = take_best(clients, &mut retained, is_due) {
            for (loser, winner) in
                current.iter().flat_map(holders).zip(clients.owner(&best).into_iter().cycle())
            {
                self.notices.preempted(loser, winner, text());
            }
            self.notices.restored(model, path, &best);
            retained.extend(current.replace(best));
        }
        let Some(current) = current else {
            self.notices.freed(path.clone());
            return None;
        };
        let mut meta = holding(current.holders().to_vec(), retained);
        Arc::make_mut(&mut meta).epoch = unit.meta.as_ref().map_or(0, |meta| meta.epoch);
        Some(self.renew(held(&current, &meta)))
    }

    /// Makes a unit differ from what it was, if one of its holders has another priority.
    fn renew(&mut self, mut unit: Node) -> Node {
        if let Some(old) = unit
            .meta
            .clone()
            .filter(|_| holders(&unit).any(|holder| self.reranked.contains(&holder)))
        {
            self.renewed.take_if(|[last, _]| !Arc::ptr_eq(last, &old));
            let [_, new] = self.renewed.get_or_insert_with(|| {
                [
                    old.clone(),
                    Arc::new(Meta { epoch: old.epoch.wrapping_add(1), ..Meta::clone(&old) }),
                ]
            });
            unit.meta = Some(new.clone());
        }
        unit
    }
}

fn tally(
    model: &Model,
    before: Option<&Node>,
    after: Option<&Node>,
    counts: &mut BTreeMap<Client, isize>,
) {
    diff::each(before, after, |changed| {
        for (node, sign) in [(changed.before, -1), (changed.after, 1)] {
            let values = node.into_iter().flat_map(|node| node.retained().chain([node]));
            values.flat_map(holders).for_each(|holder| *counts.entry(holder).or_default() += sign);
        }
        if !model[changed.id].marks.atomic {
            tally(model, changed.before, changed.after, counts);
        }
    });
}

impl Snapshot {
    /// Brings the count of each client's units up to date with the pane.
    pub(crate) fn count_holdings(&mut self, earlier: &Snapshot) {
        let mut counts = BTreeMap::new();
        tally(self.model(), Some(&earlier.ephemeral), Some(&self.ephemeral), &mut counts);
        self.holdings = earlier.holdings.clone();
        for (client, change) in counts.into_iter().filter(|(_, change)| *change != 0) {
            match self.holdings.get(&client).unwrap_or(&0).saturating_add_signed(change) {
                0 => self.holdings.remove(&client),
                count => self.holdings.insert(client, count),
            };
        }
    }

    /// Refuses a write that has taken a client further past a limit.
    pub(super) fn check_quota(&self, earlier: &Snapshot, client: Client) -> Result<(), Error> {
        let [had, has] =
            [earlier, self].map(|side| side.holdings.get(&client).copied().unwrap_or(0));
        let refuse = |app_tag: &str, message: String| {
            Err(Error::new(Tag::ResourceDenied, message).with_app_tag(app_tag))
        };
        match (self.clients.quota(client), self.clients.policy.max_clients) {
            (Some(most), _) if has > most.max(had) => refuse(
                "quota-exceeded",
                format!("{client} would hold {has} units, and may hold {most}"),
            ),
            (_, Some(most)) if had == 0 && has > 0 && self.holdings.len() > most => refuse(
                "too-many-clients",
                format!("at most {most} clients may hold ephemeral data at once"),
            ),
            _ => Ok(()),
        }
    }
}
