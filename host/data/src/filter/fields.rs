//! RESTCONF's `fields` (RFC 8040, 4.8.3).

use overpane_schema::NodeId;

use super::subtree::{Pattern, Subtree, Test};
use crate::error::quoted;
use crate::{Error, Model};

impl Subtree {
    /// Reads an expression such as `name;address/city;phones(home;work)`, on the children of `parent`.
    pub fn fields(model: &Model, parent: NodeId, text: &str) -> Result<Self, Error> {
        let mut rest = text;
        let fields = siblings(model, parent, &mut rest).and_then(|fields| match rest {
            "" => Ok(fields),
            _ => Err(Error::invalid(format!("{} is not expected", quoted(rest)))),
        });
        fields.map_err(|error| error.context(format_args!("in the fields {}", quoted(text))))
    }
}

fn eat(rest: &mut &str, mark: char) -> bool {
    rest.strip_prefix(mark).map(|after| *rest = after).is_some()
}

fn siblings(model: &Model, parent: NodeId, rest: &mut &str) -> Result<Subtree, Error> {
    let mut patterns = vec![field(model, parent, rest)?];
    while eat(rest, ';') {
        patterns.push(field(model, parent, rest)?);
    }
    Ok(Subtree(patterns))
}

fn field(model: &Model, parent: NodeId, rest: &mut &str) -> Result<Pattern, Error> {
    let word;
    (word, *rest) = rest.split_at(rest.find(['/', ';', '(', ')']).unwrap_or(rest.len()));
    let (module, name) = match word.split_once(':') {
        Some((module, name)) => (model.module_named(module), name),
        None => (Some(model[parent].module), word),
    };
    let id = module.and_then(|module| model.child(parent, module, name));
    let id = id.ok_or_else(|| {
        Error::invalid(format!("{}/ has no child {}", model.path(parent), quoted(word)))
    })?;
    let test = if eat(rest, '/') {
        Test::Contain(Subtree(vec![field(model, id, rest)?]))
    } else if eat(rest, '(') {
        let inner = siblings(model, id, rest)?;
        eat(rest, ')')
            .then_some(Test::Contain(inner))
            .ok_or_else(|| Error::invalid("a `)` is missing"))?
    } else {
        Test::Select
    };
    Ok(Pattern { ids: vec![id], attributes: Vec::new(), test })
}
