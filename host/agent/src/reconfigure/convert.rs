//! Carries a tree from one schema to another, by name, and keeps who holds what.

use overpane_data::diff::{self, Changed};
use overpane_data::{Body, Error, Model, Node, Path, Prefixes, Syntax, Tag, Value};
use overpane_schema::{Kind, NodeId};

use crate::Pane;
use crate::write::units::{held, holding, is_empty_skeleton, is_whole_unit};

pub(super) struct Converter<'c> {
    pub(super) old: &'c Model,
    pub(super) new: &'c Model,
    /// For each node of the old schema.
    fates: Vec<Fate>,
}

#[derive(Clone, Copy)]
enum Fate {
    Becomes(NodeId),
    Discarded,
    Gone,
}

impl<'c> Converter<'c> {
    pub(super) fn new(old: &'c Model, new: &'c Model, discard: &[String]) -> Self {
        let mut fates = vec![Fate::Becomes(NodeId::ROOT)];
        for (_, node) in old.nodes().skip(1) {
            let module = old[node.module].name;
            let found = match fates[node.data_parent.index()] {
                Fate::Becomes(parent) => new
                    .module_named(&module)
                    .and_then(|module| new.child(parent, module, &node.name)),
                _ => None,
            };
            let is_container = |kind| matches!(kind, Kind::Container | Kind::PresenceContainer);
            let fits = |id: &NodeId| {
                new[*id].config
                    && (new[*id].kind == node.kind
                        || is_container(new[*id].kind) && is_container(node.kind))
            };
            fates.push(match found.filter(fits) {
                _ if discard.iter().any(|name| module == *name) => Fate::Discarded,
                Some(id) => Fate::Becomes(id),
                None => Fate::Gone,
            });
        }
        Self { old, new, fates }
    }

    /// Converts a pane. `done` is an earlier version of it and what that came to.
    pub(super) fn tree(
        &self,
        tree: &Node,
        done: Option<(&Node, &Node)>,
        pane: Pane,
    ) -> Result<Node, Error> {
        let mut walk = Walk { converter: self, path: Path::ROOT, pane };
        walk.inner(NodeId::ROOT, tree, done).map_err(|error| error.at(walk.path.display(self.old)))
    }

    fn value(&self, id: NodeId, value: &Value) -> Result<Value, Error> {
        let syntax = match value {
            Value::Int(_) => Syntax::JsonNumber,
            Value::Bool(_) => Syntax::JsonBool,
            Value::Empty => Syntax::JsonEmpty,
            _ => Syntax::JsonString,
        };
        let text = value.text();
        let parse = |syntax| self.new.parse(id, &text, syntax, Prefixes::Json);
        parse(syntax).or_else(|_| parse(Syntax::Text))
    }
}

/// After an error, `path` is left at the node at fault.
struct Walk<'w> {
    converter: &'w Converter<'w>,
    path: Path,
    pane: Pane,
}

impl Walk<'_> {
    fn inner(
        &mut self,
        id: NodeId,
        node: &Node,
        done: Option<(&Node, &Node)>,
    ) -> Result<Node, Error> {
        let Converter { old, new, fates } = self.converter;
        let mut converted =
            done.map_or_else(|| Node::inner(id, Vec::new()), |(_, result)| result.clone());
        diff::try_each(done.map(|(earlier, _)| earlier), Some(node), |changed: Changed| {
            self.path.push(changed.step());
            match (fates[changed.id.index()], changed.after) {
                (Fate::Becomes(id), after) => {
                    let step = overpane_data::Step { id, key: self.key(id, &changed)? };
                    let done = changed.before.zip(converted.step(&step));
                    if done.is_none() && after.is_some() && converted.step(&step).is_some() {
                        return Err(Error::new(
                            Tag::DataExists,
                            "in the new schema its key is that of another entry",
                        ));
                    }
                    let node = after.map(|node| self.node(id, node, done)).transpose()?;
                    let node = node
                        .filter(|node| self.pane == Pane::Local || !is_empty_skeleton(new, node));
                    let rank = old[changed.id].is_user_ordered().then_some(changed.rank);
                    converted.put(new, &step, node, rank);
                }
                (Fate::Gone, Some(_)) => {
                    return Err(Error::new(
                        Tag::UnknownElement,
                        "it has data, and the new schema has no place for it",
                    ));
                }
                _ => {}
            }
            self.path.pop();
            Ok(())
        })?;
        let mut pairs = converted.children().windows(2);
        if pairs.any(|pair| new.exclude_each_other(pair[0].id(), pair[1].id())) {
            return Err(Error::new(
                Tag::BadElement,
                "in the new schema it has data in two cases of one choice",
            ));
        }
        Ok(converted)
    }

    fn key(&self, id: NodeId, changed: &Changed) -> Result<Option<overpane_data::Key>, Error> {
        let Converter { old, new, .. } = self.converter;
        let Some(key) = changed.key else {
            return Ok(None);
        };
        let names = |model: &'_ Model, list: NodeId| {
            model[list].keys().iter().map(|&key| model[key].name).collect::<Vec<_>>()
        };
        if names(old, changed.id) != names(new, id) {
            return Err(Error::new(Tag::BadElement, "its list has other keys in the new schema"));
        }
        let texts: Vec<_> = key.values().iter().map(Value::text).collect();
        new.parse_key(id, &texts).map(Some)
    }

    fn node(
        &mut self,
        id: NodeId,
        node: &Node,
        done: Option<(&Node, &Node)>,
    ) -> Result<Node, Error> {
        let Converter { old, new, .. } = self.converter;
        let mut converted = match node.body() {
            Body::Leaf(value) => Node::leaf(id, self.converter.value(id, value)?),
            Body::Any(content) => Node::any(id, content.clone()),
            _ => {
                // Inside a unit nothing has holders, and an entry with only its keys is data.
                let pane = self.pane;
                if is_whole_unit(old, node) {
                    self.pane = Pane::Local;
                }
                let inner = self.inner(id, node, done);
                self.pane = pane;
                inner?
            }
        };
        let is_owned_alike = is_whole_unit(old, node) == is_whole_unit(new, &converted);
        if self.pane == Pane::Ephemeral
            && !(is_owned_alike && (node.holders().is_empty() || new[id].marks.ephemeral.is_some()))
        {
            return Err(Error::invalid(
                "it is in the ephemeral datastore, and the new schema marks it otherwise",
            ));
        }
        converted.meta = node.meta.clone();
        if node.retained().next().is_some() {
            let depth = self.path.len();
            let retained =
                node.retained().filter_map(|value| self.node(id, value, None).ok()).collect();
            self.path.truncate(depth);
            converted = held(&converted, &holding(node.holders().to_vec(), retained));
        }
        Ok(converted)
    }
}
