//! The function library: XPath 1.0, section 4, and RFC 7950, section 10.

use std::cell::RefCell;
use std::collections::HashMap;

use overpane_schema::{NodeId, TypeKind};
use regex::Regex;

use super::Cursor;
use super::View;
use super::ast::{Expr, Function};
use super::cursor::Role;
use super::eval::{Context, Evaluation, Object, sort};
use crate::types::compile_pattern;
use crate::{Error, Prefixes, Tag, Value};

impl<'t> Evaluation<'_, 't> {
    pub(super) fn call(
        &self,
        function: Function,
        arguments: &[Expr],
        context: Context<'_, 't>,
    ) -> Result<Object<'t>, Error> {
        use Object::{Bool, Nodes, Number, Text};
        let view = self.view;
        // An argument that is left out is the context node.
        let object = |at: usize| match arguments.get(at) {
            Some(argument) => self.expr(argument, context),
            None => Ok(Nodes(vec![context.node.clone()])),
        };
        let text = |at| object(at)?.text(view);
        let number = |at| object(at)?.number(view);
        let nodes = |at| object(at)?.into_nodes();
        let first =
            || Ok::<_, Error>(nodes(0)?.into_iter().next().filter(|node| node.id != NodeId::ROOT));
        let name = |spell: &dyn Fn(&overpane_schema::Node) -> String| {
            let element = first()?.filter(|node| node.role != Role::Text);
            Ok::<_, Error>(Text(
                element.map(|node| spell(self.named_by(node.id))).unwrap_or_default(),
            ))
        };
        Ok(match function {
            Function::Last => Number(context.size as f64),
            Function::Position => Number(context.position as f64),
            Function::Count => Number(nodes(0)?.len() as f64),
            Function::Id => Nodes(Vec::new()),
            Function::LocalName => name(&|node| node.name.to_string())?,
            Function::NamespaceUri => name(&|node| view.model[node.module].namespace.to_string())?,
            Function::Name => {
                name(&|node| format!("{}:{}", view.model[node.module].name, node.name))?
            }
            Function::String => Text(text(0)?),
            Function::Concat => Text((0..arguments.len()).map(text).collect::<Result<_, _>>()?),
            Function::StartsWith => Bool(text(0)?.starts_with(&text(1)?)),
            Function::Contains => Bool(text(0)?.contains(&text(1)?)),
            Function::SubstringBefore => {
                Text(text(0)?.split_once(&text(1)?).unwrap_or_default().0.to_owned())
            }
            Function::SubstringAfter => {
                Text(text(0)?.split_once(&text(1)?).unwrap_or_default().1.to_owned())
            }
            Function::Substring => {
                let start = round(number(1)?);
                let end =
                    if arguments.len() > 2 { start + round(number(2)?) } else { f64::INFINITY };
                let whole = text(0)?;
                let kept = (1u32..)
                    .zip(whole.chars())
                    .filter(|(at, _)| (start..end).contains(&f64::from(*at)));
                Text(kept.map(|(_, c)| c).collect())
            }
            Function::StringLength => Number(text(0)?.chars().count() as f64),
            Function::NormalizeSpace => {
                Text(text(0)?.split_ascii_whitespace().collect::<Vec<_>>().join(" "))
            }
            Function::Translate => {
                let (from, to) = (text(1)?, text(2)?);
                let replace = |c| {
                    from.chars().position(|old| old == c).map_or(Some(c), |at| to.chars().nth(at))
                };
                Text(text(0)?.chars().filter_map(replace).collect())
            }
            Function::Boolean => Bool(object(0)?.truth()),
            Function::Not => Bool(!object(0)?.truth()),
            Function::True => Bool(true),
            Function::False | Function::Lang => Bool(false),
            Function::Number => Number(number(0)?),
            Function::Sum => {
                Number(self.numbers(Nodes(nodes(0)?))?.into_iter().fold(0.0, |sum, one| sum + one))
            }
            Function::Floor => Number(number(0)?.floor()),
            Function::Ceiling => Number(number(0)?.ceil()),
            Function::Round => Number(round(number(0)?)),
            Function::Current => Nodes(vec![self.current.clone()]),
            Function::ReMatch => Bool(re_match(self.view, &text(0)?, text(1)?)?),
            Function::Deref => Nodes(first()?.map_or(Ok(Vec::new()), |node| self.deref(&node))?),
            Function::DerivedFrom => Bool(self.derived(&nodes(0)?, &text(1)?, false)?),
            Function::DerivedFromOrSelf => Bool(self.derived(&nodes(0)?, &text(1)?, true)?),
            Function::EnumValue => {
                Number(first()?.and_then(|node| self.enum_value(&node)).map_or(f64::NAN, f64::from))
            }
            Function::BitIsSet => {
                let bit = text(1)?;
                Bool(first()?.is_some_and(|node| self.bit_is_set(&node, &bit)))
            }
        })
    }

    fn deref(&self, node: &Cursor<'t>) -> Result<Vec<Cursor<'t>>, Error> {
        let model = self.view.model;
        let mut found = Vec::new();
        for (_, leafref) in &model.rules(node.id).leafrefs {
            found.append(&mut leafref.targets(self.view, node)?);
        }
        if let Some(Value::Path(path)) = node.value()
            && model.rules(node.id).leafrefs.is_empty()
            && let Ok(path) = model.parse_path(path, Prefixes::Json)
        {
            found.extend(self.view.find(&path)?);
        }
        sort(&mut found);
        Ok(found)
    }

    fn derived(&self, nodes: &[Cursor<'t>], base: &str, or_self: bool) -> Result<bool, Error> {
        let model = self.view.model;
        let own = self.module.unwrap_or(model[self.current.id].module);
        let base = (model.find_identity(base, self.prefixes, own))
            .or_else(|error| model.find_identity(base, Prefixes::Json, own).map_err(|_| error))?;
        let mut identities = nodes.iter().filter_map(|node| match node.value()? {
            Value::Identity(name) => model.identity(name),
            _ => None,
        });
        Ok(identities.any(|id| or_self && id == base || model[id].ancestors.contains(&base)))
    }

    /// The built-in types that a node's value may have.
    fn kinds(&self, node: &Cursor) -> impl Iterator<Item = &'t TypeKind> + use<'t> {
        let model = self.view.model;
        let members =
            model[node.id].value_type.iter().flat_map(|value_type| model.members(value_type));
        members.map(|member| &model[model.real(member)].kind)
    }

    fn enum_value(&self, node: &Cursor) -> Option<i32> {
        let Value::Enum(name) = node.value()? else {
            return None;
        };
        self.kinds(node).find_map(|kind| match kind {
            TypeKind::Enum(items) => {
                items.iter().find(|(item, _)| item == name).map(|(_, value)| *value)
            }
            _ => None,
        })
    }

    fn bit_is_set(&self, node: &Cursor, bit: &str) -> bool {
        self.kinds(node).any(|kind| matches!(kind, TypeKind::Bits(_)))
            && node.value().is_some_and(|value| value.text().split(' ').any(|set| set == bit))
    }
}

/// Halves go up, also below zero, and a zero keeps the sign of what it came from.
fn round(number: f64) -> f64 {
    let below = number.floor();
    (if number - below >= 0.5 { below + 1.0 } else { below }).copysign(number)
}

fn re_match(view: &View, subject: &str, pattern: String) -> Result<bool, Error> {
    const KEPT: usize = 32;
    const MAX_LENGTH: usize = 1024;
    /// The size of a compiled pattern, and the steps that compiling one counts as.
    const MAX_SIZE: usize = 4 << 20;
    const COST: u64 = 250_000;
    if pattern.len() > MAX_LENGTH {
        return Err(Error::new(
            Tag::TooBig,
            format!("a pattern of re-match may have up to {MAX_LENGTH} bytes"),
        ));
    }
    view.spend_many(subject.len() as u64)?;
    thread_local!(static COMPILED: RefCell<HashMap<String, Regex>> = RefCell::default());
    COMPILED.with_borrow_mut(|compiled| {
        if let Some(regex) = compiled.get(&pattern) {
            return Ok(regex.is_match(subject));
        }
        if compiled.len() == KEPT {
            compiled.clear();
        }
        view.spend_many(COST)?;
        let regex = compile_pattern(&pattern, MAX_SIZE)?;
        Ok(compiled.entry(pattern).or_insert(regex).is_match(subject))
    })
}
