//! Typed paths to data nodes.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::{Deref, DerefMut};

use overpane_schema::{Kind, NodeId, Schema};
use triomphe::ThinArc;

use crate::Value;

/// What tells the entries of a list apart: its key values, a leaf-list's value, or a position.
#[derive(Clone)]
pub struct Key(Values);

#[derive(Clone)]
enum Values {
    One(Value),
    Many(ThinArc<(), Value>),
}

impl Key {
    /// A key of these values, in the order of the list's `key` statement.
    pub fn new(mut values: Vec<Value>) -> Self {
        match values.len() {
            1 => values.remove(0).into(),
            _ => Self(Values::Many(ThinArc::from_header_and_iter((), values.into_iter()))),
        }
    }

    /// The key of an entry that has only its position, counted from 1.
    pub fn position(position: usize) -> Self {
        Value::Uint64(position as u64).into()
    }

    /// Its values.
    pub fn values(&self) -> &[Value] {
        match &self.0 {
            Values::One(value) => std::slice::from_ref(value),
            Values::Many(values) => &values.slice,
        }
    }
}

impl From<Value> for Key {
    fn from(value: Value) -> Self {
        Self(Values::One(value))
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        match (&self.0, &other.0) {
            (Values::One(Value::Uint64(one)), Values::One(Value::Uint64(other))) => one.cmp(other),
            _ => self.values().cmp(other.values()),
        }
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.values() == other.values()
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.values().hash(state);
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.values().fmt(f)
    }
}

/// One step down the data tree. A step to a list without a key means the whole list.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Step {
    /// The schema node.
    pub id: NodeId,
    /// The entry of a list or a leaf-list.
    pub key: Option<Key>,
}

impl Step {
    /// A step to an entry.
    pub fn entry(id: NodeId, key: impl Into<Key>) -> Self {
        Self { id, key: Some(key.into()) }
    }
}

impl From<NodeId> for Step {
    fn from(id: NodeId) -> Self {
        Self { id, key: None }
    }
}

/// The steps from the root to a node. Paths sort with each subtree together, its top first.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path(pub Vec<Step>);

impl Path {
    /// The path of the root.
    pub const ROOT: Self = Self(Vec::new());

    /// The schema node that it ends at.
    pub fn id(&self) -> NodeId {
        self.last().map_or(NodeId::ROOT, |step| step.id)
    }

    /// This path and one more step.
    pub fn join(&self, step: impl Into<Step>) -> Self {
        self.iter().cloned().chain([step.into()]).collect()
    }

    /// This path without its last step.
    pub fn parent(&self) -> Self {
        self[..self.len().saturating_sub(1)].into()
    }

    /// Whether `inner` is this node or lies under it.
    pub fn contains(&self, inner: &[Step]) -> bool {
        let covers = |(outer, inner): (&Step, &Step)| {
            outer.id == inner.id && (outer.key.is_none() || outer.key == inner.key)
        };
        self.len() <= inner.len() && self.iter().zip(inner).all(covers)
    }

    /// The path as an RFC 7951 instance identifier.
    pub fn display<'a>(&'a self, schema: &'a Schema) -> impl fmt::Display + 'a {
        fmt::from_fn(move |f| {
            if self.is_empty() {
                return f.write_str("/");
            }
            let mut module = None;
            for step in self.iter() {
                let node = &schema[step.id];
                f.write_str("/")?;
                if module.replace(node.module) != Some(node.module) {
                    write!(f, "{}:", schema[node.module].name)?;
                }
                f.write_str(&node.name)?;
                match step.key.as_ref().map(Key::values).unwrap_or_default() {
                    [Value::Uint64(position)] if node.is_positional() => write!(f, "[{position}]")?,
                    [value] if node.kind == Kind::LeafList => predicate(f, ".", value)?,
                    values => {
                        for (&key, value) in node.keys().iter().zip(values) {
                            predicate(f, &schema[key].name, value)?;
                        }
                    }
                }
            }
            Ok(())
        })
    }
}

/// XPath has no escapes, so a value with both kinds of quote has to be put together.
fn predicate(f: &mut fmt::Formatter<'_>, name: &str, value: &Value) -> fmt::Result {
    let text = value.text();
    match (text.contains('\''), text.contains('"')) {
        (false, _) => write!(f, "[{name}='{text}']"),
        (true, false) => write!(f, "[{name}=\"{text}\"]"),
        (true, true) => write!(f, "[{name}=concat('{}')]", text.replace('\'', "',\"'\",'")),
    }
}

impl Deref for Path {
    type Target = Vec<Step>;

    fn deref(&self) -> &Vec<Step> {
        &self.0
    }
}

impl DerefMut for Path {
    fn deref_mut(&mut self) -> &mut Vec<Step> {
        &mut self.0
    }
}

impl From<&[Step]> for Path {
    fn from(steps: &[Step]) -> Self {
        Self(steps.to_vec())
    }
}

impl From<NodeId> for Path {
    fn from(top: NodeId) -> Self {
        Self(vec![top.into()])
    }
}

impl FromIterator<Step> for Path {
    fn from_iter<I: IntoIterator<Item = Step>>(steps: I) -> Self {
        Self(steps.into_iter().collect())
    }
}
