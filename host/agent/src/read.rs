//! Reads. Each gathers only the subtrees that its filter can touch, so it costs what it returns.

use overpane_data::codec::{Content, DEFAULT_TAG, Decoder, Format};
use overpane_data::filter::{self, Filter};
use overpane_data::{Action, Edit, Error, Model, Node, Path, Value};
use overpane_schema::{Kind, NodeId};

use crate::{Agent, Client, Datastore, Service, Snapshot, Views};

/// Beyond this many subtrees, state is asked for list by list, and not entry by entry.
const FEW_SCOPES: usize = 16;

const ORIGIN: &str = "ietf-origin:origin";

/// What a read does about default values (RFC 6243).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Defaults {
    /// It shows what was written.
    #[default]
    Explicit,
    /// It adds the defaults that are in use.
    All,
    /// It adds and marks them.
    Tagged,
    /// It adds them, and marks every value that equals its default (RFC 8526, 3.1.1.2).
    TaggedByValue,
    /// It leaves out values that equal their default.
    Trim,
}

impl Defaults {
    /// The mode of this name.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "explicit" => Self::Explicit,
            "report-all" => Self::All,
            "report-all-tagged" => Self::Tagged,
            "trim" => Self::Trim,
            _ => return None,
        })
    }

    /// `operational` shows every value that is in use (RFC 8342, 5.3).
    pub fn for_datastore(self, datastore: Datastore) -> Self {
        match (self, datastore) {
            (Self::Explicit, Datastore::Operational) => Self::All,
            (Self::Tagged, Datastore::Operational) => Self::TaggedByValue,
            _ => self,
        }
    }
}

/// What a read of `operational` does about origins (RFC 8526, 3.1.1).
#[derive(Debug, Clone, Default)]
pub struct Origins {
    /// Whether to show them.
    pub shown: bool,
    /// If there are any, only configuration from these origins is read.
    pub among: Vec<String>,
    /// Whether it is instead configuration from all others.
    pub negated: bool,
}

/// What a read is to return.
pub struct Reading<'a> {
    /// Where from.
    pub datastore: Datastore,
    /// Which nodes.
    pub filter: Filter,
    /// Only configuration, or only state.
    pub config: Option<bool>,
    /// How many levels of each node.
    pub depth: Option<u16>,
    /// What to do about defaults.
    pub defaults: Defaults,
    /// What to do about origins.
    pub origins: Origins,
    /// Whether to show who owns each ephemeral unit.
    pub with_owner: bool,
    /// State that depends on the request.
    pub service: Option<&'a dyn Service>,
}

impl Reading<'_> {
    /// A plain read.
    pub fn new(datastore: Datastore, filter: Filter) -> Self {
        Self {
            datastore,
            filter,
            config: None,
            depth: None,
            defaults: Defaults::Explicit,
            origins: Origins::default(),
            with_owner: false,
            service: None,
        }
    }
}

impl Agent {
    /// What is asked for and the client may read, as a tree from the root. Only `operational` calls
    /// handlers; one that cannot answer leaves its state out, so that its configuration stays
    /// readable.
    pub fn read(
        &self,
        snapshot: &Snapshot,
        client: Client,
        reading: &Reading,
    ) -> Result<Node, Error> {
        let (model, datastore) = (snapshot.model(), reading.datastore);
        let (scopes, stored) = (reading.filter.scopes(model), snapshot.configuration(datastore));
        let mut tree = stored.clone();
        let has_state = datastore == Datastore::Operational && reading.config != Some(true);
        if has_state {
            let widen = |scope: &Path| match scope.iter().position(|step| step.key.is_some()) {
                Some(entry) if scopes.len() > FEW_SCOPES => {
                    Path::from(&scope[..entry]).join(scope[entry].id)
                }
                _ => scope.clone(),
            };
            for scope in filter::outermost(scopes.iter().map(widen).collect()) {
                self.add_state(snapshot, &scope, reading.service, &mut tree)?;
            }
        }
        if matches!(reading.defaults, Defaults::All | Defaults::Tagged | Defaults::TaggedByValue) {
            for scope in scopes.iter().filter(|scope| model.leads_to_default(scope.id())) {
                if let Some(filled) = model.with_defaults(&tree, scope, has_state)? {
                    Edit::new(scope.clone(), Action::Replace(filled)).apply(model, &mut tree)?;
                }
            }
        }
        tree = snapshot.readable(client, datastore, filter::within(model, &tree, &scopes));
        match reading.defaults {
            Defaults::Tagged => tree = tagged(model, &tree, Some(stored)),
            Defaults::TaggedByValue => tree = tagged(model, &tree, None),
            Defaults::Trim => tree = trimmed(model, &tree),
            _ => {}
        }
        if reading.config == Some(false) {
            tree = state_in(model, &tree).unwrap_or_else(Node::root);
        }
        if reading.origins.shown || !reading.origins.among.is_empty() {
            tree = reading.origins.apply(
                model,
                &tree,
                [Some(&snapshot.running.tree), Some(&snapshot.learned), Some(&snapshot.ephemeral)],
                "",
            );
        }
        if reading.with_owner {
            tree = snapshot.with_owners(&tree);
        }
        reading.filter.apply(model, &tree, reading.depth)
    }

    pub(crate) fn add_state(
        &self,
        snapshot: &Snapshot,
        path: &Path,
        extra: Option<&dyn Service>,
        tree: &mut Node,
    ) -> Result<(), Error> {
        let (model, target) = (snapshot.model(), path.id());
        let overlaps = |id: NodeId| model.contains(id, target) || model.contains(target, id);
        let services = self.services.read().clone();
        for service in services.iter().map(|service| &**service).chain(extra) {
            let mut served = service.serves().iter().filter_map(|path| model.find(path));
            if served.any(|id| overlaps(id) && !model[id].kind.is_message()) {
                let json = service.state(snapshot, path).to_string();
                let state =
                    Decoder::new(model, &Path::ROOT, Content::Any).decode(Format::Json, &json)?;
                for top in state.children() {
                    Edit::new(top.id().into(), Action::Merge(top.clone())).apply(model, tree)?;
                }
            }
        }
        let mut asked = Vec::new();
        with_state(snapshot, target, &mut asked);
        for handler in asked.into_iter().map(|at| &snapshot.layout.handlers[at]) {
            let mut with_its_state = tree.clone();
            match handler.state(&Views::steady(snapshot), path, &mut with_its_state) {
                Ok(()) => *tree = with_its_state,
                Err(error) => tracing::warn!(
                    "the state of {} was left out: {:?}",
                    handler.name(),
                    error.to_string()
                ),
            }
        }
        Ok(())
    }
}

/// Marks the default values that are not in `written`.
fn tagged(model: &Model, node: &Node, written: Option<&Node>) -> Node {
    if !model.leads_to_default(node.id()) {
        return node.clone();
    }
    node.mapped(model, |step, child| {
        let written = written.and_then(|written| written.step(&step));
        Some(
            match written.is_none()
                && node.child(step.id).is_some_and(|whole| model.is_default(whole))
            {
                true => child.clone().annotated(DEFAULT_TAG, Value::Bool(true)),
                false => tagged(model, child, written),
            },
        )
    })
}

fn trimmed(model: &Model, node: &Node) -> Node {
    if !model.leads_to_default(node.id()) {
        return node.clone();
    }
    let mut node = node.clone();
    node.retain(|child| !model.is_default(child));
    node.mapped(model, |_, child| Some(trimmed(model, child)).filter(|child| !child.is_void(model)))
}

/// The state under a node, with the ancestors and keys that lead to it.
fn state_in(model: &Model, node: &Node) -> Option<Node> {
    if !model[node.id()].config {
        return Some(node.clone());
    }
    let state = node.mapped(model, |_, child| state_in(model, child));
    (!state.children().is_empty() && !state.is_bare(model)).then_some(state)
}

impl Origins {
    fn admits(&self, model: &Model, origin: &str) -> bool {
        let ancestors = model.identity(origin).into_iter().flat_map(|id| &model[id].ancestors);
        let mut names = ancestors.map(|&id| model[id].qualified.as_str()).chain([origin]);
        self.among.is_empty()
            || names.any(|name| self.among.iter().any(|wanted| wanted == name)) != self.negated
    }

    /// `panes` are the node's counterparts in the local, learned and ephemeral pane, and
    /// `outer` is its origin.
    fn apply(&self, model: &Model, node: &Node, panes: [Option<&Node>; 3], outer: &str) -> Node {
        node.mapped(model, |step, child| {
            let about = &model[step.id];
            if !about.config || about.is_key {
                return Some(child.clone());
            }
            let mut panes = panes.map(|pane| pane?.step(&step));
            let is_unit = about.data_children.is_empty() || about.marks.atomic;
            if is_unit && !child.holders().is_empty() {
                panes = [None, None, panes[2]];
            } else if is_unit && panes[1].is_some() {
                panes = [None, panes[1], None];
            }
            let origin = match panes {
                [Some(_), ..] => "ietf-origin:intended",
                [_, Some(_), _] => "ietf-origin:learned",
                [.., Some(_)] => "overpane-i2rs:ephemeral-origin",
                _ if matches!(about.kind, Kind::List | Kind::PresenceContainer) => {
                    "ietf-origin:system"
                }
                _ => "ietf-origin:default",
            };
            let mut inner = self.apply(model, child, panes, origin);
            if self.shown && origin != outer {
                inner = inner.annotated(ORIGIN, Value::Identity(origin.into()));
            }
            let leads_on = !inner.children().is_empty() && !inner.is_bare(model);
            (leads_on || about.kind != Kind::Container && self.admits(model, origin))
                .then_some(inner)
        })
    }
}

/// Collects the handlers that have state at or under a node.
fn with_state(snapshot: &Snapshot, id: NodeId, found: &mut Vec<usize>) {
    let node = &snapshot.model()[id];
    if let Some(handler) =
        snapshot.layout.share(id).handler.filter(|handler| !node.config && !found.contains(handler))
    {
        found.push(handler);
    }
    node.data_children.iter().for_each(|&child| with_state(snapshot, child, found));
}
