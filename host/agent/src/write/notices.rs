//! What clients are told about their units, and who is waiting for which.

use std::collections::{BTreeMap, HashMap};

use overpane_data::{List, Node, Path, Value};

use crate::{Agent, Client, Priority, Snapshot};

/// How many paths one notification carries.
const BATCH: usize = 20_000;

/// The clients that lost each unit or were refused it. A unit's entry goes when the unit does.
/// Paths are text, so that they outlast a change of schema.
#[derive(Default)]
pub(crate) struct Waiters(HashMap<String, Vec<Client>>);

impl Waiters {
    pub(super) fn enrol(&mut self, client: Client, units: impl IntoIterator<Item = String>) {
        for unit in units {
            let waiting = self.0.entry(unit).or_default();
            if !waiting.contains(&client) {
                waiting.push(client);
            }
        }
    }

    fn withdraw(&mut self, client: Client, unit: &str) {
        if let Some(waiting) = self.0.get_mut(unit) {
            waiting.retain(|other| *other != client);
            if waiting.is_empty() {
                self.0.remove(unit);
            }
        }
    }
}

/// The news from one write, held back until it has been committed.
#[derive(Default)]
pub(super) struct Notices {
    winner: Option<(Client, Priority)>,
    /// For each loser, its units and whether they still exist.
    preempted: BTreeMap<Client, Vec<(String, bool)>>,
    /// For each holder, its units and the first reason.
    evicted: BTreeMap<Client, (Vec<String>, String)>,
    freed: Vec<Path>,
    gained: Vec<String>,
}

impl Notices {
    pub(super) fn by(winner: Client, priority: Priority) -> Self {
        Self { winner: Some((winner, priority)), ..Self::default() }
    }

    pub(super) fn preempted(&mut self, loser: Client, unit: String, stays: bool) {
        self.preempted.entry(loser).or_default().push((unit, stays));
    }

    pub(super) fn evicted(&mut self, holder: Client, unit: String, reason: &str) {
        self.evicted.entry(holder).or_insert_with(|| (Vec::new(), reason.to_owned())).0.push(unit);
    }

    pub(super) fn freed(&mut self, unit: Path) {
        self.freed.push(unit);
    }

    /// The writer has become a holder of a unit that it may have been waiting for.
    pub(super) fn gained(&mut self, unit: String) {
        self.gained.push(unit);
    }

    pub(super) fn deliver(self, agent: &Agent, after: &Snapshot, waiters: &mut Waiters) {
        if let Some((winner, priority)) = self.winner {
            self.gained.iter().for_each(|unit| waiters.withdraw(winner, unit));
            for (loser, units) in self.preempted {
                let about = [
                    ("winner", winner.name().into()),
                    ("winner-priority", Value::Int(priority.0.into())),
                ];
                send(agent, after, "preempted", loser, units.iter().map(|(unit, _)| unit), &about);
                units.iter().for_each(|(unit, _)| waiters.withdraw(winner, unit));
                waiters.enrol(
                    loser,
                    units.into_iter().filter_map(|(unit, stays)| stays.then_some(unit)),
                );
            }
        }
        for (holder, (units, reason)) in &self.evicted {
            send(
                agent,
                after,
                "evicted",
                *holder,
                units.iter(),
                &[("reason", reason.as_str().into())],
            );
        }
        let mut released: BTreeMap<Client, Vec<String>> = BTreeMap::new();
        for unit in &self.freed {
            if waiters.0.is_empty() {
                break;
            }
            let unit = unit.display(after.model()).to_string();
            for client in waiters.0.remove(&unit).into_iter().flatten() {
                released.entry(client).or_default().push(unit.clone());
            }
        }
        for (client, units) in &released {
            send(agent, after, "released", *client, units.iter(), &[]);
        }
    }
}

fn send<'u>(
    agent: &Agent,
    snapshot: &Snapshot,
    name: &str,
    to: Client,
    units: impl Iterator<Item = &'u String>,
    about: &[(&str, Value)],
) {
    let model = snapshot.model();
    let find =
        |member: &str| model.find(format!("/overpane-i2rs:{name}/{member}").trim_end_matches('/'));
    let (Some(id), Some(paths)) = (find(""), find("path")) else {
        return;
    };
    let mut units = units.peekable();
    while units.peek().is_some() {
        let mut list = List::of(&model[paths]);
        for (position, unit) in (1..).zip(units.by_ref().take(BATCH)) {
            list.insert(
                overpane_data::Key::position(position),
                Node::leaf(paths, Value::Path(unit.into())),
            );
        }
        let leaves = about.iter().cloned().chain([("client", to.name().into())]);
        let leaves = leaves.filter_map(|(member, value)| Some(Node::leaf(find(member)?, value)));
        agent.send(
            model,
            &Path::ROOT,
            Node::inner(id, leaves.chain([Node::list(paths, list)]).collect()),
            Some(to),
        );
    }
}
