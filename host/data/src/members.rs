//! Reads a tree by name, for code that knows a module: settings, and the input of an operation.

use std::borrow::Cow;

use crate::{Model, Node, Value};

/// A node that may be absent, whose children are found by name. An absent leaf has its default.
#[derive(Clone, Copy)]
pub struct Members<'t> {
    model: &'t Model,
    id: Option<overpane_schema::NodeId>,
    node: Option<&'t Node>,
}

impl<'t> Members<'t> {
    /// Starts at a node.
    pub fn of(model: &'t Model, node: &'t Node) -> Self {
        Self { model, id: Some(node.id()), node: Some(node) }
    }

    /// A descendant, by a path such as `overpane-agent:clients/client`. A module is needed only
    /// where a name alone leaves doubt.
    pub fn at(self, path: &str) -> Self {
        let model = self.model;
        path.split('/').fold(self, |parent, step| {
            let (module, name) =
                step.split_once(':').map_or((None, step), |(module, name)| (Some(module), name));
            let children = parent.id.iter().flat_map(|&id| &model[id].data_children);
            let id = children.copied().find(|&id| {
                model[id].name == name
                    && module.is_none_or(|module| model[model[id].module].name == module)
            });
            Self { model, id, node: id.and_then(|id| parent.node?.child(id)) }
        })
    }

    /// The node, if it was written.
    pub fn node(self) -> Option<&'t Node> {
        self.node
    }

    fn or_default(self) -> Option<&'t Node> {
        self.node.or_else(|| self.model.rules(self.id?).default.as_ref())
    }

    /// The value of a leaf.
    pub fn value(self) -> Option<&'t Value> {
        self.or_default()?.value()
    }

    /// The text of a leaf, which is empty if it has no value.
    pub fn text(self) -> Cow<'t, str> {
        self.value().map(Value::text).unwrap_or_default()
    }

    /// Whether a leaf is true, or is of type `empty` and there.
    pub fn is_set(self) -> bool {
        matches!(self.value(), Some(Value::Bool(true) | Value::Empty))
    }

    /// The value of an integer leaf.
    pub fn number<T: TryFrom<i128>>(self) -> Option<T> {
        self.value()?.as_integer()?.try_into().ok()
    }

    /// The entries of a list or a leaf-list.
    pub fn entries(self) -> impl Iterator<Item = Self> {
        let entries =
            self.or_default().and_then(Node::entries).into_iter().flat_map(|list| list.iter());
        entries.map(move |(_, entry)| Self::of(self.model, entry))
    }

    /// The values of a leaf-list.
    pub fn texts(self) -> Vec<String> {
        self.entries().map(|entry| entry.text().into_owned()).collect()
    }
}
