//! Evaluates location paths: axes, node tests and predicates.

use overpane_schema::{Kind, NodeId, TypeKind};

use super::ast::{Axis, Expr, Operator, Start, Step, Test};
use super::cursor::Role;
use super::eval::{Context, Evaluation, Object, sort, string_value};
use super::{Cursor, View};
use crate::{Error, Key, Prefixes, Syntax, Value};

impl<'t> Evaluation<'_, 't> {
    pub(super) fn path(
        &self,
        start: &Start,
        steps: &[Step],
        context: Context<'_, 't>,
    ) -> Result<Vec<Cursor<'t>>, Error> {
        let mut nodes = match start {
            Start::Root => vec![self.view.root().clone()],
            Start::Context => vec![context.node.clone()],
            Start::Filter(expr, predicates) => {
                self.filter(self.expr(expr, context)?.into_nodes()?, predicates)?
            }
        };
        // While no node of the set lies under another, their children come out in order.
        let mut level = nodes.len() <= 1;
        for (at, step) in steps.iter().enumerate() {
            // Text has no children, so the `node()` inside `//name` can pass over it.
            let passed_over = step.predicates.is_empty()
                && steps.get(at + 1).is_some_and(|next| next.axis == Axis::Child);
            let sees_text = match step.test {
                Test::Node => !passed_over,
                _ => matches!(step.test, Test::Text),
            };
            let mut next = Vec::new();
            for node in &nodes {
                let mut found = self.filter(self.axis(step, node, sees_text)?, &step.predicates)?;
                if matches!(
                    step.axis,
                    Axis::Ancestor
                        | Axis::AncestorOrSelf
                        | Axis::Preceding
                        | Axis::PrecedingSibling
                ) {
                    found.reverse();
                }
                next.append(&mut found);
            }
            level &= step.axis == Axis::Child;
            if !level && nodes.len() > 1 {
                sort(&mut next);
            }
            level |= next.len() <= 1;
            nodes = next;
        }
        Ok(nodes)
    }

    fn filter(
        &self,
        mut nodes: Vec<Cursor<'t>>,
        predicates: &[Expr],
    ) -> Result<Vec<Cursor<'t>>, Error> {
        for predicate in predicates {
            let (size, mut kept) = (nodes.len(), Vec::new());
            for (position, node) in (1..).zip(nodes) {
                if match self.expr(predicate, Context { node: &node, position, size })? {
                    Object::Number(wanted) => wanted == position as f64,
                    other => other.truth(),
                } {
                    kept.push(node);
                }
            }
            nodes = kept;
        }
        Ok(nodes)
    }

    /// The nodes along the step's axis that pass its test, nearest first.
    fn axis(
        &self,
        step: &Step,
        from: &Cursor<'t>,
        sees_text: bool,
    ) -> Result<Vec<Cursor<'t>>, Error> {
        let mut found = Vec::new();
        match step.axis {
            Axis::Child if matches!(step.test, Test::Name(..)) => {
                self.named_children(step, from, &mut found)?
            }
            Axis::Child => found = self.children(from, sees_text)?,
            Axis::Itself => found.push(from.clone()),
            Axis::Parent => found.extend(from.parent.clone()),
            Axis::Ancestor => found.extend(from.outward().skip(1).cloned()),
            Axis::AncestorOrSelf => found.extend(from.outward().cloned()),
            Axis::Descendant | Axis::DescendantOrSelf => {
                self.subtree(from.clone(), sees_text, &mut found)?;
                found.drain(..usize::from(step.axis == Axis::Descendant));
            }
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                found = self.siblings(from, step.axis == Axis::FollowingSibling)?
            }
            Axis::Following | Axis::Preceding => {
                let forward = step.axis == Axis::Following;
                for above in from.outward() {
                    for sibling in self.siblings(above, forward)? {
                        let start = found.len();
                        self.subtree(sibling, sees_text, &mut found)?;
                        if !forward {
                            found[start..].reverse();
                        }
                    }
                }
            }
            Axis::Attribute | Axis::Namespace => {}
        }
        found.retain(|node| self.passes(&step.test, node));
        Ok(found)
    }

    fn children(&self, of: &Cursor<'t>, with_text: bool) -> Result<Vec<Cursor<'t>>, Error> {
        let has_text = with_text
            && of.role == Role::Element
            && of.value().is_some_and(|value| !value.text().is_empty());
        if has_text { Ok(vec![of.text()]) } else { self.view.children(of) }
    }

    fn subtree(
        &self,
        top: Cursor<'t>,
        with_text: bool,
        found: &mut Vec<Cursor<'t>>,
    ) -> Result<(), Error> {
        let children = self.children(&top, with_text)?;
        found.push(top);
        children.into_iter().try_for_each(|child| self.subtree(child, with_text, found))
    }

    fn siblings(&self, of: &Cursor<'t>, following: bool) -> Result<Vec<Cursor<'t>>, Error> {
        let Some(parent) = &of.parent else {
            return Ok(Vec::new());
        };
        let mut found = self.view.children(parent)?;
        found.retain(
            |sibling| if following { sibling.order(of).is_gt() } else { sibling.order(of).is_lt() },
        );
        if !following {
            found.reverse();
        }
        Ok(found)
    }

    /// The schema node that gives a cursor its name. Input and output take the operation's.
    pub(super) fn named_by(&self, id: NodeId) -> &'t overpane_schema::Node {
        let node = &self.view.model[id];
        match node.kind {
            Kind::Input | Kind::Output => &self.view.model[node.parent],
            _ => node,
        }
    }

    fn passes(&self, test: &Test, node: &Cursor) -> bool {
        match test {
            Test::Node => true,
            Test::Text => node.role == Role::Text,
            _ => node.role != Role::Text && node.parent.is_some() && self.names(test, node.id),
        }
    }

    fn names(&self, test: &Test, id: NodeId) -> bool {
        let node = self.named_by(id);
        match test {
            Test::Any(module) => module.is_none_or(|module| module == node.module),
            Test::Name(module, name) => {
                node.name == name.as_str()
                    && module.or(self.module).is_none_or(|module| module == node.module)
            }
            _ => false,
        }
    }

    fn named_children(
        &self,
        step: &Step,
        parent: &Cursor<'t>,
        found: &mut Vec<Cursor<'t>>,
    ) -> Result<(), Error> {
        if parent.role != Role::Element {
            return Ok(());
        }
        let model = self.view.model;
        let named = || {
            model[parent.id].data_children.iter().copied().filter(|&id| self.names(&step.test, id))
        };
        let inherited = named().find(|&id| !model.changes_module(id));
        for id in named().filter(|&id| inherited.is_none_or(|only| only == id)) {
            match self.keys_asked_for(id, &step.predicates, parent)? {
                Some(keys) => {
                    for key in &keys {
                        found.extend(self.view.entry(parent, id, key)?);
                    }
                    // The order of two entries is a fact about the whole list.
                    if found.len() > 1 && model[id].is_user_ordered() {
                        found.clear();
                        self.view.instances(parent, id, found)?;
                    }
                    sort(found);
                }
                None => self.view.instances(parent, id, found)?,
            }
        }
        found.extend(self.view.message_in(parent));
        Ok(())
    }

    /// The only entries that can pass the predicates, if the first ones fix every key.
    fn keys_asked_for(
        &self,
        list: NodeId,
        predicates: &[Expr],
        parent: &Cursor<'t>,
    ) -> Result<Option<Vec<Key>>, Error> {
        let model = self.view.model;
        let leaves = match model[list].kind {
            _ if predicates.is_empty() || model[list].is_positional() => return Ok(None),
            Kind::LeafList => std::slice::from_ref(&list),
            Kind::List => model[list].keys(),
            _ => return Ok(None),
        };
        let mut fixed = Vec::new();
        for predicate in predicates {
            let Some(mut equalities) = equalities(predicate) else { break };
            fixed.append(&mut equalities);
        }
        let mut choices = Vec::new();
        for &leaf in leaves {
            let is_leaf = |step: &Step| match step.axis {
                Axis::Itself => leaf == list && matches!(step.test, Test::Node),
                Axis::Child => {
                    leaf != list
                        && matches!(step.test, Test::Name(..))
                        && self.names(&step.test, leaf)
                }
                _ => false,
            };
            let Some((_, wanted)) = fixed.iter().find(|(step, _)| is_leaf(step)) else {
                return Ok(None);
            };
            let is_integer = |id| matches!(model[model.real(id)].kind, TypeKind::Int(..));
            let (node, position, size) = (parent, 1, 1);
            choices.push(match self.expr(wanted, Context { node, position, size })? {
                Object::Text(text) => self.typed(leaf, &text).into_iter().collect(),
                Object::Number(number)
                    if number.abs() < 1e15 && model[leaf].value_type.is_some_and(is_integer) =>
                {
                    self.typed(leaf, &(number + 0.0).to_string()).into_iter().collect()
                }
                Object::Nodes(nodes) => values_as(self.view, leaf, &nodes)?,
                _ => return Ok(None),
            });
        }
        combinations(self.view, &choices).map(Some)
    }
}

/// Splits a predicate of the form `a = x and b = y`, whose right sides ignore the context.
pub(super) fn equalities(predicate: &Expr) -> Option<Vec<(&Step, &Expr)>> {
    match predicate {
        Expr::Binary(Operator::And, left, right) => {
            Some([equalities(left)?, equalities(right)?].concat())
        }
        Expr::Binary(Operator::Equal, left, right) => {
            [(left, right), (right, left)].into_iter().find_map(|(step, value)| {
                Some(vec![(step.only_step().filter(|_| value.ignores_context())?, &**value)])
            })
        }
        _ => None,
    }
}

/// The values of `leaf` that equal one of the nodes.
pub(super) fn values_as<'t>(
    view: &View<'t>,
    leaf: NodeId,
    nodes: &[Cursor<'t>],
) -> Result<Vec<Value>, Error> {
    let mut values = Vec::new();
    for node in nodes {
        values.extend(
            view.model.parse(leaf, &string_value(view, node)?, Syntax::Text, Prefixes::Json).ok(),
        );
    }
    Ok(values)
}

/// Every key that takes one value from each of `choices`.
pub(super) fn combinations(view: &View, choices: &[Vec<Value>]) -> Result<Vec<Key>, Error> {
    let mut keys = vec![Vec::new()];
    for values in choices {
        let longer = keys.iter().flat_map(|key| values.iter().map(move |value| (key, value)));
        keys = longer
            .map(|(key, value)| view.spend().map(|()| [key, std::slice::from_ref(value)].concat()))
            .collect::<Result<_, _>>()?;
    }
    Ok(keys.into_iter().map(Key::new).collect())
}
