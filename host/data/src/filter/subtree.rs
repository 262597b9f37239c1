//! Subtree filters (RFC 6241, section 6).

use overpane_schema::{Kind, NodeId};

use super::with_keys;
use crate::codec::xml::{Item, Reader};
use crate::{Error, Key, List, Model, Node, Path, Prefixes, Step, Syntax, Value};

/// One set of sibling elements, matched against the schema.
#[derive(Debug, Clone, Default)]
pub struct Subtree(pub(super) Vec<Pattern>);

#[derive(Debug, Clone)]
pub(super) struct Pattern {
    /// The nodes that its name stands for: several if it has no namespace, none if it is unknown.
    pub(super) ids: Vec<NodeId>,
    /// The annotations that a node must have.
    pub(super) attributes: Vec<(String, String)>,
    pub(super) test: Test,
}

#[derive(Debug, Clone)]
pub(super) enum Test {
    Select,
    /// What its text means for each node that could hold it.
    Content(Vec<(NodeId, Value)>),
    Contain(Subtree),
}

impl Subtree {
    /// Reads the content of the open element. Top elements may name notifications too.
    pub fn read(model: &Model, reader: &mut Reader) -> Result<Self, Error> {
        Ok(match test(model, reader, &[NodeId::ROOT])? {
            Test::Contain(subtree) => subtree,
            _ => Self::default(),
        })
    }

    fn contents(&self) -> impl Iterator<Item = (&Pattern, &[(NodeId, Value)])> {
        self.0.iter().filter_map(|pattern| match &pattern.test {
            Test::Content(values) => Some((pattern, &values[..])),
            _ => None,
        })
    }

    fn selects_all(&self) -> bool {
        !self.0.is_empty() && self.contents().count() == self.0.len()
    }

    /// The one entry of a list that can match, if every key is given.
    fn key(&self, model: &Model, list: NodeId) -> Option<Key> {
        let value = |leaf: &NodeId| {
            let mut values = self.contents().flat_map(|(_, values)| values);
            values.find(|(id, _)| id == leaf).map(|(_, value)| value.clone())
        };
        let values: Vec<_> = model[list].keys().iter().map(value).collect::<Option<_>>()?;
        (!values.is_empty()).then(|| Key::new(values))
    }

    pub(super) fn scopes(&self, model: &Model, at: &Path) -> Vec<Path> {
        let is_whole_list =
            model[at.id()].list.is_some() && at.last().is_some_and(|step| step.key.is_none());
        if is_whole_list || self.selects_all() {
            return vec![at.clone()];
        }
        let mut found = Vec::new();
        for pattern in &self.0 {
            for &id in pattern.ids.iter().filter(|&&id| model[id].data_parent == at.id()) {
                match &pattern.test {
                    Test::Contain(inner) => {
                        found.append(
                            &mut inner
                                .scopes(model, &at.join(Step { id, key: inner.key(model, id) })),
                        );
                    }
                    _ => found.push(at.join(id)),
                }
            }
        }
        found
    }

    /// What it selects in a node, or nothing. `finish` gets each node that is selected whole.
    pub fn sift(&self, model: &Model, node: &Node, finish: &dyn Fn(&Node) -> Node) -> Option<Node> {
        sift(model, node, &[self], finish)
    }

    /// Whether it takes an event. Unlike in data, a nested content match that fails rules the whole
    /// event out (RFC 5277, 5.1).
    pub fn matches(&self, model: &Model, root: &Node) -> bool {
        self.0.iter().any(|top| top.is_met(root)) && self.sift(model, root, &Node::clone).is_some()
    }

    /// Containment nodes of one name are alternatives.
    fn is_met(&self, node: &Node) -> bool {
        self.0.iter().filter(|pattern| pattern.has_content()).all(|pattern| match pattern.inner() {
            Some(_) => self.0.iter().any(|other| other.ids == pattern.ids && other.is_met(node)),
            None => pattern.is_met(node),
        })
    }
}

/// Reads to the end of an element that stands for these nodes.
fn test(model: &Model, reader: &mut Reader, ids: &[NodeId]) -> Result<Test, Error> {
    let (mut text, mut patterns) = (String::new(), Vec::new());
    loop {
        let start = match reader.item()? {
            Item::Text(piece) => {
                text.push_str(&piece);
                continue;
            }
            Item::End => break,
            Item::Start(start) => start,
        };
        let (namespace, name) = (reader.namespace(&start)?, start.local_name().into_inner());
        // An element that only inherits the namespace of `<filter>` was meant to have none.
        let is_wildcard = namespace.is_empty() || namespace == crate::codec::xml::NETCONF;
        let children = ids.iter().flat_map(|&id| {
            let notifications =
                model[id].children.iter().filter(|&&child| model[child].kind == Kind::Notification);
            model[id].data_children.iter().chain(notifications).copied()
        });
        let named = children.filter(|&id| {
            model[id].name == name
                && (is_wildcard || model[model[id].module].namespace == *namespace)
        });
        let ids: Vec<_> = named.collect();
        let attributes = reader.attributes(&start)?.into_iter().map(|attribute| {
            let module =
                model.module_in(&attribute.namespace).map_or("", |id| model[id].name.as_str());
            (format!("{module}:{}", attribute.name), attribute.value)
        });
        let attributes = attributes.collect();
        patterns.push(Pattern { test: test(model, reader, &ids)?, ids, attributes });
    }
    // A filter that came as JSON has module names for prefixes.
    let resolve = |prefix: &str| {
        reader
            .prefix(prefix)
            .map_or(model.module_named(prefix), |namespace| model.module_in(&namespace))
    };
    let value = |&id: &NodeId| {
        Some((id, model.parse(id, text.trim_ascii(), Syntax::Text, Prefixes::Xml(&resolve)).ok()?))
    };
    let is_opaque = ids.iter().any(|&id| matches!(model[id].kind, Kind::Anydata | Kind::Anyxml));
    Ok(match (patterns.is_empty(), text.trim_ascii().is_empty()) {
        _ if is_opaque => Test::Select,
        (true, true) => Test::Select,
        (true, false) => Test::Content(ids.iter().filter_map(value).collect()),
        (false, _) => Test::Contain(Subtree(patterns)),
    })
}

impl Pattern {
    fn admits(&self, node: &Node) -> bool {
        self.attributes.iter().all(|(name, text)| {
            node.annotations().iter().any(|(other, value)| other == name && value.text() == *text)
        })
    }

    fn takes_whole(&self, node: &Node) -> bool {
        self.admits(node)
            && match &self.test {
                Test::Select => true,
                Test::Content(values) => {
                    values.iter().any(|(id, value)| *id == node.id() && Some(value) == node.value())
                }
                Test::Contain(_) => false,
            }
    }

    fn has_content(&self) -> bool {
        matches!(self.test, Test::Content(_))
            || self.inner().is_some_and(|inner| inner.0.iter().any(Self::has_content))
    }

    /// Whether `parent` has an instance for it, in which every content match holds.
    fn is_met(&self, parent: &Node) -> bool {
        let meets = |node: &Node| match self.inner() {
            Some(inner) => self.admits(node) && inner.is_met(node),
            None => self.takes_whole(node),
        };
        self.ids.iter().filter_map(|&id| parent.child(id)).any(|child| match child.entries() {
            Some(entries) => entries.iter().any(|(_, entry)| meets(entry)),
            None => meets(child),
        })
    }

    fn inner(&self) -> Option<&Subtree> {
        match &self.test {
            Test::Contain(inner) => Some(inner),
            _ => None,
        }
    }
}

fn sift(
    model: &Model,
    node: &Node,
    sets: &[&Subtree],
    finish: &dyn Fn(&Node) -> Node,
) -> Option<Node> {
    let sets: Vec<_> =
        sets.iter().filter(|set| set.contents().all(|(pattern, _)| pattern.is_met(node))).collect();
    if sets.iter().any(|set| set.selects_all()) {
        return Some(finish(node));
    }
    let instance = |node: &Node, patterns: &[&Pattern]| {
        if patterns.iter().any(|pattern| pattern.takes_whole(node)) {
            return Some(finish(node));
        }
        let inner: Vec<_> = patterns
            .iter()
            .filter(|pattern| pattern.admits(node))
            .filter_map(|pattern| pattern.inner())
            .collect();
        sift(model, node, &inner, finish)
    };
    let selected = node.children().iter().filter_map(|child| {
        let id = child.id();
        let patterns: Vec<_> = sets
            .iter()
            .flat_map(|set| &set.0)
            .filter(|pattern| pattern.ids.contains(&id))
            .collect();
        patterns.first()?;
        let Some(entries) = child.entries() else { return instance(child, &patterns) };
        let mut kept = List::of(&model[id]);
        let mut keep = |key: &Key, entry: Option<Node>| {
            entry
                .into_iter()
                .for_each(|entry| drop(kept.insert_ranked(key.clone(), entry, entries.rank(key))));
        };
        let keyed =
            patterns.iter().map(|&pattern| Some((pattern.inner()?.key(model, id)?, pattern)));
        match keyed.collect::<Option<Vec<_>>>() {
            Some(mut keyed) => {
                keyed.sort_by(|one, other| one.0.cmp(&other.0));
                for same in keyed.chunk_by(|one, other| one.0 == other.0) {
                    let patterns: Vec<_> = same.iter().map(|(_, pattern)| *pattern).collect();
                    keep(
                        &same[0].0,
                        entries.get(&same[0].0).and_then(|entry| instance(entry, &patterns)),
                    );
                }
            }
            None => entries.iter().for_each(|(key, entry)| keep(key, instance(entry, &patterns))),
        }
        (!kept.is_empty()).then(|| Node::list(id, kept))
    });
    let selected: Vec<_> = selected.collect();
    (!selected.is_empty()).then(|| with_keys(model, node, selected))
}
