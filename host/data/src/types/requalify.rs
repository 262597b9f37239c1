//! Rewrites the prefixes inside a path or an XPath expression, between XML's and JSON's.

use overpane_schema::{ModuleId, NodeId, Schema, TypeId, TypeKind};

use crate::xpath::ast::Operator;
use crate::xpath::lexer::{self, Token};
use crate::{Error, Model, Prefixes};

/// With module names for prefixes, each only where the module changes.
pub(crate) fn to_json(model: &Model, text: &str, prefixes: Prefixes) -> Result<String, Error> {
    rewrite(model, text, &|prefix| prefixes.require(model, prefix), &mut |module, inherited| {
        (!inherited).then(|| model[module].name.as_str())
    })
}

/// The XML prefixes that one element has to declare.
#[derive(Default)]
pub(crate) struct Declared(pub(crate) Vec<(&'static str, ModuleId)>);

impl Declared {
    /// The module's own prefix, or its name when that is taken or reserved.
    pub(crate) fn prefix(&mut self, schema: &Schema, module: ModuleId) -> &'static str {
        if let Some((prefix, _)) = self.0.iter().find(|(_, known)| *known == module) {
            return prefix;
        }
        let own = schema[module].prefix.as_str();
        let taken =
            matches!(own, "xml" | "xmlns") || self.0.iter().any(|(prefix, _)| *prefix == own);
        let prefix = if taken { schema[module].name.as_str() } else { own };
        self.0.push((prefix, module));
        prefix
    }

    /// With a prefix on every name. Text that names an unknown module is left as it is.
    pub(crate) fn qualify(&mut self, schema: &Schema, text: &str) -> String {
        let resolve = |name: &str| schema.module_named(name).ok_or_else(|| Error::invalid(""));
        rewrite(schema, text, &resolve, &mut |module, _| Some(self.prefix(schema, module)))
            .unwrap_or_else(|_| text.to_owned())
    }
}

fn rewrite(
    schema: &Schema,
    text: &str,
    resolve: &dyn Fn(&str) -> Result<ModuleId, Error>,
    spell: &mut dyn FnMut(ModuleId, bool) -> Option<&'static str>,
) -> Result<String, Error> {
    let mut out = String::new();
    let mut copied = 0;
    // The module that a name without a prefix would be in, and those of the enclosing predicates.
    let (mut current, mut enclosing) = (None, Vec::new());
    let mut after_step = false;
    let mut trail = Trail::default();
    for (token, span) in lexer::tokens(text)? {
        let mut replace = |with: &[&str]| {
            out.push_str(&text[copied..span.start]);
            out.extend(with.iter().copied());
            copied = span.end;
        };
        match token {
            Token::Name(prefix, name) if prefix.is_some() || name != "*" => {
                let module = prefix.map(resolve).transpose()?.or(current);
                match module
                    .and_then(|module| spell(module, current == Some(module) && name != "*"))
                {
                    Some(prefix) => replace(&[prefix, ":", name]),
                    None => replace(&[name]),
                }
                current = module;
            }
            Token::Literal(literal) => {
                let may_be = |test| trail.compared.map(|of| may_be(schema, of, test));
                if may_be(|kind| matches!(kind, TypeKind::Instance { .. })) == Some(true)
                    && literal.starts_with('/')
                    && let Ok(path) = rewrite(schema, literal, resolve, spell)
                {
                    let quote = &text[span.start..=span.start];
                    replace(&[quote, &path, quote]);
                } else if may_be(|kind| matches!(kind, TypeKind::Identity(_))) != Some(false)
                    && let Some((prefix, name)) = literal.split_once(':')
                    && let Ok(module) = resolve(prefix)
                    && schema.identity(&format!("{}:{name}", schema[module].name)).is_some()
                    && let Some(prefix) = spell(module, false)
                {
                    replace(&["'", prefix, ":", name, "'"]);
                }
            }
            Token::Symbol("[") => enclosing.push(current),
            Token::Symbol("]") => current = enclosing.pop().flatten(),
            Token::Symbol("/" | "//") if !after_step => current = None,
            Token::Operator(_) | Token::Symbol(",") => {
                current = enclosing.last().copied().flatten()
            }
            _ => {}
        }
        trail.follow(schema, token, current, after_step);
        after_step = token.ends_operand();
    }
    out.push_str(&text[copied..]);
    Ok(out)
}

/// Follows an expression through the schema as far as it can, because the type of a leaf decides
/// whether a literal that is compared with it holds prefixes.
#[derive(Default)]
struct Trail {
    at: Option<NodeId>,
    enclosing: Vec<Option<NodeId>>,
    /// The type of the leaf on the left of `=`.
    compared: Option<TypeId>,
}

impl Trail {
    fn follow(
        &mut self,
        schema: &Schema,
        token: Token,
        module: Option<ModuleId>,
        after_step: bool,
    ) {
        match token {
            Token::Name(_, name) => {
                self.at =
                    self.at.zip(module).and_then(|(at, module)| schema.child(at, module, name))
            }
            Token::Symbol("/") if !after_step => self.at = Some(NodeId::ROOT),
            Token::Symbol("/" | ".") => {}
            Token::Symbol("[") => self.enclosing.push(self.at),
            Token::Symbol("]") => (self.at, self.compared) = (self.enclosing.pop().flatten(), None),
            Token::Operator(operator) => {
                let left = self.at.filter(|_| operator == Operator::Equal);
                self.compared = left.and_then(|leaf| schema[leaf].value_type);
                self.at = self.enclosing.last().copied().flatten();
            }
            _ => self.at = None,
        }
    }
}

fn may_be(schema: &Schema, of: TypeId, test: fn(&TypeKind) -> bool) -> bool {
    match &schema[of].kind {
        TypeKind::Union(members) => members.iter().any(|&member| may_be(schema, member, test)),
        TypeKind::Leafref { real, .. } => may_be(schema, *real, test),
        kind => test(kind),
    }
}
