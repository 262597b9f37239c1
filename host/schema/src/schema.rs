//! The compiled schema, and look-ups in it.

use std::collections::HashMap;
use std::ops::Index;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use ustr::Ustr;

use crate::{Node, NodeId, Type, TypeId};

/// Names a [`Module`] in its schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ModuleId(pub(crate) u32);

impl ModuleId {
    /// The module of the root, which is no module.
    pub(crate) const NONE: Self = Self(0);
}

/// Names an [`Identity`] in its schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IdentityId(pub(crate) u32);

/// A module that is implemented or imported.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Module {
    /// Its name.
    pub name: Ustr,
    /// Its newest revision.
    pub revision: Option<String>,
    /// Its XML namespace.
    pub namespace: Ustr,
    /// The prefix that it suggests for itself.
    pub prefix: Ustr,
    /// Whether it is written in YANG 1.1.
    pub is_yang_1_1: bool,
    /// Whether it is served, and not only imported.
    pub implemented: bool,
    /// The features that are on.
    pub features: Vec<String>,
    /// Its submodules.
    pub submodules: Vec<Submodule>,
    /// The modules that it and its submodules import.
    pub imports: Vec<ModuleId>,
    /// The modules that augment it.
    pub augmented_by: Vec<ModuleId>,
    /// The modules that deviate it.
    pub deviated_by: Vec<ModuleId>,
    /// Its YANG.
    pub text: Arc<str>,
}

/// A submodule.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Submodule {
    /// Its name.
    pub name: String,
    /// Its newest revision.
    pub revision: Option<String>,
    /// Its YANG.
    pub text: Arc<str>,
}

/// An `identity`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Identity {
    /// `module:name`.
    pub qualified: Ustr,
    /// The module that defines it.
    pub module: ModuleId,
    /// Everything that it derives from, directly or not.
    pub ancestors: Vec<IdentityId>,
    /// Whether its `if-feature` statements hold.
    pub enabled: bool,
}

/// A metadata annotation (RFC 7952).
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Annotation {
    /// The module that defines it.
    pub module: ModuleId,
    /// Its name.
    pub name: Ustr,
    /// The type of its values.
    pub value_type: TypeId,
}

/// A compiled set of modules. Index it with any of its ids.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Schema {
    pub(crate) modules: Vec<Module>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) types: Vec<Type>,
    pub(crate) identities: Vec<Identity>,
    pub(crate) annotations: Vec<Annotation>,
    pub(crate) patterns: Vec<String>,
    #[serde(skip)]
    names: OnceLock<Names>,
}

#[derive(Debug, Default)]
struct Names {
    modules: HashMap<&'static str, ModuleId>,
    namespaces: HashMap<&'static str, ModuleId>,
    identities: HashMap<&'static str, IdentityId>,
}

macro_rules! index {
    ($($id:ty => $field:ident: $item:ty),*) => {$(
        impl Index<$id> for Schema {
            type Output = $item;

            fn index(&self, id: $id) -> &$item {
                &self.$field[id.0 as usize]
            }
        }
    )*};
}

index!(
    NodeId => nodes: Node,
    ModuleId => modules: Module,
    TypeId => types: Type,
    IdentityId => identities: Identity
);

impl Module {
    /// Whether it only stands in for a standard module, and must not be offered as that.
    pub fn is_stand_in(&self) -> bool {
        self.name == "ietf-restconf-subscribed-notifications"
    }
}

impl Schema {
    /// Where two revisions of a module are present, the implemented one takes the name.
    fn names(&self) -> &Names {
        self.names.get_or_init(|| {
            let mut names = Names::default();
            for implemented in [false, true] {
                for (id, module) in self.modules().filter(|m| m.1.implemented == implemented) {
                    names.modules.insert(module.name.as_str(), id);
                    names.namespaces.insert(module.namespace.as_str(), id);
                }
                for (id, identity) in self.identities() {
                    if self[identity.module].implemented == implemented {
                        names.identities.insert(identity.qualified.as_str(), id);
                    }
                }
            }
            names
        })
    }

    /// Every module.
    pub fn modules(&self) -> impl Iterator<Item = (ModuleId, &Module)> {
        (0..).map(ModuleId).zip(&self.modules).skip(1)
    }

    /// The text of every module and submodule, with its name, its revision and its module.
    pub fn texts(&self) -> impl Iterator<Item = (&str, &str, &Module, &Arc<str>)> {
        self.modules().filter(|(_, module)| !module.is_stand_in()).flat_map(|(_, module)| {
            let parts = module.submodules.iter().map(|sub| (&*sub.name, &sub.revision, &sub.text));
            let all = std::iter::once((module.name.as_str(), &module.revision, &module.text))
                .chain(parts);
            let known = all.filter(|(_, _, text)| !text.is_empty());
            known.map(move |(name, revision, text)| {
                (name, revision.as_deref().unwrap_or_default(), module, text)
            })
        })
    }

    /// Every node, the root first.
    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        (0..).map(NodeId).zip(&self.nodes)
    }

    /// Every type.
    pub fn types(&self) -> impl Iterator<Item = (TypeId, &Type)> {
        (0..).map(TypeId).zip(&self.types)
    }

    /// Every identity.
    pub fn identities(&self) -> impl Iterator<Item = (IdentityId, &Identity)> {
        (0..).map(IdentityId).zip(&self.identities)
    }

    /// Every distinct regular expression.
    pub fn patterns(&self) -> &[String] {
        &self.patterns
    }

    /// The module of this name.
    pub fn module_named(&self, name: &str) -> Option<ModuleId> {
        self.names().modules.get(name).copied()
    }

    /// The module with this XML namespace.
    pub fn module_in(&self, namespace: &str) -> Option<ModuleId> {
        self.names().namespaces.get(namespace).copied()
    }

    /// The identity called `module:name`.
    pub fn identity(&self, qualified: &str) -> Option<IdentityId> {
        self.names().identities.get(qualified).copied()
    }

    /// The annotation of this name in an implemented module.
    pub fn annotation(&self, module: ModuleId, name: &str) -> Option<&Annotation> {
        self.annotations
            .iter()
            .find(|annotation| annotation.module == module && annotation.name == name)
    }

    /// The child of `parent` in the data tree.
    pub fn child(&self, parent: NodeId, module: ModuleId, name: &str) -> Option<NodeId> {
        self.among(&self[parent].data_children, module, name)
    }

    /// The operation or notification that is defined directly in `parent`.
    pub fn message(&self, parent: NodeId, module: ModuleId, name: &str) -> Option<NodeId> {
        self.among(&self[parent].children, module, name).filter(|&id| self[id].kind.is_message())
    }

    pub(crate) fn among(&self, ids: &[NodeId], module: ModuleId, name: &str) -> Option<NodeId> {
        ids.iter().copied().find(|&id| self[id].module == module && self[id].name == name)
    }

    /// The node at a path such as `/ietf-interfaces:interfaces/interface/name`.
    pub fn find(&self, path: &str) -> Option<NodeId> {
        let mut steps = path.strip_prefix('/')?.split('/');
        steps.try_fold(NodeId::ROOT, |parent, step| {
            let (module, name) = match step.split_once(':') {
                Some((module, name)) => (self.module_named(module)?, name),
                None => (self[parent].module, step),
            };
            self.child(parent, module, name).or_else(|| self.message(parent, module, name))
        })
    }

    /// The path that [`find`](Self::find) takes.
    pub fn path(&self, id: NodeId) -> String {
        if id == NodeId::ROOT {
            return String::new();
        }
        let node = &self[id];
        let parent = self.path(node.data_parent);
        match self.changes_module(id) {
            true => format!("{parent}/{}:{}", self[node.module].name, node.name),
            false => format!("{parent}/{}", node.name),
        }
    }

    /// Whether the node's name needs its module, being in another than its parent.
    pub fn changes_module(&self, id: NodeId) -> bool {
        self[id].module != self[self[id].data_parent].module
    }

    /// Whether `inner` is `outer` or lies under it.
    pub fn contains(&self, outer: NodeId, inner: NodeId) -> bool {
        outer <= inner && inner <= self[outer].last
    }

    /// The cases between a node and its parent in the data tree, innermost first.
    pub fn cases(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let up = |&id: &NodeId| Some(self[id].parent).filter(|&up| self[up].kind.is_branch());
        std::iter::successors(up(&id), up).filter(|&id| self[id].kind == crate::Kind::Case)
    }

    /// Whether two siblings in the data tree are in different cases of one choice.
    pub fn exclude_each_other(&self, one: NodeId, other: NodeId) -> bool {
        self.cases(one)
            .any(|case| self.contains(self[case].parent, other) && !self.contains(case, other))
    }
}
