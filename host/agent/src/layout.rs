//! Which handler has which node, and where one change ends and the next begins.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use overpane_data::{Model, Node};
use overpane_schema::{Ephemeral, Kind, ModuleId, NodeId};

use crate::Handler;

/// A schema and its handlers.
pub struct Layout {
    pub(crate) model: Arc<Model>,
    /// In dependency order: a module's handler comes after those of the modules that it imports.
    pub(crate) handlers: Vec<Arc<dyn Handler>>,
    nodes: Vec<Share>,
    pub(crate) content_id: OnceLock<String>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Share {
    pub(crate) handler: Option<usize>,
    /// Whether each instance is a change of its own.
    pub(crate) starts_change: bool,
    /// Whether a descendant is.
    pub(crate) holds_changes: bool,
    /// Whether it or a descendant has a handler.
    pub(crate) handled: bool,
    /// Whether it or a descendant may be in the ephemeral pane alone.
    pub(crate) leads_to_ephemeral_only: bool,
    in_atomic: bool,
}

impl Layout {
    pub(crate) fn new(model: Arc<Model>, mut handlers: Vec<Arc<dyn Handler>>) -> Self {
        handlers.sort_by_cached_key(|handler| {
            let mut reached = HashSet::new();
            let modules = handler.modules().iter().filter_map(|name| model.module_named(name));
            let depth = modules.map(|module| imports(&model, module, &mut reached)).max();
            (depth, handler.name().to_owned())
        });
        let mut nodes = vec![Share::default()];
        for (_, node) in model.nodes().skip(1) {
            let parent = nodes[node.data_parent.index()];
            let module = model[node.module].name;
            let own = handlers
                .iter()
                .position(|handler| handler.modules().iter().any(|name| module == *name));
            let handler = own.or(parent.handler);
            nodes.push(Share {
                handler,
                starts_change: node.data_parent == NodeId::ROOT
                    || handler != parent.handler
                    || node.kind == Kind::List && !parent.in_atomic,
                holds_changes: false,
                handled: handler.is_some(),
                leads_to_ephemeral_only: node.marks.ephemeral == Some(Ephemeral::Only),
                in_atomic: parent.in_atomic || node.marks.atomic,
            });
        }
        let configuration: Vec<_> = model
            .nodes()
            .skip(1)
            .filter(|(_, node)| node.config && !node.kind.is_branch())
            .collect();
        for (id, node) in configuration.into_iter().rev() {
            let child = nodes[id.index()];
            let parent = &mut nodes[node.data_parent.index()];
            parent.holds_changes |= child.starts_change || child.holds_changes;
            parent.handled |= child.handled;
            parent.leads_to_ephemeral_only |= child.leads_to_ephemeral_only;
        }
        Self { model, handlers, nodes, content_id: OnceLock::new() }
    }

    pub(crate) fn share(&self, id: NodeId) -> Share {
        self.nodes[id.index()]
    }

    /// The handler of a node: its own module's, or else its parent's.
    pub fn handler(&self, id: NodeId) -> Option<&Arc<dyn Handler>> {
        self.handlers.get(self.share(id).handler?)
    }

    /// Whether a node inside a change's value is left out of it, being a change of its own.
    pub fn is_separate(&self, node: &Node) -> bool {
        self.share(node.id()).starts_change
    }
}

/// How many modules `module` imports, directly or not. An importer always counts more than what it
/// imports.
fn imports(model: &Model, module: ModuleId, reached: &mut HashSet<ModuleId>) -> usize {
    for &import in &model[module].imports {
        if reached.insert(import) {
            imports(model, import, reached);
        }
    }
    reached.len()
}
