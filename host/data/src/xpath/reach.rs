//! Which modules a node's constraints can look at, judged from the schema alone.

use std::collections::BTreeSet;

use overpane_schema::{ModuleId, NodeId, TypeKind};

use super::XPath;
use super::ast::{Axis, Expr, Function, Operator, Start, Step, Test};
use crate::Model;

type Nodes = BTreeSet<NodeId>;

/// How many leafrefs one `deref()` is followed through before it counts as seeing everything.
const MAX_DEREFS: usize = 8;

impl Model {
    /// The other modules whose data the constraints of `own` modules can see. It may name too many,
    /// and never too few, except that what others have put inside their nodes does not count.
    pub fn modules_read_by(&self, own: &dyn Fn(ModuleId) -> bool) -> BTreeSet<ModuleId> {
        let mut walk = Walk {
            model: self,
            own,
            current: NodeId::ROOT,
            derefs: 0,
            seen: Nodes::new(),
            by_name: false,
        };
        for (id, node) in self.nodes() {
            walk.constraints(id, |author| own(node.module) || author.is_some_and(own));
        }
        let seen = walk.seen.into_iter().filter(|&id| id != NodeId::ROOT);
        seen.map(|id| self[id].module).filter(|&module| !own(module)).collect()
    }

    /// The nodes that one node's constraints step to.
    pub(crate) fn nodes_read_by(&self, id: NodeId) -> BTreeSet<NodeId> {
        let mut walk = Walk {
            model: self,
            own: &|_| true,
            current: NodeId::ROOT,
            derefs: 0,
            seen: Nodes::new(),
            by_name: true,
        };
        walk.constraints(id, |_| true);
        walk.seen
    }
}

struct Walk<'w> {
    model: &'w Model,
    own: &'w dyn Fn(ModuleId) -> bool,
    current: NodeId,
    derefs: usize,
    seen: Nodes,
    /// Whether only the nodes that an expression names count as seen.
    by_name: bool,
}

impl Walk<'_> {
    /// Goes through those of a node's constraints whose author is `wanted`.
    fn constraints(&mut self, id: NodeId, wanted: impl Fn(Option<ModuleId>) -> bool) {
        let (node, rules) = (&self.model[id], self.model.rules(id));
        let data_node = if node.kind.is_branch() { node.data_parent } else { id };
        let whens =
            node.whens.iter().map(|when| if when.on_self { data_node } else { node.data_parent });
        let leafrefs = self.leafrefs(id, true);
        let others = rules.musts.iter().chain(&leafrefs).map(|xpath| (id, xpath));
        for (context, xpath) in whens.zip(&rules.whens).chain(others) {
            if wanted(xpath.origin.as_ref().and_then(|(expression, _)| expression.module(""))) {
                self.current = context;
                self.value(&xpath.expr, &[context].into());
            }
        }
    }

    fn leafrefs(&self, id: NodeId, only_required: bool) -> Vec<XPath> {
        let node = &self.model[id];
        let members = node.value_type.iter().flat_map(|value_type| self.model.members(value_type));
        let paths = members.filter_map(|member| match &self.model[member].kind {
            TypeKind::Leafref { path, require, .. } if *require || !only_required => Some(path),
            _ => None,
        });
        paths.filter_map(|path| XPath::in_module(self.model, path, node.module).ok()).collect()
    }

    fn subtree(&self, top: NodeId) -> impl Iterator<Item = NodeId> {
        let all = self.model.nodes().skip(top.index()).map(|(id, _)| id);
        all.take_while(move |&id| self.model.contains(top, id))
    }

    fn is_own(&self, id: NodeId) -> bool {
        id != NodeId::ROOT && (self.own)(self.model[id].module)
    }

    /// The text of a node is that of everything in it.
    fn value(&mut self, expr: &Expr, context: &Nodes) {
        let found = self.nodes(expr, context);
        let foreign = found.into_iter().filter(|&id| !self.by_name && !self.is_own(id));
        let inside: Vec<_> = foreign.flat_map(|id| self.subtree(id)).collect();
        self.seen.extend(inside);
    }

    fn nodes(&mut self, expr: &Expr, context: &Nodes) -> Nodes {
        match expr {
            Expr::Literal(_) | Expr::Number(_) => {}
            Expr::Negate(inner) => self.value(inner, context),
            Expr::Binary(Operator::Union, one, other) => {
                return &self.nodes(one, context) | &self.nodes(other, context);
            }
            Expr::Binary(_, one, other) => {
                [one, other].into_iter().for_each(|side| self.value(side, context))
            }
            Expr::Call(Function::Current, _) => return [self.current].into(),
            Expr::Call(Function::Deref, arguments) => {
                let references: Vec<_> =
                    arguments.iter().flat_map(|argument| self.nodes(argument, context)).collect();
                return references
                    .into_iter()
                    .flat_map(|reference| self.targets(reference))
                    .collect();
            }
            Expr::Call(
                Function::String
                | Function::StringLength
                | Function::NormalizeSpace
                | Function::Number,
                arguments,
            ) if arguments.is_empty() => {
                self.value(&Expr::Path(Start::Context, Vec::new()), context);
            }
            Expr::Call(_, arguments) => {
                arguments.iter().for_each(|argument| self.value(argument, context))
            }
            Expr::Path(start, steps) => {
                let from = match start {
                    Start::Root => [NodeId::ROOT].into(),
                    Start::Context => context.clone(),
                    Start::Filter(inner, predicates) => {
                        let found = self.nodes(inner, context);
                        predicates.iter().for_each(|predicate| self.value(predicate, &found));
                        found
                    }
                };
                return steps.iter().fold(from, |from, step| self.step(step, &from));
            }
        }
        Nodes::new()
    }

    fn targets(&mut self, reference: NodeId) -> Nodes {
        let mut members = self.model[reference]
            .value_type
            .iter()
            .flat_map(|value_type| self.model.members(value_type));
        if self.derefs == MAX_DEREFS
            || members.any(|member| matches!(self.model[member].kind, TypeKind::Instance { .. }))
        {
            self.value(&Expr::Path(Start::Root, Vec::new()), &Nodes::new());
            return Nodes::new();
        }
        let outer = std::mem::replace(&mut self.current, reference);
        self.derefs += 1;
        let paths = self.leafrefs(reference, false);
        let found =
            paths.iter().flat_map(|path| self.nodes(&path.expr, &[reference].into())).collect();
        (self.current, self.derefs) = (outer, self.derefs - 1);
        found
    }

    fn step(&mut self, step: &Step, from: &Nodes) -> Nodes {
        let model = self.model;
        // An operation's input and output stand for the operation, so both are passed through.
        let up = |&id: &NodeId| Some(model[id].data_parent).filter(|_| id != NodeId::ROOT);
        let mut found = Nodes::new();
        for &id in from {
            let parent = match model[model[id].data_parent].kind {
                overpane_schema::Kind::Operation => model[model[id].data_parent].data_parent,
                _ => model[id].data_parent,
            };
            let along: Vec<_> = match step.axis {
                Axis::Attribute | Axis::Namespace => Vec::new(),
                Axis::Itself => vec![id],
                Axis::Parent => vec![parent],
                Axis::Ancestor | Axis::AncestorOrSelf => {
                    std::iter::successors(Some(id), up).collect()
                }
                Axis::Child => model[id].data_children.clone(),
                Axis::FollowingSibling | Axis::PrecedingSibling => {
                    model[parent].data_children.clone()
                }
                Axis::Descendant | Axis::DescendantOrSelf => self.subtree(id).collect(),
                Axis::Following | Axis::Preceding => self.subtree(NodeId::ROOT).collect(),
            };
            let is_guest =
                |other: NodeId| self.is_own(model[other].data_parent) && !self.is_own(other);
            found.extend(along.into_iter().filter(|&other| match &step.test {
                Test::Name(module, name) => {
                    model[other].name == *name
                        && module.is_none_or(|module| module == model[other].module)
                }
                Test::Any(Some(module)) => *module == model[other].module,
                Test::Any(None) | Test::Node | Test::Text => !is_guest(other),
                Test::Nothing => false,
            }));
            if matches!(step.test, Test::Text) && model[id].value_type.is_some() {
                found.insert(id);
            }
        }
        if !self.by_name || matches!(step.test, Test::Name(..)) {
            self.seen.extend(&found);
        }
        step.predicates.iter().for_each(|predicate| self.value(predicate, &found));
        found
    }
}
