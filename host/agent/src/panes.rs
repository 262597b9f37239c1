//! The panes of a value side by side, with the one that won and why.

use std::collections::BTreeSet;

use overpane_data::codec::{Encoder, Format};
use overpane_data::url::Miss;
use overpane_data::{Body, Error, Key, Members, Model, Node, Path, Step, Tag, filter, patch};
use serde_json::{Value, json};

use crate::{Call, Client, Datastore, Service, Snapshot};

const NAMES: [&str; 4] = ["local", "learned", "ephemeral", "effective"];
const MAX_UNITS: usize = 100;
const MAX_DIFFERENCES: usize = 1000;
/// How many characters of a value are shown, and how many nodes it may have.
const MAX_TEXT: usize = 400;

/// What a client may see of one node in each pane, and in `effective`.
pub struct Panes<'s> {
    snapshot: &'s Snapshot,
    path: Path,
    nodes: [Option<Node>; 4],
    sees_all: bool,
}

fn is_small(node: &Node, budget: &mut usize) -> bool {
    let entries =
        node.entries().into_iter().flat_map(|entries| entries.iter().map(|(_, entry)| entry));
    budget.checked_sub(1).inspect(|left| *budget = *left).is_some()
        && node.children().iter().chain(entries).all(|part| is_small(part, budget))
}

fn summary(model: &Model, node: &Node) -> String {
    let mut text = match node.body() {
        Body::Leaf(value) => value.text().into_owned(),
        Body::List(entries) => {
            format!("{} {}", entries.len(), if entries.len() == 1 { "entry" } else { "entries" })
        }
        _ if !is_small(node, &mut { MAX_TEXT }) => "{…}".to_owned(),
        _ => {
            let mut json = Vec::new();
            Encoder::new(model, Format::Json).push_value(node, &mut json);
            String::from_utf8_lossy(&json).into_owned()
        }
    };
    if let Some((end, _)) = text.char_indices().nth(MAX_TEXT) {
        text.replace_range(end.., "…");
    }
    text
}

impl Snapshot {
    fn part(&self, client: Client, datastore: Datastore, tree: &Node, path: &Path) -> Node {
        self.readable(
            client,
            datastore,
            filter::within(self.model(), tree, std::slice::from_ref(path)),
        )
    }

    /// The panes of the node at `path`.
    pub fn panes(&self, client: Client, path: Path) -> Panes<'_> {
        let trees = [
            (Datastore::Running, &self.running.tree),
            (Datastore::Effective, &self.learned),
            (Datastore::Ephemeral, &self.ephemeral),
            (Datastore::Effective, &self.effective.tree),
        ];
        let nodes = trees
            .map(|(datastore, tree)| self.part(client, datastore, tree, &path).get(&path).cloned());
        Panes {
            snapshot: self,
            sees_all: self.may_read(client, Datastore::Effective, &path),
            path,
            nodes,
        }
    }

    /// Which pane gives the value at `path`, and why.
    fn verdict(&self, path: &Path) -> (Option<&'static str>, String) {
        let unit = unit_around(self.model(), path);
        let [local, learned, ephemeral] =
            [&self.running.tree, &self.learned, &self.ephemeral].map(|pane| pane.get(unit));
        let over = |name, rule: &str| (Some(name), rule.to_owned());
        let (winner, mut rule) = match (local, learned, ephemeral) {
            _ if self.effective.tree.get(path).is_none() => {
                return (
                    None,
                    "an upper pane hides it, by an atomic entry or by another case of a choice"
                        .to_owned(),
                );
            }
            (_, Some(_), Some(_)) if !self.knobs(path.id()).overrides_dynamic => {
                over("learned", "ephemeral-overrides-dynamic is false")
            }
            (Some(_), _, Some(_)) => over("ephemeral", "ephemeral-overrides-local is true"),
            (_, Some(_), Some(_)) => over("ephemeral", "ephemeral-overrides-dynamic is true"),
            (Some(_), Some(_), None) => over("learned", "a learned value hides a local one"),
            _ => over(
                NAMES[[local, learned, ephemeral].iter().position(Option::is_some).unwrap_or(0)],
                "no other pane has it",
            ),
        };
        if let Some(holders @ 2..) = ephemeral.map(|unit| unit.holders().len()) {
            rule += &format!(
                "; of its {holders} holders, the owner is the first with the highest priority"
            );
        }
        (winner, rule)
    }
}

fn unit_around<'p>(model: &Model, path: &'p Path) -> &'p [Step] {
    path.iter().position(|step| model[step.id].marks.atomic).map_or(path, |at| &path[..=at])
}

impl Panes<'_> {
    /// Its path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn is_list(&self) -> bool {
        self.snapshot.model()[self.path.id()].list.is_some()
            && self.path.last().is_some_and(|step| step.key.is_none())
    }

    /// Whether it has a value of its own, and is not just the way to others.
    fn is_unit(&self) -> bool {
        let about = &self.snapshot.model()[self.path.id()];
        !self.is_list()
            && (about.data_children.is_empty()
                || about.marks.atomic
                || self.nodes.iter().flatten().all(|node| node.is_bare(self.snapshot.model())))
    }

    /// Its children, or up to `limit` of its entries after a key.
    pub fn children(&self, after: Option<&Key>, limit: usize) -> Vec<Self> {
        let (model, mut steps) = (self.snapshot.model(), BTreeSet::new());
        for node in self.nodes.iter().flatten() {
            steps.extend(
                node.children()
                    .iter()
                    .filter(|child| !model[child.id()].is_key)
                    .map(|child| Step::from(child.id())),
            );
            let entries =
                node.entries().into_iter().flat_map(|entries| entries.after(after).take(limit));
            steps.extend(entries.map(|entry| Step { id: entry.id(), key: entry.key(model) }));
        }
        let above = if self.is_list() { self.path.parent() } else { self.path.clone() };
        let child = |step: Step| {
            let pick = |node: &Node| {
                step.key
                    .as_ref()
                    .map_or_else(|| node.child(step.id), |key| node.entries()?.get(key))
                    .cloned()
            };
            let nodes = self.nodes.each_ref().map(|node| node.as_ref().and_then(pick));
            Self { sees_all: nodes[3].is_some(), path: above.join(step), nodes, ..*self }
        };
        steps.into_iter().take(if self.is_list() { limit } else { usize::MAX }).map(child).collect()
    }

    /// The members of an `explain` unit. A node that only leads to others has no values.
    pub fn to_json(&self) -> Value {
        let (snapshot, model) = (self.snapshot, self.snapshot.model());
        let mut row = json!({"path": self.path.to_url(model)});
        for (name, node) in
            NAMES.iter().zip(&self.nodes).filter(|_| self.is_unit() || self.is_list())
        {
            node.as_ref().inspect(|node| row[*name] = summary(model, node).into());
        }
        let held = snapshot
            .ephemeral
            .get(unit_around(model, &self.path))
            .filter(|_| self.nodes[2].is_some());
        if let Some((owner, priority)) = held.and_then(|unit| snapshot.clients.owner(unit)) {
            (row["owner"], row["priority"]) = (owner.name().into(), priority.0.into());
        }
        if self.is_unit() && self.sees_all {
            let (winner, rule) = snapshot.verdict(&self.path);
            row["rule"] = rule.into();
            winner.inspect(|winner| row["winner"] = (*winner).into());
        }
        row
    }

    fn gather(&self, units: &mut Vec<Value>) {
        match self.is_unit() {
            _ if units.len() > MAX_UNITS => {}
            true => units.push(self.to_json()),
            false => {
                self.children(None, MAX_UNITS + 1).iter().for_each(|child| child.gather(units))
            }
        }
    }
}

/// The RPCs `explain` and `compare`.
pub(crate) struct Explanations;

fn listing(name: &str, mut rows: Vec<Value>, limit: usize) -> Value {
    let more = rows.drain(limit.min(rows.len())..).next().map(|_| ("more", json!([null])));
    Value::from_iter([(name, rows.into())].into_iter().chain(more))
}

impl Service for Explanations {
    fn serves(&self) -> &[&'static str] {
        &["/overpane-agent:explain", "/overpane-agent:compare"]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        json!({})
    }

    fn invoke(&self, snapshot: &Snapshot, call: &Call) -> Result<Value, Error> {
        let (model, client) = (snapshot.model(), call.caller.client);
        let input = Members::of(model, call.input);
        let path =
            model.offset(&Path::ROOT, &input.at("path").text()).map_err(|miss| match miss {
                Miss::Unknown(error) => Error::new(Tag::UnknownElement, &error.message),
                Miss::Malformed(error) => error,
            })?;
        if !model[path.id()].config {
            return Err(Error::invalid("it is state, and only configuration has panes")
                .at(path.display(model)));
        }
        if model[call.operation].name == "explain" {
            let (panes, mut units) = (snapshot.panes(client, path.clone()), Vec::new());
            if panes.nodes.iter().any(Option::is_some) {
                panes.gather(&mut units);
            } else if panes.sees_all
                && let Some(default) = model
                    .with_defaults(&snapshot.effective.tree, &path, false)?
                    .filter(|node| node.value().is_some())
            {
                units.push(json!({"path": path.to_url(model), "effective": summary(model, &default), "winner": "default", "rule": "no pane has it"}));
            }
            return Ok(listing("unit", units, MAX_UNITS));
        }
        let side = |name| {
            snapshot.datastore(&input.at(name).text()).map(|datastore| {
                snapshot.part(client, datastore, snapshot.configuration(datastore), &path)
            })
        };
        let sides = [("from", side("from")?), ("to", side("to")?)];
        let differences = patch::between(model, &sides[0].1, &sides[1].1, MAX_DIFFERENCES + 1)
            .0
            .into_iter()
            .map(|edit| {
                // What leads to the path is not asked about.
                let target = if edit.target.len() < path.len() { &path } else { &edit.target };
                let values = sides.iter().filter_map(|(name, tree)| {
                    Some((*name, summary(model, tree.get(target)?).into()))
                });
                let moved = (edit.operation == "move").then(|| ("moved", json!([null])));
                Value::from_iter(values.chain(moved).chain([("path", target.to_url(model).into())]))
            });
        Ok(listing(
            "difference",
            differences.filter(|row| row.get("from").or(row.get("to")).is_some()).collect(),
            MAX_DIFFERENCES,
        ))
    }
}
