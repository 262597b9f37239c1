//! Persistent data trees. A clone is a snapshot, and a change copies only the way down to it.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use arcstr::ArcStr;
use overpane_schema::{Kind, NodeId, Schema};
use triomphe::ThinArc;
use ustr::Ustr;

use crate::codec::Format;
use crate::{Key, List, Rank, Step, Value};

/// A data node. A list is one node, whose entries are nodes with the same id.
#[derive(Clone)]
pub struct Node {
    id: NodeId,
    /// Its annotations and holders.
    pub meta: Option<Arc<Meta>>,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Leaf(Value),
    /// Sorted by id.
    Inner(ThinArc<(), Node>),
    List(Arc<List>),
    Any(Arc<Anydata>),
}

/// What a node holds.
#[derive(Debug, Clone, Copy)]
pub enum Body<'a> {
    /// The value of a leaf, or of one entry of a leaf-list.
    Leaf(&'a Value),
    /// The children of the root, a container or a list entry, in schema order.
    Inner(&'a [Node]),
    /// The entries of a list or a leaf-list.
    List(&'a List),
    /// The content of an anydata or anyxml node.
    Any(&'a Anydata),
}

/// Content without a schema, kept in the encoding that it came in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Anydata {
    /// Its encoding.
    pub format: Format,
    /// A JSON value, or XML content that declares every namespace that it uses.
    pub text: String,
}

/// What is known about a node besides its content.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Meta {
    /// Its RFC 7952 annotations, named as `module:name`.
    pub annotations: Vec<(Ustr, Value)>,
    /// The clients that hold it in the ephemeral pane, earliest first.
    pub holders: Vec<Holder>,
    /// Other values of it, which clients have lost and may get back.
    pub retained: Vec<Retained>,
    /// Raised to make it differ from itself, when its holders have changed rank.
    pub epoch: u32,
}

/// A value that was preempted, with its holders.
#[derive(Debug, Clone)]
pub struct Retained(pub Node);

impl PartialEq for Retained {
    fn eq(&self, other: &Self) -> bool {
        self.0.is_same(&other.0)
    }
}

/// One client's hold on a node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Holder {
    /// The client's name.
    pub client: Ustr,
    /// The number of the write that last asked for it.
    pub serial: u64,
    /// When that was, in microseconds since 1970.
    pub time: i64,
    /// The secondary identity that came with it.
    pub secondary: Option<ArcStr>,
}

impl Node {
    fn new(id: NodeId, content: Content) -> Self {
        Self { id, meta: None, content }
    }

    /// An empty tree.
    pub fn root() -> Self {
        Self::inner(NodeId::ROOT, Vec::new())
    }

    /// A leaf, or an entry of a leaf-list.
    pub fn leaf(id: NodeId, value: Value) -> Self {
        Self::new(id, Content::Leaf(value))
    }

    /// A container or a list entry.
    pub fn inner(id: NodeId, mut children: Vec<Node>) -> Self {
        children.sort_by_key(Node::id);
        Self::from_sorted(id, children.into_iter())
    }

    pub(crate) fn from_sorted(id: NodeId, children: impl ExactSizeIterator<Item = Node>) -> Self {
        Self::new(id, Content::Inner(ThinArc::from_header_and_iter((), children)))
    }

    /// A list or a leaf-list.
    pub fn list(id: NodeId, entries: List) -> Self {
        Self::new(id, Content::List(Arc::new(entries)))
    }

    /// An anydata or anyxml node.
    pub fn any(id: NodeId, content: Anydata) -> Self {
        Self::new(id, Content::Any(Arc::new(content)))
    }

    /// The least that `step` can lead to: an empty container, or an entry with only its keys.
    pub fn bare(schema: &Schema, step: &Step) -> Self {
        let values = step.key.as_ref().map(Key::values).unwrap_or_default();
        let keys = schema[step.id].keys().iter().zip(values);
        let keys = keys.map(|(&id, value)| Self::leaf(id, value.clone()));
        Self::inner(step.id, keys.collect())
    }

    /// Its schema node.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// What it holds.
    pub fn body(&self) -> Body<'_> {
        match &self.content {
            Content::Leaf(value) => Body::Leaf(value),
            Content::Inner(children) => Body::Inner(&children.slice),
            Content::List(entries) => Body::List(entries),
            Content::Any(content) => Body::Any(content),
        }
    }

    /// The value of a leaf.
    pub fn value(&self) -> Option<&Value> {
        match &self.content {
            Content::Leaf(value) => Some(value),
            _ => None,
        }
    }

    /// The children of a container or an entry; none for anything else.
    pub fn children(&self) -> &[Node] {
        match &self.content {
            Content::Inner(children) => &children.slice,
            _ => &[],
        }
    }

    /// The entries of a list or a leaf-list.
    pub fn entries(&self) -> Option<&List> {
        match &self.content {
            Content::List(entries) => Some(entries),
            _ => None,
        }
    }

    /// The clients that hold it.
    pub fn holders(&self) -> &[Holder] {
        self.meta.as_ref().map_or(&[], |meta| &meta.holders)
    }

    /// The values that it has taken the place of.
    pub fn retained(&self) -> impl DoubleEndedIterator<Item = &Node> {
        self.meta.iter().flat_map(|meta| &meta.retained).map(|retained| &retained.0)
    }

    /// Its annotations.
    pub fn annotations(&self) -> &[(Ustr, Value)] {
        self.meta.as_ref().map_or(&[], |meta| &meta.annotations)
    }

    fn slot(&self, id: NodeId) -> Result<usize, usize> {
        self.children().binary_search_by_key(&id, Node::id)
    }

    /// One child.
    pub fn child(&self, id: NodeId) -> Option<&Node> {
        self.children().get(self.slot(id).ok()?)
    }

    /// Whether it has a child inside `branch`, which is a choice or a case.
    pub(crate) fn has_child_in(&self, schema: &Schema, branch: NodeId) -> bool {
        let (Ok(first) | Err(first)) = self.slot(branch);
        (self.children().get(first)).is_some_and(|child| schema.contains(branch, child.id))
    }

    /// The child or entry that one step leads to.
    pub fn step(&self, step: &Step) -> Option<&Node> {
        let child = self.child(step.id)?;
        match &step.key {
            Some(key) => child.entries()?.get(key),
            None => Some(child),
        }
    }

    /// The node that `steps` lead to.
    pub fn get(&self, steps: &[Step]) -> Option<&Node> {
        steps.iter().try_fold(self, Self::step)
    }

    /// The key of an entry, unless its list has none or it lacks one.
    pub fn key(&self, schema: &Schema) -> Option<Key> {
        let value = |&id| self.child(id)?.value().cloned();
        match (self.value(), schema[self.id].keys()) {
            (Some(value), _) => Some(value.clone().into()),
            (None, []) => None,
            (None, [only]) => value(only).map(Key::from),
            (None, keys) => keys.iter().map(value).collect::<Option<_>>().map(Key::new),
        }
    }

    /// Whether it and everything in it is of a schema node that passes `test`.
    pub fn all(&self, test: &dyn Fn(NodeId) -> bool) -> bool {
        let mut entries = self.entries().into_iter().flat_map(List::iter);
        test(self.id)
            && self.children().iter().all(|child| child.all(test))
            && entries.all(|(_, entry)| entry.all(test))
    }

    /// Whether it says nothing: a list with no entries, or an empty non-presence container.
    pub fn is_void(&self, schema: &Schema) -> bool {
        match self.body() {
            Body::List(entries) => entries.is_empty(),
            Body::Inner([]) => schema[self.id].kind == Kind::Container,
            _ => false,
        }
    }

    /// Whether the two are known to be equal without looking inside them.
    pub fn is_same(&self, other: &Node) -> bool {
        let content = match (&self.content, &other.content) {
            (Content::Leaf(one), Content::Leaf(other)) => one == other,
            (Content::Inner(one), Content::Inner(other)) => one.ptr() == other.ptr(),
            (Content::List(one), Content::List(other)) => Arc::ptr_eq(one, other),
            (Content::Any(one), Content::Any(other)) => one == other,
            _ => false,
        };
        content && self.meta == other.meta
    }

    /// Whether the two hold the same data, whoever holds them.
    pub fn has_same_data(&self, other: &Node) -> bool {
        let content = || match (self.body(), other.body()) {
            (Body::Leaf(one), Body::Leaf(other)) => one == other,
            (Body::Any(one), Body::Any(other)) => one == other,
            (Body::Inner(one), Body::Inner(other)) => {
                one.len() == other.len() && one.iter().zip(other).all(|(a, b)| a.has_same_data(b))
            }
            (Body::List(one), Body::List(other)) => {
                let mut pairs = one.iter().zip(other.iter());
                one.len() == other.len() && pairs.all(|(a, b)| a.1.has_same_data(b.1))
            }
            _ => false,
        };
        self.id == other.id
            && (self.is_same(other) || self.annotations() == other.annotations() && content())
    }

    /// Runs `change` on one child, which is first copied if a snapshot shares it.
    fn change_child<T>(&mut self, at: usize, change: impl FnOnce(&mut Node) -> T) -> Option<T> {
        let Content::Inner(children) = &mut self.content else {
            return None;
        };
        if ThinArc::strong_count(children) > 1 {
            *children = ThinArc::from_header_and_iter((), children.slice.iter().cloned());
        }
        children.with_arc_mut(|children| {
            Some(change(triomphe::Arc::get_mut(children)?.slice_mut().get_mut(at)?))
        })
    }

    pub(crate) fn entries_mut(&mut self) -> Option<&mut List> {
        match &mut self.content {
            Content::List(entries) => Some(Arc::make_mut(entries)),
            _ => None,
        }
    }

    /// A copy in which each child and entry is what `change` makes of it, or is left out. Keys that
    /// are left out stay.
    pub fn mapped(
        &self,
        schema: &Schema,
        mut change: impl FnMut(Step, &Node) -> Option<Node>,
    ) -> Self {
        if self.children().is_empty() {
            return self.clone();
        }
        let children = self.children().iter().filter_map(|child| {
            let Some(entries) = child.entries() else {
                return change(child.id.into(), child)
                    .or_else(|| schema[child.id].is_key.then(|| child.clone()));
            };
            let mut kept = Cow::Borrowed(entries);
            for (key, entry) in entries.iter() {
                match change(Step::entry(child.id, key.clone()), entry) {
                    Some(same) if same.is_same(entry) => {}
                    Some(other) => drop(kept.to_mut().insert(key.clone(), other)),
                    None => drop(kept.to_mut().remove(key)),
                }
            }
            match kept {
                Cow::Borrowed(_) => Some(child.clone()),
                Cow::Owned(kept) => (!kept.is_empty()).then(|| Self::list(child.id, kept)),
            }
        });
        let children: Vec<_> = children.collect();
        let is_same = children.len() == self.children().len()
            && children.iter().zip(self.children()).all(|(new, old)| new.is_same(old));
        if is_same { self.clone() } else { self.with_children(children) }
    }

    /// This node with other children, which are in schema order.
    pub(crate) fn with_children(&self, children: Vec<Node>) -> Self {
        Self { meta: self.meta.clone(), ..Self::from_sorted(self.id, children.into_iter()) }
    }

    /// Whether it is a container or an entry that holds nothing but keys.
    pub fn is_bare(&self, schema: &Schema) -> bool {
        matches!(self.body(), Body::Inner(children) if children.iter().all(|child| schema[child.id].is_key))
    }

    /// Sets one annotation.
    pub fn annotated(mut self, name: &str, value: Value) -> Self {
        let meta = Arc::make_mut(self.meta.get_or_insert_default());
        meta.annotations.retain(|(other, _)| other != name);
        meta.annotations.push((name.into(), value));
        self
    }

    /// Keeps the children that `keep` accepts.
    pub fn retain(&mut self, keep: impl Fn(&Node) -> bool) {
        if !self.children().iter().all(&keep) {
            let kept: Vec<_> =
                self.children().iter().filter(|child| keep(child)).cloned().collect();
            self.content = Self::from_sorted(self.id, kept.into_iter()).content;
        }
    }

    /// Sets or removes one child. A void child is removed.
    pub fn set_child(&mut self, schema: &Schema, id: NodeId, child: Option<Node>) {
        match (self.slot(id), child.filter(|child| !child.is_void(schema))) {
            (Ok(at), Some(child)) => drop(self.change_child(at, |slot| *slot = child)),
            (Err(at), Some(child)) => {
                let mut children = self.children().to_vec();
                children.insert(at, child);
                self.content = Self::from_sorted(self.id, children.into_iter()).content;
            }
            (_, None) => self.retain(|child| child.id != id),
        }
    }

    /// Runs `change` on what one step leads to, and then drops whatever it left void.
    pub fn update<T>(
        &mut self,
        schema: &Schema,
        step: &Step,
        change: impl FnOnce(&mut Node) -> T,
    ) -> Option<T> {
        let at = self.slot(step.id).ok()?;
        let result = self.change_child(at, |child| match &step.key {
            Some(key) => child.entries_mut()?.get_mut(key).map(change),
            None => Some(change(child)),
        });
        if self.children()[at].is_void(schema) {
            self.set_child(schema, step.id, None);
        }
        result.flatten()
    }

    /// Sets or removes what one step leads to. An entry takes `rank` if there is one; else a new
    /// entry goes last, and an old one keeps its place.
    pub fn put(&mut self, schema: &Schema, step: &Step, node: Option<Node>, rank: Option<Rank>) {
        let Some(key) = &step.key else {
            return self.set_child(schema, step.id, node);
        };
        let put = |entries: &mut List| match node {
            Some(entry) => drop(entries.insert_ranked(key.clone(), entry, rank)),
            None => drop(entries.remove(key)),
        };
        if self.slot(step.id).is_ok() {
            self.update(schema, &step.id.into(), |list| list.entries_mut().map(put));
        } else {
            let mut entries = List::of(&schema[step.id]);
            put(&mut entries);
            self.set_child(schema, step.id, Some(Self::list(step.id, entries)));
        }
    }

    /// Removes the node that `steps` lead to, if there is one.
    pub fn remove(&mut self, schema: &Schema, steps: &[Step]) {
        match steps {
            [] => self.retain(|_| false),
            [last] => self.put(schema, last, None, None),
            [first, rest @ ..] => {
                self.update(schema, first, |next| next.remove(schema, rest));
            }
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {:?}", self.id.index(), self.body())
    }
}
