//! The subtrees that an expression stays within, so that a read need gather no others.

use overpane_schema::NodeId;

use super::XPath;
use super::ast::{Axis, Expr, Function, Operator, Start, Step, Test};
use super::steps::equalities;
use crate::{Key, Model, Path, Prefixes, Syntax};

impl XPath {
    /// Paths under which lies everything that it reads, apart from the keys on the way to them.
    pub(crate) fn scopes(&self, model: &Model) -> Vec<Path> {
        scopes(model, &self.expr)
    }
}

fn scopes(model: &Model, expr: &Expr) -> Vec<Path> {
    match expr {
        Expr::Binary(Operator::Union, left, right) => {
            [scopes(model, left), scopes(model, right)].concat()
        }
        Expr::Path(Start::Root | Start::Context, steps) if steps.iter().all(goes_down) => {
            vec![prefix(model, steps)]
        }
        _ => vec![Path::ROOT],
    }
}

fn goes_down(step: &Step) -> bool {
    matches!(step.axis, Axis::Child | Axis::Itself | Axis::Descendant | Axis::DescendantOrSelf)
        && step.predicates.iter().all(looks_down)
}

fn looks_down(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(_) | Expr::Number(_) => true,
        Expr::Negate(inner) => looks_down(inner),
        Expr::Binary(_, left, right) => looks_down(left) && looks_down(right),
        Expr::Call(Function::Current | Function::Deref, _) => false,
        Expr::Call(_, arguments) => arguments.iter().all(looks_down),
        Expr::Path(start, steps) => matches!(start, Start::Context) && steps.iter().all(goes_down),
    }
}

fn only_child(model: &Model, parent: NodeId, step: &Step) -> Option<NodeId> {
    let (Axis::Child, Test::Name(module, name)) = (step.axis, &step.test) else { return None };
    let mut named = model[parent].data_children.iter().copied().filter(|&id| {
        model[id].name == name.as_str() && module.is_none_or(|module| module == model[id].module)
    });
    named.next().filter(|_| named.next().is_none())
}

/// The leading steps that each name one node.
fn prefix(model: &Model, steps: &[Step]) -> Path {
    let mut path = Path::ROOT;
    for step in steps {
        let Some(id) = only_child(model, path.id(), step) else { break };
        let key = key(model, id, &step.predicates);
        let goes_on = key.is_some() || model[id].list.is_none() && step.predicates.is_empty();
        path.push(crate::Step { id, key });
        if !goes_on {
            break;
        }
    }
    path
}

/// The entry that the predicates pick, if they do nothing but give every key.
fn key(model: &Model, list: NodeId, predicates: &[Expr]) -> Option<Key> {
    let (fixed, keys) = (
        predicates.iter().map(equalities).collect::<Option<Vec<_>>>()?.concat(),
        model[list].keys(),
    );
    if keys.is_empty() || fixed.len() != keys.len() {
        return None;
    }
    let values = keys.iter().map(|&leaf| {
        let (_, wanted) =
            fixed.iter().find(|(step, _)| only_child(model, list, step) == Some(leaf))?;
        let parse = |text: &str| model.parse(leaf, text, Syntax::Text, Prefixes::Json).ok();
        match wanted {
            Expr::Literal(text) => parse(text),
            Expr::Number(number) if *number < 1e15 => {
                parse(&number.to_string()).filter(|value| value.as_integer().is_some())
            }
            _ => None,
        }
    });
    values.collect::<Option<_>>().map(Key::new)
}
