//! Generates a plugin's `model.rs` from its YANG: the types of its data, the places of its nodes,
//! and its `Change` and `Call`. It depends on `overpane-schema` and `overpane-data`.

mod names;
mod places;
mod shapes;

use overpane_data::Model;
use overpane_schema::{Kind, Node, NodeId};

const HEADER: &str = "\
//! The plugin's types. `overpane plugin build` writes this file from the YANG; do not edit it.
#![cfg_attr(rustfmt, rustfmt_skip)]
#![allow(dead_code, unused_imports, unused_variables, clippy::all)]

use overpane_sdk as sdk;
use sdk::model::{At as _, KeyValue as _};
use sdk::serde::{Deserialize, Serialize};
";

/// The Rust source for a plugin that serves `modules`.
pub fn rust(model: &Model, modules: &[String]) -> String {
    let scope = Scope { model, modules };
    let mut shapes = shapes::Shapes::new(scope);
    let places = places::Places::new(scope, &mut shapes);
    let types = shapes.named();
    format!("{HEADER}{}{}", places.render(&types), shapes.render(&types))
}

/// A schema, and the part of it that is the plugin's.
#[derive(Clone, Copy)]
struct Scope<'s> {
    model: &'s Model,
    modules: &'s [String],
}

impl<'s> Scope<'s> {
    fn node(self, id: NodeId) -> &'s Node {
        &self.model[id]
    }

    fn owns(self, id: NodeId) -> bool {
        self.modules.iter().any(|name| self.model[self.node(id).module].name == *name)
    }

    /// The node and its ancestors in the data tree, short of the root.
    fn outward(self, id: NodeId) -> impl Iterator<Item = NodeId> + 's {
        std::iter::successors(Some(id), move |&id| Some(self.node(id).data_parent))
            .take_while(|&id| id != NodeId::ROOT)
    }

    fn in_message(self, id: NodeId) -> bool {
        self.outward(id).any(|id| self.node(id).kind.is_message())
    }

    /// Whether the agent sends each instance as a change of its own.
    fn is_change(self, id: NodeId) -> bool {
        let node = self.node(id);
        let in_atomic = self.outward(node.data_parent).any(|id| self.node(id).marks.atomic);
        node.config
            && !self.in_message(id)
            && self.owns(id)
            && (!self.owns(node.data_parent) || node.kind == Kind::List && !in_atomic)
    }

    /// Its name as a JSON member or a step.
    fn member(self, id: NodeId) -> String {
        let node = self.node(id);
        match self.model.changes_module(id) {
            true => format!("{}:{}", self.model[node.module].name, node.name),
            false => node.name.to_string(),
        }
    }

    /// A doc comment of the first sentence of its description, or else of its name.
    fn doc(self, id: NodeId, indent: &str) -> String {
        let node = self.node(id);
        let words = node.description.iter().flat_map(|text| text.split_whitespace());
        let text =
            words.collect::<Vec<_>>().join(" ").replace(|c: char| c == '`' || !c.is_ascii(), "");
        match text.split_inclusive(". ").next() {
            Some(sentence) => format!("{indent}/// `{}`: {}\n", node.name, sentence.trim_end()),
            None => format!("{indent}/// `{}`\n", node.name),
        }
    }
}
