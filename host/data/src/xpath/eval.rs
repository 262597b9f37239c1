//! Evaluates expressions: objects, conversions and operators.

use std::borrow::Cow;
use std::collections::HashSet;

use overpane_schema::{ModuleId, NodeId};

use super::ast::{Expr, Operator};
use super::{Cursor, View, XPath, prefixes};
use crate::{Error, Prefixes, Syntax, Value};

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

    pub(super) fn typed(&self, leaf: NodeId, text: &str) -> Option<Value> {
        let parse = |prefixes| self.view.model.parse(leaf, text, Syntax::Text, prefixes).ok();
        parse(self.prefixes).or_else(|| parse(Prefixes::Json))
    }
}
