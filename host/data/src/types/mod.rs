//! Text to [`Value`]: every built-in type, with its restrictions and its canonical form.

mod forms;
mod instance;
mod numbers;
mod patterns;
pub(crate) mod requalify;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use overpane_schema::{
    Expression, Form, IdentityId, Kind, ModuleId, NodeId, Pattern, Range, TypeId, TypeKind,
};
use ustr::Ustr;

pub(crate) use patterns::{Patterns, compile as compile_pattern};

use crate::error::quoted;
use crate::{Error, Key, Model, Value};

/// How a value was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    /// As text in XML, a URL or a predicate.
    Text,
    /// In a `default` statement, where integers may be hexadecimal or octal.
    Default,
    /// As a JSON string.
    JsonString,
    /// As a JSON number.
    JsonNumber,
    /// As JSON's `true` or `false`.
    JsonBool,
    /// As JSON's `[null]`.
    JsonEmpty,
}

/// What the prefixes inside a value stand for.
#[derive(Clone, Copy)]
pub enum Prefixes<'a> {
    /// They are module names.
    Json,
    /// The function resolves them, and takes the empty prefix for the default namespace.
    Xml(&'a dyn Fn(&str) -> Option<ModuleId>),
    /// They are those of the module that holds the expression, which was used in another.
    Yang(&'a Expression, ModuleId),
}

impl Prefixes<'_> {
    pub(crate) fn module(&self, model: &Model, prefix: &str) -> Option<ModuleId> {
        let found = match self {
            Self::Json => model.module_named(prefix),
            Self::Xml(resolve) => resolve(prefix),
            Self::Yang(expression, user) if prefix.is_empty() => {
                expression.module("").or(Some(*user))
            }
            Self::Yang(expression, _) => expression.module(prefix),
        };
        // An import may have pinned an older revision than the one that has the data.
        model.module_named(&model[found?].name)
    }

    pub(crate) fn require(&self, model: &Model, prefix: &str) -> Result<ModuleId, Error> {
        self.module(model, prefix).ok_or_else(|| {
            Error::invalid(match self {
                Self::Json => format!("there is no module called {}", quoted(prefix)),
                _ => format!("the prefix {} stands for no known module", quoted(prefix)),
            })
        })
    }
}

/// A value's text, and how to read it.
#[derive(Clone, Copy)]
pub(crate) struct Written<'a> {
    pub(crate) text: &'a str,
    pub(crate) syntax: Syntax,
    pub(crate) prefixes: Prefixes<'a>,
    /// The module of the leaf, which is where JSON looks for an identity without a prefix.
    pub(crate) module: ModuleId,
}

impl Model {
    /// Reads the value of a leaf or of a leaf-list entry.
    pub fn parse(
        &self,
        id: NodeId,
        text: &str,
        syntax: Syntax,
        prefixes: Prefixes,
    ) -> Result<Value, Error> {
        let node = &self[id];
        let value_type = node.value_type.ok_or_else(|| Error::invalid("it takes no value"))?;
        let mut written = Written { text, syntax, prefixes, module: node.module };
        let value = self.parse_as(value_type, written)?;
        // JSON tells 1 from "1" in a union, and a URL or XML cannot. Entries must be reachable
        // from all three, so what identifies one is read as text.
        let identifies = node.is_key || node.kind == Kind::LeafList && node.config;
        if identifies
            && syntax != Syntax::Text
            && matches!(self[self.real(value_type)].kind, TypeKind::Union(_))
        {
            written.syntax = Syntax::Text;
            return Ok(self.parse_as(value_type, written).unwrap_or(value));
        }
        Ok(value)
    }

    /// Reads the key of an entry from one text for each of its values, with JSON's prefixes.
    pub fn parse_key(&self, list: NodeId, texts: &[impl AsRef<str>]) -> Result<Key, Error> {
        let node = &self[list];
        let leaves = match node.kind {
            Kind::LeafList => std::slice::from_ref(&list),
            _ => node.keys(),
        };
        if leaves.len() != texts.len() || leaves.is_empty() {
            let names: Vec<_> = leaves.iter().map(|&id| self[id].name.as_str()).collect();
            return Err(Error::invalid(match names.len() {
                0 => format!("{} takes no key", node.name),
                _ => format!(
                    "{} takes the keys {}, and got {}",
                    node.name,
                    names.join(", "),
                    texts.len()
                ),
            }));
        }
        let values = leaves.iter().zip(texts).map(|(&id, text)| {
            self.parse(id, text.as_ref(), Syntax::Text, Prefixes::Json)
                .map_err(|error| error.context(format_args!("the key {}", self[id].name)))
        });
        values.collect::<Result<_, _>>().map(Key::new)
    }

    /// The type whose values this one takes.
    pub fn real(&self, value_type: TypeId) -> TypeId {
        match self[value_type].kind {
            TypeKind::Leafref { real, .. } => real,
            _ => value_type,
        }
    }

    pub(crate) fn parse_as(&self, value_type: TypeId, written: Written) -> Result<Value, Error> {
        let Written { text, syntax, .. } = written;
        let kind = &self[self.real(value_type)].kind;
        check_json_type(kind, syntax)?;
        match kind {
            TypeKind::Int(int, range) => numbers::integer(*int, range, text, syntax),
            TypeKind::Decimal(digits, range) => numbers::decimal(*digits, range, text),
            TypeKind::Bool => match text {
                "true" => Ok(Value::Bool(true)),
                "false" => Ok(Value::Bool(false)),
                _ => Err(not_a(text, "boolean; write true or false")),
            },
            TypeKind::Empty if text.is_empty() => Ok(Value::Empty),
            TypeKind::Empty => Err(Error::invalid("a leaf of type empty takes no value")),
            TypeKind::Enum(items) => match items.iter().find(|(name, _)| *name == text) {
                Some((name, _)) => Ok(Value::Enum(*name)),
                None => Err(not_among(text, items.iter().map(|(name, _)| name))),
            },
            TypeKind::Bits(names) => bits(names, text),
            TypeKind::Binary(length) => binary(length, text),
            TypeKind::String { length, patterns, form } => {
                self.string(value_type, length, patterns, *form, written)
            }
            TypeKind::Identity(bases) => self.identity_value(bases, written),
            TypeKind::Instance { .. } => {
                let path = instance::parse(self, text, written.prefixes, instance::Keys::Required)?;
                Ok(Value::Path(path.display(self).to_string().into()))
            }
            TypeKind::Union(members) => self.union(members, written),
            TypeKind::Leafref { real, .. } => self.parse_as(*real, written),
        }
    }

    /// The first member that takes the value wins (RFC 7950, 9.12). A JSON number goes to a
    /// 64-bit member only when no narrower one takes it.
    fn union(&self, members: &[TypeId], written: Written) -> Result<Value, Error> {
        let mut wide = None;
        for &member in members {
            match self.parse_as(member, written) {
                Ok(value @ (Value::Int64(_) | Value::Uint64(_)))
                    if written.syntax == Syntax::JsonNumber =>
                {
                    wide.get_or_insert(value);
                }
                Ok(value) => return Ok(value),
                Err(_) => {}
            }
        }
        wide.ok_or_else(|| {
            let reasons = members.iter().filter_map(|&member| self.parse_as(member, written).err());
            let reasons: Vec<_> = reasons.map(|error| error.message.clone()).collect();
            Error::invalid(format!("no type of the union takes the value: {}", reasons.join("; ")))
        })
    }

    fn string(
        &self,
        value_type: TypeId,
        length: &Option<Range>,
        patterns: &[Pattern],
        form: Form,
        written: Written,
    ) -> Result<Value, Error> {
        let text = written.text;
        check_characters(text)?;
        if let Some(length) = length {
            numbers::check_length(length, text.chars().count(), "characters")?;
        }
        // What reads as an address has matched its typedef's own pattern, which comes first.
        let address = forms::ipv4(form, text);
        for pattern in patterns.iter().skip(address.is_some().into()) {
            if self.patterns.matches(pattern.id, text)? == pattern.inverted {
                let expression = &self.patterns()[pattern.id.index()];
                let verb = if pattern.inverted { "must not" } else { "does not" };
                let error = match self[self.real(value_type)].name {
                    Some(name) if expression.len() > 60 => not_a(text, &format!("valid {name}")),
                    _ => Error::invalid(format!(
                        "{} {verb} match the pattern {expression}",
                        quoted(text)
                    )),
                };
                return Err(error.complaining(&pattern.complaint));
            }
        }
        address.map_or_else(|| forms::canonical(self, form, written), Ok)
    }

    fn identity_value(&self, bases: &[IdentityId], written: Written) -> Result<Value, Error> {
        let identity = &self[self.find_identity(written.text, written.prefixes, written.module)?];
        let (name, module) = (identity.qualified, &self[identity.module]);
        if let Some(base) = bases.iter().find(|base| !identity.ancestors.contains(base)) {
            let base = self[*base].qualified;
            return Err(Error::invalid(format!("the identity {name} is not derived from {base}")));
        }
        if !identity.enabled {
            return Err(Error::invalid(format!("the identity {name} needs a feature that is off")));
        }
        if !module.implemented && written.syntax != Syntax::Default {
            let message = format!(
                "the identity {name} is in a module that is only imported; load {}",
                module.name
            );
            return Err(Error::invalid(message));
        }
        Ok(Value::Identity(name))
    }

    pub(crate) fn find_identity(
        &self,
        text: &str,
        prefixes: Prefixes,
        own: ModuleId,
    ) -> Result<IdentityId, Error> {
        let (module, name) = match text.split_once(':') {
            Some((prefix, name)) => (prefixes.require(self, prefix)?, name),
            None => (prefixes.module(self, "").unwrap_or(own), text),
        };
        let module = self[module].name;
        self.identity(&format!("{module}:{name}"))
            .ok_or_else(|| Error::invalid(format!("{module} has no identity {}", quoted(name))))
    }
}

/// RFC 7951, section 6. A 64-bit integer is also taken as a number, which loses nothing.
fn check_json_type(kind: &TypeKind, syntax: Syntax) -> Result<(), Error> {
    let (expected, name) = match kind {
        _ if matches!(syntax, Syntax::Text | Syntax::Default) => return Ok(()),
        TypeKind::Union(_) | TypeKind::Leafref { .. } => return Ok(()),
        TypeKind::Int(int, _) if int.bits < 64 || syntax == Syntax::JsonNumber => {
            (Syntax::JsonNumber, "a number, without quotes")
        }
        TypeKind::Bool => (Syntax::JsonBool, "true or false, without quotes"),
        TypeKind::Empty => (Syntax::JsonEmpty, "[null]"),
        _ => (Syntax::JsonString, "a string, in quotes"),
    };
    match syntax == expected {
        true => Ok(()),
        false => Err(Error::invalid(format!("in JSON this value is written as {name}"))),
    }
}

/// RFC 7950, 9.4, allows what XML can carry.
pub(crate) fn check_characters(text: &str) -> Result<(), Error> {
    if text.bytes().all(|byte| (0x20..0xef).contains(&byte)) {
        return Ok(());
    }
    let illegal = |c: &char| matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}');
    match text.chars().find(illegal) {
        Some(c) => Err(Error::invalid(format!("the character U+{:04X} is not allowed", c as u32))),
        None => Ok(()),
    }
}

fn bits(names: &[(Ustr, u32)], text: &str) -> Result<Value, Error> {
    let mut set = Vec::new();
    for word in text.split_ascii_whitespace() {
        let bit = names.iter().position(|(name, _)| *name == word);
        let bit = bit.ok_or_else(|| not_among(word, names.iter().map(|(name, _)| name)))?;
        if set.contains(&bit) {
            return Err(Error::invalid(format!("the bit {word} is named twice")));
        }
        set.push(bit);
    }
    set.sort_unstable();
    let set: Vec<_> = set.into_iter().map(|bit| names[bit].0.as_str()).collect();
    Ok(set.join(" ").as_str().into())
}

fn binary(length: &Option<Range>, text: &str) -> Result<Value, Error> {
    // Keys and certificates come wrapped in lines. Other white space is an error (RFC 4648, 3.3).
    let packed: String = match text.contains('\n') {
        true => text.lines().map(str::trim_ascii).collect(),
        false => text.to_owned(),
    };
    let bytes = STANDARD.decode(&packed).ok();
    let bytes = bytes.ok_or_else(|| not_a(text, "piece of base64"))?;
    if let Some(length) = length {
        numbers::check_length(length, bytes.len(), "bytes")?;
    }
    Ok(packed.as_str().into())
}

fn not_a(text: &str, what: &str) -> Error {
    Error::invalid(format!("{} is not a {what}", quoted(text)))
}

fn not_among<'a>(text: &str, names: impl Iterator<Item = &'a Ustr>) -> Error {
    let mut names: Vec<_> = names.map(Ustr::as_str).take(13).collect();
    if let Some(last) = names.get_mut(12) {
        *last = "...";
    }
    Error::invalid(format!("{} is not one of: {}", quoted(text), names.join(", ")))
}
