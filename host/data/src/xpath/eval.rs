//! Evaluates expressions: operators, steps and predicates.

use std::borrow::Cow;
use std::collections::HashSet;

use overpane_schema::{Kind, ModuleId, NodeId, TypeKind};

use super::ast::{Axis, Expr, Operator, Start, Step, Test};
use super::cursor::Role;
use super::{Cursor, View, XPath, prefixes};
use crate::{Error, Key, Prefixes, Syntax, Value};

/// What an expression comes to. Node sets are in document order, without repeats.
#[derive(Clone)]
pub(super) enum Object<'t> {
    Nodes(Vec<Cursor<'t>>),
    Bool(bool),
    Number(f64),
    Text(String),
}

#[derive(Clone, Copy)]
pub(super) struct Context<'c, 't> {
    pub(super) node: &'c Cursor<'t>,
    pub(super) position: usize,
    pub(super) size: usize,
}

pub(super) struct Evaluation<'e, 't> {
    pub(super) view: &'e View<'t>,
    pub(super) current: &'e Cursor<'t>,
    pub(super) prefixes: Prefixes<'e>,
    /// The module of names without a prefix. If there is none, they are in their parent's.
    pub(super) module: Option<ModuleId>,
}

pub(super) fn evaluate<'t>(
    view: &View<'t>,
    xpath: &XPath,
    node: &Cursor<'t>,
) -> Result<Object<'t>, Error> {
    let evaluation = Evaluation {
        view,
        current: node,
        prefixes: prefixes(&xpath.origin),
        module: xpath.origin.as_ref().map(|(_, module)| *module),
    };
    let outer = view.nesting.replace(view.nesting.get() + 1);
    if outer == 0 {
        view.work.set(0);
    }
    let (position, size) = (1, 1);
    let result = evaluation.expr(&xpath.expr, Context { node, position, size });
    view.nesting.set(outer);
    result
}

impl<'t> Object<'t> {
    pub(super) fn truth(&self) -> bool {
        match self {
            Self::Nodes(nodes) => !nodes.is_empty(),
            Self::Bool(truth) => *truth,
            Self::Number(number) => *number != 0.0 && !number.is_nan(),
            Self::Text(text) => !text.is_empty(),
        }
    }

    pub(super) fn text(self, view: &View<'t>) -> Result<String, Error> {
        Ok(match self {
            Self::Nodes(nodes) => match nodes.first() {
                Some(first) => string_value(view, first)?.into_owned(),
                None => String::new(),
            },
            Self::Bool(truth) => truth.to_string(),
            Self::Number(0.0) => "0".to_owned(),
            Self::Number(number) => number.to_string().replace("inf", "Infinity"),
            Self::Text(text) => text,
        })
    }

    pub(super) fn number(self, view: &View<'t>) -> Result<f64, Error> {
        Ok(match self {
            Self::Number(number) => number,
            Self::Bool(truth) => f64::from(truth),
            other => to_number(&other.text(view)?),
        })
    }

    pub(super) fn into_nodes(self) -> Result<Vec<Cursor<'t>>, Error> {
        match self {
            Self::Nodes(nodes) => Ok(nodes),
            _ => Err(Error::invalid(
                "the XPath expression uses a plain value where nodes are needed",
            )),
        }
    }
}

pub(super) fn to_number(text: &str) -> f64 {
    let text = text.trim_ascii();
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    match unsigned.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        true => text.parse().unwrap_or(f64::NAN),
        false => f64::NAN,
    }
}

pub(super) fn string_value<'t>(view: &View<'t>, node: &Cursor<'t>) -> Result<Cow<'t, str>, Error> {
    match node.value() {
        Some(value) => Ok(value.text()),
        None => view
            .children(node)?
            .iter()
            .map(|child| string_value(view, child))
            .collect::<Result<String, _>>()
            .map(Cow::from),
    }
}

pub(super) fn sort(nodes: &mut Vec<Cursor>) {
    nodes.sort_by(Cursor::order);
    nodes.dedup_by(|one, other| one.order(other).is_eq());
}

impl<'t> Evaluation<'_, 't> {
    pub(super) fn expr(&self, expr: &Expr, context: Context<'_, 't>) -> Result<Object<'t>, Error> {
        self.view.spend()?;
        Ok(match expr {
            Expr::Literal(text) => Object::Text(text.clone()),
            Expr::Number(number) => Object::Number(*number),
            Expr::Negate(inner) => Object::Number(-self.expr(inner, context)?.number(self.view)?),
            Expr::Binary(operator, left, right) => self.binary(*operator, left, right, context)?,
            Expr::Call(function, arguments) => self.call(*function, arguments, context)?,
            Expr::Path(start, steps) => Object::Nodes(self.path(start, steps, context)?),
        })
    }

    fn binary(
        &self,
        operator: Operator,
        left: &Expr,
        right: &Expr,
        context: Context<'_, 't>,
    ) -> Result<Object<'t>, Error> {
        let left = self.expr(left, context)?;
        let right = || self.expr(right, context);
        let arithmetic: fn(f64, f64) -> f64 = match operator {
            Operator::Or => return Ok(Object::Bool(left.truth() || right()?.truth())),
            Operator::And => return Ok(Object::Bool(left.truth() && right()?.truth())),
            Operator::Union => {
                let mut nodes = left.into_nodes()?;
                nodes.extend(right()?.into_nodes()?);
                sort(&mut nodes);
                return Ok(Object::Nodes(nodes));
            }
            Operator::Add => |a, b| a + b,
            Operator::Subtract => |a, b| a - b,
            Operator::Multiply => |a, b| a * b,
            Operator::Divide => |a, b| a / b,
            Operator::Remainder => |a, b| a % b,
            _ => return self.compare(operator, left, right()?).map(Object::Bool),
        };
        Ok(Object::Number(arithmetic(left.number(self.view)?, right()?.number(self.view)?)))
    }

    /// XPath 1.0, 3.4.
    fn compare(
        &self,
        operator: Operator,
        left: Object<'t>,
        right: Object<'t>,
    ) -> Result<bool, Error> {
        let equal = operator == Operator::Equal;
        let equality = equal || operator == Operator::NotEqual;
        let (left, right) = match (left, right) {
            (left, right) if [&left, &right].iter().any(|side| matches!(side, Object::Bool(_))) => {
                let plain = |side: Object<'t>| match equality || matches!(side, Object::Nodes(_)) {
                    true => Object::Bool(side.truth()),
                    false => side,
                };
                (plain(left), plain(right))
            }
            (Object::Text(left), Object::Text(right)) if equality => {
                return Ok((left == right) == equal);
            }
            (Object::Nodes(nodes), Object::Text(text))
            | (Object::Text(text), Object::Nodes(nodes))
                if equality =>
            {
                return self.any_matches(&nodes, &text, equal);
            }
            (Object::Nodes(left), Object::Nodes(right)) if equality => {
                let texts = |nodes: &[Cursor<'t>]| {
                    nodes.iter().map(|node| string_value(self.view, node)).collect()
                };
                let (left, right): (Result<HashSet<_>, _>, Result<HashSet<_>, _>) =
                    (texts(&left), texts(&right));
                let (left, right) = (left?, right?);
                return Ok(match equal {
                    true => !left.is_disjoint(&right),
                    false => {
                        !left.is_empty() && !right.is_empty() && left.union(&right).nth(1).is_some()
                    }
                });
            }
            sides => sides,
        };
        let (left, right) = (self.numbers(left)?, self.numbers(right)?);
        for (a, b) in left.iter().flat_map(|a| right.iter().map(move |b| (a, b))) {
            self.view.spend()?;
            if match operator {
                Operator::Less => a < b,
                Operator::LessOrEqual => a <= b,
                Operator::Greater => a > b,
                Operator::GreaterOrEqual => a >= b,
                _ => (a == b) == equal,
            } {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn numbers(&self, object: Object<'t>) -> Result<Vec<f64>, Error> {
        match object {
            Object::Nodes(nodes) => {
                nodes.iter().map(|node| Ok(to_number(&string_value(self.view, node)?))).collect()
            }
            other => Ok(vec![other.number(self.view)?]),
        }
    }

    /// The text is read as a value of each node's type, so that `'pfx:name'` equals an identity
    /// and `'2001:DB8::1'` an address.
    fn any_matches(&self, nodes: &[Cursor<'t>], text: &str, equal: bool) -> Result<bool, Error> {
        let mut canonical: Option<(NodeId, Option<Value>)> = None;
        for node in nodes {
            let actual = string_value(self.view, node)?;
            let mut matches = actual == text;
            if !matches && node.value().is_some() {
                canonical.take_if(|(id, _)| *id != node.id);
                let (_, value) =
                    canonical.get_or_insert_with(|| (node.id, self.typed(node.id, text)));
                matches = value.as_ref().is_some_and(|value| value.text() == actual);
            }
            if matches == equal {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn typed(&self, leaf: NodeId, text: &str) -> Option<Value> {
        let parse = |prefixes| self.view.model.parse(leaf, text, Syntax::Text, prefixes).ok();
        parse(self.prefixes).or_else(|| parse(Prefixes::Json))
    }

    fn path(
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
        for step in steps {
            let mut next = Vec::new();
            for node in &nodes {
                let mut found = self.filter(self.axis(step, node)?, &step.predicates)?;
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
    fn axis(&self, step: &Step, from: &Cursor<'t>) -> Result<Vec<Cursor<'t>>, Error> {
        let mut found = Vec::new();
        let sees_text = matches!(step.test, Test::Text);
        match step.axis {
            Axis::Child if matches!(step.test, Test::Name(..)) => {
                self.named_children(step, from, &mut found)?
            }
            Axis::Child => {
                found = self.children(from, sees_text || matches!(step.test, Test::Node))?
            }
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
fn equalities(predicate: &Expr) -> Option<Vec<(&Step, &Expr)>> {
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
