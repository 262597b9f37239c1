//! What clients are told about their units, and who is waiting for which.

use std::collections::{BTreeMap, HashMap};

use overpane_data::codec::push_json_string;
use overpane_data::{Model, Node, Path, Value};

use super::units::holders;
use crate::{Agent, Client, Priority, Snapshot, Stream};

/// How many paths one notification carries.
const BATCH: usize = 20_000;

/// What only writers need to know.
#[derive(Default)]
pub(crate) struct Waiters {
    /// The clients that lost each unit or were refused it. A unit's entry goes when the unit does.
    /// Paths are text, so that they outlast a change of schema.
    waiting: HashMap<String, Vec<Client>>,
    /// For each client that is resynchronising, the write that began it and the path.
    pub(crate) stale: HashMap<Client, (u64, String)>,
}

impl Waiters {
    pub(super) fn enrol(&mut self, client: Client, units: impl IntoIterator<Item = String>) {
        for unit in units {
            let waiting = self.waiting.entry(unit).or_default();
            if !waiting.contains(&client) {
                waiting.push(client);
            }
        }
    }

    fn withdraw(&mut self, client: Client, unit: &str) {
        if let Some(waiting) = self.waiting.get_mut(unit) {
            waiting.retain(|other| *other != client);
            if waiting.is_empty() {
                self.waiting.remove(unit);
            }
        }
    }

    fn quit(&mut self, client: Client, under: &str) {
        self.waiting.retain(|unit, waiting| {
            if under == "/"
                || unit
                    .strip_prefix(under)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '[']))
            {
                waiting.retain(|other| *other != client);
            }
            !waiting.is_empty()
        });
    }
}

/// The news from one write, held back until it has been committed.
#[derive(Default)]
pub(crate) struct Notices {
    /// Units by loser and winner.
    preempted: BTreeMap<(Client, (Client, Priority)), Vec<String>>,
    /// For each holder, its units and the first reason.
    pub(crate) evicted: BTreeMap<Client, (Vec<String>, String)>,
    restored: BTreeMap<Client, Vec<String>>,
    freed: Vec<Path>,
    written: Vec<(Client, Path)>,
    quits: Vec<(Client, Path)>,
    /// Clients, and the priorities that they had.
    reevaluated: Vec<(Client, Priority)>,
}

impl Notices {
    pub(super) fn preempted(&mut self, loser: Client, winner: (Client, Priority), unit: String) {
        self.preempted.entry((loser, winner)).or_default().push(unit);
    }

    pub(super) fn evicted(&mut self, holder: Client, unit: String, reason: &str) {
        self.evicted.entry(holder).or_insert_with(|| (Vec::new(), reason.to_owned())).0.push(unit);
    }

    pub(super) fn restored(&mut self, model: &Model, unit: &Path, value: &Node) {
        holders(value).for_each(|holder| {
            self.restored.entry(holder).or_default().push(unit.display(model).to_string())
        });
    }

    pub(super) fn freed(&mut self, unit: Path) {
        self.freed.push(unit);
    }

    /// A client has written a unit that it may have been waiting for.
    pub(super) fn written(&mut self, client: Client, unit: Path) {
        self.written.push((client, unit));
    }

    /// A client no longer wants anything under a path.
    pub(super) fn quit(&mut self, client: Client, under: Path) {
        self.quits.push((client, under));
    }

    pub(super) fn reevaluated(&mut self, client: Client, earlier: Priority) {
        self.reevaluated.push((client, earlier));
    }

    pub(super) fn deliver(self, agent: &Agent, after: &Snapshot, waiters: &mut Waiters) {
        let (model, number) = (after.model(), |priority: Priority| Value::Int(priority.0.into()));
        for &(client, earlier) in &self.reevaluated {
            agent.tell(
                "priority-changed",
                client,
                &[],
                &[
                    ("old-priority", number(earlier)),
                    ("priority", number(after.clients.priority(client))),
                ],
            );
            agent.tell("reevaluation-started", client, &[], &[]);
        }
        self.quits
            .iter()
            .for_each(|(client, under)| waiters.quit(*client, &under.display(model).to_string()));
        for (client, unit) in &self.written {
            if !waiters.waiting.is_empty() {
                waiters.withdraw(*client, &unit.display(model).to_string());
            }
        }
        // Those who lose a unit that goes have been told all that there is to know.
        let mut released: BTreeMap<Client, Vec<String>> = BTreeMap::new();
        let mut gone = std::collections::HashSet::new();
        for unit in
            self.freed.iter().filter(|_| !(waiters.waiting.is_empty() && self.preempted.is_empty()))
        {
            gone.insert(unit.display(model).to_string());
        }
        for ((loser, (winner, priority)), units) in self.preempted {
            agent.tell(
                "preempted",
                loser,
                &units,
                &[("winner", winner.name().into()), ("winner-priority", number(priority))],
            );
            waiters.enrol(loser, units.into_iter().filter(|unit| !gone.contains(unit)));
        }
        for (holder, (units, reason)) in &self.evicted {
            agent.tell("evicted", *holder, units, &[("reason", reason.as_str().into())]);
        }
        for (holder, units) in &self.restored {
            units.iter().for_each(|unit| waiters.withdraw(*holder, unit));
            agent.tell("released", *holder, units, &[("restored", Value::Empty)]);
        }
        for unit in self
            .freed
            .iter()
            .take_while(|_| !gone.is_empty())
            .map(|unit| unit.display(model).to_string())
        {
            waiters
                .waiting
                .remove(&unit)
                .into_iter()
                .flatten()
                .for_each(|client| released.entry(client).or_default().push(unit.clone()));
        }
        for (client, units) in &released {
            agent.tell("released", *client, units, &[]);
        }
        for (client, _) in self.reevaluated {
            agent.tell("reevaluation-completed", client, &[], &[]);
        }
    }
}

impl Agent {
    /// Sends one client a notification of `overpane-i2rs`, or several if there are many `units`.
    pub(crate) fn tell(&self, name: &str, to: Client, units: &[String], about: &[(&str, Value)]) {
        for units in units.chunks(BATCH).chain(units.is_empty().then_some(units)) {
            let mut json = b"{\"client\":".to_vec();
            push_json_string(to.name(), &mut json);
            for (member, value) in about {
                json.extend([",\"", member, "\":"].concat().bytes());
                value.push_json(&mut json);
            }
            if !units.is_empty() {
                json.extend(b",\"path\":");
                let _ = serde_json::to_writer(&mut json, units);
            }
            json.push(b'}');
            self.record(
                Stream::Netconf,
                format!("/overpane-i2rs:{name}"),
                String::from_utf8(json).unwrap_or_default(),
                Some(to),
            );
        }
    }
}
