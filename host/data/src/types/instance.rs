//! Instance identifiers (RFC 7950, 9.13, and RFC 7951, 6.11).

use overpane_schema::{Kind, NodeId};

use crate::error::quoted;
use crate::xpath::ast::{self, Axis, Expr, Function, Operator, Start, Test};
use crate::{Error, Key, Model, Path, Prefixes, Step, Syntax, Value};

/// Whether a step to a list has to pick an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keys {
    Required,
    Optional,
}

impl Model {
    /// Reads an instance identifier. A list without a predicate stands for all its entries.
    pub fn parse_path(&self, text: &str, prefixes: Prefixes) -> Result<Path, Error> {
        parse(self, text, prefixes, Keys::Optional)
    }

    /// Reads the key of an entry from predicates such as `[name='eth0']`.
    pub(crate) fn parse_predicates(
        &self,
        list: NodeId,
        text: &str,
        prefixes: Prefixes,
    ) -> Result<Key, Error> {
        let wrong =
            || Error::invalid(format!("{} does not give the keys of an entry", quoted(text)));
        let Expr::Path(_, steps) =
            ast::parse(&format!("entry{text}"), &|prefix| prefixes.require(self, prefix))?
        else {
            return Err(wrong());
        };
        let [step] = &steps[..] else { return Err(wrong()) };
        let key = key(self, list, &step.predicates, prefixes)
            .or_else(|_| key(self, list, &step.predicates, Prefixes::Json));
        key?.ok_or_else(wrong)
    }
}

pub(super) fn parse(
    model: &Model,
    text: &str,
    prefixes: Prefixes,
    keys: Keys,
) -> Result<Path, Error> {
    let context =
        |error: Error| error.context(format_args!("{} is not a path to a node", quoted(text)));
    let Expr::Path(Start::Root, steps) =
        ast::parse(text, &|prefix| prefixes.require(model, prefix)).map_err(context)?
    else {
        return Err(context(Error::invalid("it must begin with a slash")));
    };
    if steps.is_empty() && keys == Keys::Required {
        return Err(context(Error::invalid("it has no step")));
    }
    let mut path = Path::ROOT;
    for step in &steps {
        let id = named(model, path.id(), step, prefixes).map_err(context)?;
        let key = key(model, id, &step.predicates, prefixes).map_err(context)?;
        if key.is_none() && keys == Keys::Required && model[id].list.is_some() {
            let message = format!("it does not say which entry of {}", model[id].name);
            return Err(context(Error::invalid(message)));
        }
        path.push(Step { id, key });
    }
    Ok(path)
}

fn named(
    model: &Model,
    parent: NodeId,
    step: &ast::Step,
    prefixes: Prefixes,
) -> Result<NodeId, Error> {
    let (Axis::Child, Test::Name(module, name)) = (step.axis, &step.test) else {
        return Err(Error::invalid("each step must be the name of a child"));
    };
    let inherits = parent != NodeId::ROOT && matches!(prefixes, Prefixes::Json);
    let module = module
        .or(inherits.then_some(model[parent].module))
        .ok_or_else(|| Error::invalid(format!("{name} needs a prefix")))?;
    (model.child(parent, module, name))
        .or_else(|| model.message(parent, module, name))
        .ok_or_else(|| Error::invalid(format!("{}/ has no child {name}", model.path(parent))))
}

fn key(
    model: &Model,
    list: NodeId,
    predicates: &[Expr],
    prefixes: Prefixes,
) -> Result<Option<Key>, Error> {
    let node = &model[list];
    let leaves = match (predicates, node.kind) {
        ([], _) => return Ok(None),
        (&[Expr::Number(position)], _)
            if node.is_positional() && position >= 1.0 && position.fract() == 0.0 =>
        {
            return Ok(Some(Key::position(position as usize)));
        }
        (_, Kind::LeafList) => std::slice::from_ref(&list),
        _ => node.keys(),
    };
    let wrong =
        || Error::invalid(format!("the predicates of {} must give each key once", node.name));
    let mut values: Vec<Option<Value>> = vec![None; leaves.len()];
    for predicate in predicates {
        let Expr::Binary(Operator::Equal, left, right) = predicate else {
            return Err(wrong());
        };
        let leaf = match left.only_step().ok_or_else(wrong)? {
            ast::Step { axis: Axis::Itself, .. } => list,
            step => named(model, list, step, prefixes)?,
        };
        let at = leaves.iter().position(|&id| id == leaf).ok_or_else(wrong)?;
        let value =
            model.parse(leaf, &literal(right).ok_or_else(wrong)?, Syntax::Text, prefixes)?;
        if values[at].replace(value).is_some() {
            return Err(wrong());
        }
    }
    let values = values.into_iter().collect::<Option<_>>().ok_or_else(wrong)?;
    Ok(Some(Key::new(values)))
}

fn literal(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Literal(text) => Some(text.clone()),
        Expr::Number(number) if number.abs() < 1e15 => Some(number.to_string()),
        Expr::Call(Function::Concat, pieces) => pieces.iter().map(literal).collect(),
        _ => None,
    }
}
