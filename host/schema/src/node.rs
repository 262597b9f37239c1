//! Schema nodes.

use serde::{Deserialize, Serialize};
use ustr::Ustr;

use crate::{Complaint, Marks, ModuleId, TypeId};

/// Names a [`Node`] in its schema. Ids ascend in schema order, parents first, keys first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub(crate) u32);

impl NodeId {
    /// The parent of every top-level node.
    pub const ROOT: Self = Self(0);

    /// The position among the schema's nodes, for side tables.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Text from a module that may hold prefixes: an XPath expression or a default value.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Expression {
    /// The text as written.
    pub text: String,
    /// What its prefixes stand for. The empty prefix is the module that it was written in.
    pub prefixes: Vec<(Ustr, ModuleId)>,
}

impl Expression {
    /// The module that `prefix` stands for.
    pub fn module(&self, prefix: &str) -> Option<ModuleId> {
        let (_, module) = self.prefixes.iter().find(|(known, _)| known == prefix)?;
        Some(*module)
    }
}

/// A `when` statement.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct When {
    /// The condition.
    pub condition: Expression,
    /// Whether the context is the node itself. Otherwise it is the parent in the data tree.
    pub on_self: bool,
}

/// A `must` statement.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Must {
    /// The condition.
    pub condition: Expression,
    /// The model's own error.
    pub complaint: Complaint,
}

/// What lists and leaf-lists share.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct List {
    /// The key leaves, in the order of the `key` statement. A leaf-list has none.
    pub keys: Vec<NodeId>,
    /// The leaves of each `unique` statement.
    pub uniques: Vec<Vec<NodeId>>,
    /// `min-elements`.
    pub min: u32,
    /// `max-elements`.
    pub max: Option<u32>,
    /// Whether it is `ordered-by user`.
    pub user_ordered: bool,
}

/// The statement that defined a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Kind {
    Root,
    Container,
    PresenceContainer,
    List,
    Leaf,
    LeafList,
    Anydata,
    Anyxml,
    Choice,
    Case,
    /// An `rpc` or an `action`.
    Operation,
    Input,
    Output,
    Notification,
}

impl Kind {
    /// Whether it is a choice or a case, which data does not show.
    pub fn is_branch(self) -> bool {
        matches!(self, Self::Choice | Self::Case)
    }

    /// Whether it is an operation or a notification, which datastores do not hold.
    pub fn is_message(self) -> bool {
        matches!(self, Self::Operation | Self::Notification)
    }
}

/// One node of the schema tree.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Node {
    /// The identifier.
    pub name: Ustr,
    /// The module whose namespace it is in.
    pub module: ModuleId,
    /// The statement that defined it.
    pub kind: Kind,
    /// Its parent in the schema tree, which may be a choice or a case.
    pub parent: NodeId,
    /// Its parent in the data tree.
    pub data_parent: NodeId,
    /// Its children in the schema tree, operations and notifications last.
    pub children: Vec<NodeId>,
    /// Its children in the data tree: choices are opened, and messages left out.
    pub data_children: Vec<NodeId>,
    /// The last of its descendants, or itself.
    pub last: NodeId,
    /// Whether it is configuration.
    pub config: bool,
    /// Whether it is mandatory, in the sense of RFC 7950, section 3.
    pub mandatory: bool,
    /// Whether it is a key of its list.
    pub is_key: bool,
    /// The type of a leaf or a leaf-list.
    pub value_type: Option<TypeId>,
    /// The default values of a leaf or a leaf-list.
    pub defaults: Vec<Expression>,
    /// The default case of a choice.
    pub default_case: Option<NodeId>,
    /// The rules of a list or a leaf-list.
    pub list: Option<List>,
    /// Its conditions, with those of the `uses` and `augment` that brought it.
    pub whens: Vec<When>,
    /// Its constraints.
    pub musts: Vec<Must>,
    /// Its marks, with those that it inherits.
    pub marks: Marks,
    /// The `description` statement.
    pub description: Option<String>,
}

impl Node {
    pub(crate) fn new(name: Ustr, module: ModuleId, kind: Kind) -> Self {
        Self {
            name,
            module,
            kind,
            parent: NodeId::ROOT,
            data_parent: NodeId::ROOT,
            children: Vec::new(),
            data_children: Vec::new(),
            last: NodeId::ROOT,
            config: true,
            mandatory: false,
            is_key: false,
            value_type: None,
            defaults: Vec::new(),
            default_case: None,
            list: None,
            whens: Vec::new(),
            musts: Vec::new(),
            marks: Marks::default(),
            description: None,
        }
    }

    /// The key leaves of a list; empty for anything else.
    pub fn keys(&self) -> &[NodeId] {
        self.list.as_ref().map_or(&[], |list| &list.keys)
    }

    /// Whether its entries have no identity but their position: a list without keys, or a
    /// leaf-list outside configuration, which may repeat a value.
    pub fn is_positional(&self) -> bool {
        match self.kind {
            Kind::List => self.keys().is_empty(),
            Kind::LeafList => !self.config,
            _ => false,
        }
    }

    /// Whether it is a list or a leaf-list that keeps the order given to it.
    pub fn is_user_ordered(&self) -> bool {
        self.list.as_ref().is_some_and(|list| list.user_ordered)
    }
}
