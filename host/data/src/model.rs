//! A schema, with everything prepared that handling its data needs.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use overpane_schema::{Ephemeral, Expression, Kind, ModuleId, NodeId, Schema, TypeId, TypeKind};

use crate::types::Patterns;
use crate::xpath::{Leafref, XPath};
use crate::{Error, Key, List, Node, Prefixes, Syntax};

/// A [`Schema`], which it derefs to, with its expressions, patterns and defaults compiled.
#[derive(Debug)]
pub struct Model {
    schema: Arc<Schema>,
    pub(crate) patterns: Patterns,
    rules: Vec<Rules>,
    /// The state that the constraints of ephemeral-only nodes look at.
    pub(crate) constraining_state: Vec<NodeId>,
    /// The set of nodes that validation has ever read. Changes to others concern no constraint.
    pub(crate) ever_read: Vec<AtomicBool>,
}

/// What validation needs to know about one schema node.
#[derive(Debug, Default)]
pub(crate) struct Rules {
    pub(crate) whens: Vec<XPath>,
    pub(crate) musts: Vec<XPath>,
    /// The leafrefs of its type, which are several in a union.
    pub(crate) leafrefs: Vec<(TypeId, Leafref)>,
    /// Whether its value may have to name another node that exists.
    pub(crate) refers: bool,
    /// The lists in which leafrefs search for this leaf by value.
    pub(crate) sought_in: Vec<NodeId>,
    /// Whether it or a descendant is sought by value.
    pub(crate) leads_to_sought: bool,
    /// The leaf or leaf-list that is in use when none is set.
    pub(crate) default: Option<Node>,
    /// Whether it is ephemeral-only, and its `must` statements look at state.
    pub(crate) reads_state: bool,
    /// Whether it or a descendant is such a node.
    pub(crate) leads_to_state_rule: bool,
    /// Whether it or a descendant has a default.
    pub(crate) leads_to_default: bool,
    /// Whether it or a descendant has any constraint.
    pub(crate) checked: bool,
    /// Whether an instance of it has a constraint that involves other nodes, or is part of one.
    pub(crate) linked: bool,
}

impl Model {
    /// Prepares a schema. It fails on an expression or a default that cannot be used.
    pub fn new(schema: Arc<Schema>) -> Result<Self, Error> {
        let mut model = Self {
            patterns: Patterns::new(&schema)?,
            rules: Vec::new(),
            constraining_state: Vec::new(),
            ever_read: schema.nodes().map(|_| AtomicBool::new(false)).collect(),
            schema,
        };
        let mut rules = Vec::new();
        for (id, _) in model.nodes() {
            rules.push(model.compile(id).map_err(|error| error.at(model.path(id)))?);
        }
        let leafrefs = rules.iter().flat_map(|rules| &rules.leafrefs);
        let searches: Vec<_> = leafrefs.filter_map(|(_, leafref)| leafref.search()).collect();
        for (list, leaf) in searches {
            let leaf = &mut rules[leaf.index()];
            if !leaf.sought_in.contains(&list) {
                leaf.sought_in.push(list);
            }
            (leaf.checked, leaf.linked, leaf.leads_to_sought) = (true, true, true);
        }
        let nodes: Vec<_> = model.nodes().collect();
        for (id, node) in nodes.into_iter().skip(1).rev() {
            let leaves_configuration = model[node.parent].config && !node.config;
            rules[id.index()].leads_to_default |= !node.defaults.is_empty();
            rules[node.parent.index()].leads_to_default |= rules[id.index()].leads_to_default;
            if !leaves_configuration {
                rules[node.parent.index()].checked |= rules[id.index()].checked;
                rules[node.parent.index()].leads_to_sought |= rules[id.index()].leads_to_sought;
            }
        }
        model.rules = rules;
        if model.nodes().any(|(_, node)| node.marks.ephemeral == Some(Ephemeral::Only)) {
            model.relate_panes()?;
        }
        Ok(model)
    }

    /// Local configuration must not depend on ephemeral data, and ephemeral data may depend on state
    /// (RFC 8242, REQ-02 and REQ-03).
    fn relate_panes(&mut self) -> Result<(), Error> {
        let schema = self.schema.clone();
        let is_only = |id: NodeId| schema[id].marks.ephemeral == Some(Ephemeral::Only);
        for (id, node) in schema.nodes().filter(|(_, node)| node.config) {
            let read = self.nodes_read_by(id);
            let unique = node.list.iter().flat_map(|list| &list.uniques).flatten();
            if let Some(&target) = read
                .iter()
                .chain(unique)
                .find(|&&target| !is_only(id) && is_only(target) && schema[target].config)
            {
                let message = format!(
                    "it can be local configuration, so its constraints cannot refer to {}, which is ephemeral \"only\"",
                    schema.path(target)
                );
                return Err(Error::invalid(message).at(schema.path(id)));
            }
            let state = read.iter().filter(|&&target| {
                !schema[target].config && schema[schema[target].data_parent].config
            });
            let state: Vec<_> = state.copied().collect();
            if is_only(id) && !node.musts.is_empty() && !state.is_empty() {
                self.constraining_state.extend(state);
                self.rules[id.index()].reads_state = true;
                let outward = std::iter::successors(Some(id), |&id| {
                    (id != NodeId::ROOT).then(|| schema[id].parent)
                });
                outward.for_each(|id| self.rules[id.index()].leads_to_state_rule = true);
            }
        }
        Ok(())
    }

    /// The schema.
    pub fn schema(&self) -> &Arc<Schema> {
        &self.schema
    }

    /// Whether a leaf, or a whole leaf-list, holds just what its default is.
    pub fn is_default(&self, node: &Node) -> bool {
        let Some(default) = &self.rules(node.id()).default else { return false };
        match default.entries() {
            Some(values) if node.entries().is_none() => {
                values.iter().any(|(_, one)| one.value() == node.value())
            }
            Some(_) => default.has_same_data(node),
            None => default.value() == node.value(),
        }
    }

    /// Whether a node or one under it has a default.
    pub fn leads_to_default(&self, id: NodeId) -> bool {
        self.rules(id).leads_to_default
    }

    pub(crate) fn rules(&self, id: NodeId) -> &Rules {
        &self.rules[id.index()]
    }

    fn compile(&self, id: NodeId) -> Result<Rules, Error> {
        let node = &self[id];
        let xpath = |expression| XPath::in_module(self, expression, node.module);
        let mut rules = Rules {
            whens: node
                .whens
                .iter()
                .map(|when| xpath(&when.condition))
                .collect::<Result<_, _>>()?,
            musts: node
                .musts
                .iter()
                .map(|must| xpath(&must.condition))
                .collect::<Result<_, _>>()?,
            default: self.default_of(id, &node.defaults, node.module)?,
            ..Rules::default()
        };
        for member in node.value_type.iter().flat_map(|value_type| self.members(value_type)) {
            match &self[member].kind {
                TypeKind::Leafref { path, require, .. } => {
                    rules.leafrefs.push((member, Leafref::new(self, id, path, *require)?));
                    rules.refers |= require;
                }
                TypeKind::Instance { require } => rules.refers |= require,
                _ => {}
            }
        }
        let list = node.list.as_ref();
        rules.linked = rules.refers
            || !(rules.whens.is_empty() && rules.musts.is_empty())
            || list.is_some_and(|list| !list.uniques.is_empty());
        rules.checked =
            rules.linked || node.mandatory || list.is_some_and(|list| list.max.is_some());
        Ok(rules)
    }

    /// The members of a union, or else the type itself.
    pub(crate) fn members<'a>(
        &'a self,
        value_type: &'a TypeId,
    ) -> impl Iterator<Item = TypeId> + 'a {
        match &self[*value_type].kind {
            TypeKind::Union(members) => members.iter().copied(),
            _ => std::slice::from_ref(value_type).iter().copied(),
        }
    }

    fn default_of(
        &self,
        id: NodeId,
        written: &[Expression],
        module: ModuleId,
    ) -> Result<Option<Node>, Error> {
        let mut leaves = written.iter().map(|default| {
            let prefixes = Prefixes::Yang(default, module);
            self.parse(id, &default.text, Syntax::Default, prefixes)
                .map(|value| Node::leaf(id, value))
        });
        if self[id].kind != Kind::LeafList || written.is_empty() {
            return leaves.next().transpose();
        }
        let mut entries = List::of(&self[id]);
        for (position, leaf) in (1..).zip(leaves) {
            let leaf = leaf?;
            let key = leaf.key(self).filter(|_| !self[id].is_positional());
            entries.insert(key.unwrap_or_else(|| Key::position(position)), leaf);
        }
        Ok(Some(Node::list(id, entries)))
    }
}

impl Deref for Model {
    type Target = Schema;

    fn deref(&self) -> &Schema {
        &self.schema
    }
}
