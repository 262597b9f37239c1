//! What extensions and manifests say about a node.

use serde::{Deserialize, Serialize};

use crate::{Error, Kind, NodeId, Schema};

/// Which panes may hold a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ephemeral {
    /// Local configuration or the ephemeral datastore.
    #[serde(rename = "true")]
    Either,
    /// The ephemeral datastore alone.
    #[serde(rename = "only")]
    Only,
}

/// The marks on one node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// Whether ephemeral writes are allowed here and below.
    pub ephemeral: Option<Ephemeral>,
    /// Whether this node or one below it is marked ephemeral.
    pub leads_to_ephemeral: bool,
    /// Whether each instance is owned, hidden and replaced as a whole.
    pub atomic: bool,
    /// Whether it is a mount point (RFC 8528).
    pub mount_point: bool,
    /// Whether access control refuses writes that no rule permits (RFC 8341, 3.4.5).
    pub deny_write: bool,
    /// Whether it refuses everything that no rule permits.
    pub deny_all: bool,
}

impl Marks {
    /// Adds what the extension `module:name` says. Other modules' extensions say nothing.
    pub(crate) fn read(&mut self, module: &str, name: &str, argument: &str) -> Result<(), String> {
        match (module, name, argument) {
            ("overpane-i2rs", "ephemeral", "true") => self.ephemeral = Some(Ephemeral::Either),
            ("overpane-i2rs", "ephemeral", "only") => self.ephemeral = Some(Ephemeral::Only),
            ("overpane-i2rs", "ephemeral", other) => {
                return Err(format!(
                    "`ephemeral` takes \"true\" or \"only\", not \"{other}\"; \
                     leave it out where data is not ephemeral"
                ));
            }
            ("overpane-i2rs", "atomic", _) => self.atomic = true,
            ("ietf-netconf-acm", "default-deny-write", _) => self.deny_write = true,
            ("ietf-netconf-acm", "default-deny-all", _) => self.deny_all = true,
            ("ietf-yang-schema-mount", "mount-point", _) => self.mount_point = true,
            _ => {}
        }
        Ok(())
    }

    /// Lays `later` over these marks.
    pub(crate) fn add(&mut self, later: Marks) {
        self.ephemeral = later.ephemeral.or(self.ephemeral);
        self.atomic |= later.atomic;
        self.deny_write |= later.deny_write;
        self.deny_all |= later.deny_all;
        self.mount_point |= later.mount_point;
    }
}

/// Marks set from outside a module, so that it can stay unmodified.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathMark {
    /// The node, as [`Schema::find`] takes it.
    pub path: String,
    /// The same as the `ephemeral` extension.
    pub ephemeral: Option<Ephemeral>,
    /// The same as the `atomic` extension.
    pub atomic: bool,
}

/// Adds the marks given by path, hands marks down the tree, and refuses those that make no sense.
pub(crate) fn settle(schema: &mut Schema, by_path: &[PathMark]) -> Result<(), Error> {
    for mark in by_path {
        let id = schema.find(&mark.path).ok_or_else(|| {
            Error::new(format!("a mark names {}, and the schema has no such node", mark.path))
        })?;
        schema.nodes[id.index()].marks.add(Marks {
            ephemeral: mark.ephemeral,
            atomic: mark.atomic,
            ..Marks::default()
        });
    }
    let ids = (1..schema.nodes.len() as u32).map(NodeId);
    for id in ids.clone() {
        let node = &schema[id];
        let above = schema[node.parent].marks;
        let inherited = above.ephemeral;
        let refuse = |why: &str| Err(Error::new(format!("{} {why}", schema.path(id))));
        if inherited == Some(Ephemeral::Only) && node.marks.ephemeral == Some(Ephemeral::Either) {
            return refuse("allows local configuration inside a node that is ephemeral \"only\"");
        }
        if node.is_key
            && node.marks.ephemeral == Some(Ephemeral::Only)
            && inherited != Some(Ephemeral::Only)
        {
            return refuse("is a key, so it cannot be ephemeral \"only\" unless its list is");
        }
        let has_instances =
            matches!(node.kind, Kind::List | Kind::Container | Kind::PresenceContainer);
        if node.marks.atomic && !has_instances {
            return refuse("is marked `atomic`, which only a list or a container can be");
        }
        let marks = &mut schema.nodes[id.index()].marks;
        marks.ephemeral = marks.ephemeral.or(inherited);
        marks.deny_write |= above.deny_write;
        marks.deny_all |= above.deny_all;
    }
    for id in ids.rev() {
        let node = &mut schema.nodes[id.index()];
        node.marks.leads_to_ephemeral |= node.marks.ephemeral.is_some();
        let (parent, leads) = (node.parent, node.marks.leads_to_ephemeral);
        schema.nodes[parent.index()].marks.leads_to_ephemeral |= leads;
    }
    Ok(())
}
