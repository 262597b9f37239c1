//! One consistent version of every datastore.

use std::sync::Arc;

use overpane_data::validate::Index;
use overpane_data::{Error, Model, Node, Tag};

use crate::clients::Clients;
use crate::{Client, Layout};

/// The datastores that can be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Datastore {
    /// Local configuration.
    Running,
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
    /// All of them.
    pub const ALL: [Self; 5] =
        [Self::Running, Self::Intended, Self::Ephemeral, Self::Effective, Self::Operational];

    /// Its identity, as `module:name`.
    pub fn identity(self) -> &'static str {
        match self {
            Self::Running => "ietf-datastores:running",
            Self::Intended => "ietf-datastores:intended",
            Self::Ephemeral => "overpane-i2rs:ephemeral",
            Self::Effective => "overpane-i2rs:effective",
            Self::Operational => "ietf-datastores:operational",
        }
    }

    /// The pane that a write to it changes, if it can be written.
    pub fn pane(self) -> Option<Pane> {
        match self {
            Self::Running => Some(Pane::Local),
            Self::Ephemeral => Some(Pane::Ephemeral),
            _ => None,
        }
    }
}

/// The datastores that can be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pane {
    /// `running`.
    Local,
    /// `ephemeral`.
    Ephemeral,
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
    pub(crate) effective: Checked,
    pub(crate) clients: Arc<Clients>,
}

impl Snapshot {
    pub(crate) fn empty(layout: Arc<Layout>) -> Self {
        let nothing = Checked::new(&layout.model, Node::root());
        Self {
            layout,
            running: nothing.clone(),
            ephemeral: Node::root(),
            effective: nothing,
            clients: Arc::default(),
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
            Datastore::Ephemeral => &self.ephemeral,
            Datastore::Effective | Datastore::Operational => &self.effective.tree,
        }
    }

    /// What has been written to a pane.
    pub fn pane(&self, pane: Pane) -> &Node {
        match pane {
            Pane::Local => &self.running.tree,
            Pane::Ephemeral => &self.ephemeral,
        }
    }

    /// The client of this authenticated name, if it may connect.
    pub fn client(&self, name: &str) -> Result<Client, Error> {
        self.clients.find(name).ok_or_else(|| {
            Error::new(
                Tag::AccessDenied,
                format!("{name:?} is not listed in /overpane-agent:clients"),
            )
        })
    }
}
