//! What extensions and manifests say about a node.

use serde::de::value::{self, StrDeserializer};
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

/// How much of validation a write is held to. A later one checks less.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    /// Every constraint.
    #[default]
    #[serde(alias = "full")]
    FullCheck,
    /// All but leafrefs, `must` and instance identifiers.
    NoReferential,
    /// Types alone.
    #[serde(alias = "no-check", alias = "nocheck")]
    Syntax,
}

impl Level {
    /// The level of this name, in any of the drafts' spellings.
    pub fn named(name: &str) -> Option<Self> {
        Self::deserialize(StrDeserializer::<value::Error>::new(name)).ok()
    }

    /// Its name.
    pub fn name(self) -> &'static str {
        ["full-check", "no-referential", "syntax"][self as usize]
    }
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
    /// Whether each instance can be written only by the client that made it.
    pub exclusive: bool,
    /// Whether it is a leaf that the agent fills with its writer's name.
    pub cname: bool,
    /// The lowest level of validation that a client may ask for here and below.
    pub validation: Option<Level>,
    /// Whether it may be sent over a transport that is not secure.
    pub non_secure: bool,
    /// Whether this node or one below it may.
    pub leads_to_non_secure: bool,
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
            ("overpane-i2rs", "exclusive", _) => self.exclusive = true,
            ("overpane-i2rs", "cname", _) => self.cname = true,
            ("overpane-i2rs", "non-secure-ok", _) => self.non_secure = true,
            ("overpane-i2rs", "ephemeral-validation", level) => {
                let wrong = || {
                    format!(
                        "`ephemeral-validation` takes full-check, no-referential or syntax, not \"{level}\""
                    )
                };
                self.validation = Some(Level::named(level).ok_or_else(wrong)?);
            }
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
        self.exclusive |= later.exclusive;
        self.cname |= later.cname;
        self.non_secure |= later.non_secure;
        self.validation = later.validation.or(self.validation);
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
    /// What it is marked with.
    pub marks: Marks,
}

/// Adds the marks given by path, hands marks down the tree, and refuses those that make no sense.
pub(crate) fn settle(schema: &mut Schema, by_path: &[PathMark]) -> Result<(), Error> {
    for mark in by_path {
        let id = schema.find(&mark.path).ok_or_else(|| {
            Error::new(format!("a mark names {}, and the schema has no such node", mark.path))
        })?;
        schema.nodes[id.index()].marks.add(mark.marks);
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
        let mut outward =
            std::iter::successors(Some(id), |&id| (id != NodeId::ROOT).then(|| schema[id].parent));
        if node.marks.cname
            && !(node.kind == Kind::Leaf && outward.any(|id| schema[id].marks.exclusive))
        {
            return refuse("is a `cname`, which only a leaf inside an `exclusive` node can be");
        }
        if node.marks.exclusive && (node.marks.ephemeral.or(inherited).is_none() || node.is_key) {
            return refuse(
                "is marked `exclusive`, so it must be marked `ephemeral` too, and not be a key",
            );
        }
        let marks = &mut schema.nodes[id.index()].marks;
        marks.validation = marks.validation.or(above.validation);
        marks.non_secure |= above.non_secure;
        marks.ephemeral = marks.ephemeral.or(inherited);
        marks.deny_write |= above.deny_write;
        marks.deny_all |= above.deny_all;
    }
    for id in ids.rev() {
        let node = &mut schema.nodes[id.index()];
        node.marks.leads_to_ephemeral |= node.marks.ephemeral.is_some();
        node.marks.leads_to_non_secure |= node.marks.non_secure;
        let (parent, marks) = (node.parent, node.marks);
        let above = &mut schema.nodes[parent.index()].marks;
        above.leads_to_ephemeral |= marks.leads_to_ephemeral;
        above.leads_to_non_secure |= marks.leads_to_non_secure;
    }
    Ok(())
}
