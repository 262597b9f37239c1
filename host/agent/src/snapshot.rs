//! One consistent version of every datastore.

use std::sync::Arc;

use imbl::OrdMap;
use jiff::Timestamp;
use overpane_data::validate::Index;
use overpane_data::{Error, Model, Node};
use overpane_schema::NodeId;

use crate::clients::Clients;
use crate::constraints::Tracking;
use crate::conventional::Conventional;
use crate::overlay::Layers;
use crate::policy::Knobs;
use crate::{Client, Layout, Startup};

/// The datastores that can be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Datastore {
    /// Local configuration.
    Running,
    /// Local configuration that is being prepared.
    Candidate,
    /// Local configuration that the agent starts with, where that is distinct.
    Startup,
    /// Local configuration again, since nothing here transforms it.
    Intended,
    /// What clients have laid over it.
    Ephemeral,
    /// The two pressed together.
    Effective,
    /// What was applied, with state.
    Operational,
}

impl Datastore {
    const ALL: [Self; 7] = [
        Self::Running,
        Self::Candidate,
        Self::Startup,
        Self::Intended,
        Self::Ephemeral,
        Self::Effective,
        Self::Operational,
    ];

    /// Its identity without the module.
    pub fn name(self) -> &'static str {
        self.identity().split_once(':').map_or("", |(_, name)| name)
    }

    /// Its identity, as `module:name`.
    pub fn identity(self) -> &'static str {
        match self {
            Self::Running => "ietf-datastores:running",
            Self::Candidate => "ietf-datastores:candidate",
            Self::Startup => "ietf-datastores:startup",
            Self::Intended => "ietf-datastores:intended",
            Self::Ephemeral => "overpane-i2rs:ephemeral",
            Self::Effective => "overpane-i2rs:effective",
            Self::Operational => "ietf-datastores:operational",
        }
    }

    /// The pane whose rules a write to it follows, if it can be written.
    pub fn pane(self) -> Option<Pane> {
        match self {
            Self::Running | Self::Candidate | Self::Startup => Some(Pane::Local),
            Self::Ephemeral => Some(Pane::Ephemeral),
            _ => None,
        }
    }
}

/// The datastores that can be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Pane {
    /// `running`.
    Local,
    /// `ephemeral`.
    Ephemeral,
}

impl Pane {
    /// Its datastore.
    pub fn datastore(self) -> Datastore {
        match self {
            Self::Local => Datastore::Running,
            Self::Ephemeral => Datastore::Ephemeral,
        }
    }
}

/// The last change to a datastore.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp {
    /// A number that rises with each change, until the agent stops.
    pub serial: u64,
    /// When it was made.
    pub time: Timestamp,
}

/// A tree, with what validation knows of it.
#[derive(Clone)]
pub(crate) struct Checked {
    pub(crate) tree: Node,
    pub(crate) index: Index,
}

impl Checked {
    pub(crate) fn new(model: &Model, tree: Node) -> Self {
        Self { index: Index::new(model, &tree), tree }
    }

    pub(crate) fn updated(&self, model: &Model, tree: Node) -> Self {
        Self { index: self.index.updated(model, &self.tree, &tree), tree }
    }
}

/// The schema, the handlers and the data at one moment. It never changes.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) layout: Arc<Layout>,
    pub(crate) running: Checked,
    pub(crate) ephemeral: Node,
    /// What each plugin has learned, and all of that together.
    pub(crate) lessons: OrdMap<String, Node>,
    pub(crate) learned: Node,
    pub(crate) layers: Layers,
    pub(crate) effective: Checked,
    /// What handlers have, while they are still to be given `effective`.
    pub(crate) applied: Option<Node>,
    /// How many units each client holds.
    pub(crate) holdings: OrdMap<Client, usize>,
    /// The constraints that lower levels of validation have let through, by their error's text.
    pub(crate) unchecked: OrdMap<String, Tracking>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) conventional: Arc<Conventional>,
    /// Of `running`, of `ephemeral`, of the other conventional datastores, and of learned values.
    pub(crate) stamps: [Stamp; 4],
    /// How many were published before it.
    pub(crate) version: u64,
}

impl Snapshot {
    pub(crate) fn empty(layout: Arc<Layout>) -> Self {
        let nothing = Checked::new(&layout.model, Node::root());
        Self {
            layout,
            running: nothing.clone(),
            ephemeral: Node::root(),
            lessons: OrdMap::new(),
            learned: Node::root(),
            layers: Layers::default(),
            applied: None,
            holdings: OrdMap::new(),
            unchecked: OrdMap::new(),
            effective: nothing,
            clients: Arc::default(),
            conventional: Arc::default(),
            stamps: Default::default(),
            version: 0,
        }
    }

    /// The schema.
    pub fn model(&self) -> &Arc<Model> {
        &self.layout.model
    }

    /// The configuration in a datastore.
    pub fn configuration(&self, datastore: Datastore) -> &Node {
        match datastore {
            Datastore::Running | Datastore::Intended => &self.running.tree,
            Datastore::Candidate => {
                self.conventional.candidate.as_ref().unwrap_or(&self.running.tree)
            }
            Datastore::Startup => self.conventional.stored.as_ref().unwrap_or(&self.running.tree),
            Datastore::Ephemeral => &self.ephemeral,
            Datastore::Effective => &self.effective.tree,
            Datastore::Operational => self.applied.as_ref().unwrap_or(&self.effective.tree),
        }
    }

    /// What has been written to a pane.
    pub fn pane(&self, pane: Pane) -> &Node {
        match pane {
            Pane::Local => &self.running.tree,
            Pane::Ephemeral => &self.ephemeral,
        }
    }

    pub(crate) fn knobs(&self, id: NodeId) -> &Knobs {
        self.clients.policy.of(self.model()[id].module)
    }

    /// Whether `effective` is anything but `running`.
    pub(crate) fn is_overlaid(&self) -> bool {
        !(self.ephemeral.children().is_empty() && self.learned.children().is_empty())
    }

    /// The datastores that the agent has.
    pub fn datastores(&self) -> impl Iterator<Item = Datastore> {
        let has_startup = self.conventional.startup == Startup::Distinct;
        Datastore::ALL
            .into_iter()
            .filter(move |&datastore| has_startup || datastore != Datastore::Startup)
    }

    /// The datastore of this identity, or of this bare name.
    pub fn datastore(&self, name: &str) -> Result<Datastore, Error> {
        self.datastores().find(|known| known.identity() == name || known.name() == name).ok_or_else(
            || {
                let known: Vec<_> = self.datastores().map(Datastore::identity).collect();
                Error::invalid(format!("there is no datastore {name:?}, only {}", known.join(", ")))
            },
        )
    }

    /// When the configuration in a datastore last changed.
    pub fn stamp(&self, datastore: Datastore) -> Stamp {
        let [running, ephemeral, others, learned] = self.stamps;
        match datastore {
            Datastore::Running | Datastore::Intended => running,
            Datastore::Candidate | Datastore::Startup => running.max(others),
            Datastore::Ephemeral => ephemeral,
            Datastore::Effective | Datastore::Operational => running.max(ephemeral).max(learned),
        }
    }
}
