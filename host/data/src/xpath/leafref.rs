//! Leafref paths, planned so that finding a target takes no scan wherever that is possible.

use overpane_schema::{Expression, Kind, NodeId};

use super::ast::{Axis, Expr, Operator, Start, Step, Test};
use super::steps::{combinations, values_as};
use super::{Cursor, View, XPath};
use crate::{Error, Model, Value};

/// A leafref's `path`, resolved against the schema.
#[derive(Debug)]
pub(crate) struct Leafref {
    route: Route,
    /// The hop from which the index of values can stand in for the rest of the way.
    search_from: Option<usize>,
    pub(crate) text: String,
    pub(crate) require: bool,
}

#[derive(Debug)]
struct Route {
    /// How far up it goes first. An absolute path has none.
    up: Option<usize>,
    hops: Vec<Hop>,
}

#[derive(Debug)]
struct Hop {
    id: NodeId,
    /// Each key that a predicate names, and the way from the leafref to its value.
    keys: Vec<(NodeId, Route)>,
}

/// Says whether an entry of a list, under the given parent, has a leaf with the given value.
pub(crate) type Search<'s, 't> = &'s dyn Fn(&Cursor<'t>, NodeId, NodeId, &Value) -> bool;

impl Leafref {
    pub(crate) fn new(
        model: &Model,
        leaf: NodeId,
        path: &Expression,
        require: bool,
    ) -> Result<Self, Error> {
        let xpath = XPath::in_module(model, path, model[leaf].module)?;
        let route = Route::new(model, leaf, &xpath.expr).ok_or_else(|| {
            Error::invalid(format!("the leafref path {} leads to no node", path.text))
        })?;
        let hops = &route.hops;
        let target = hops.last().map_or(leaf, |hop| hop.id);
        let search_from = (0..hops.len()).find(|&at| {
            let list = &model[hops[at].id];
            list.kind == Kind::List
                && list.keys() != [target]
                && hops[at..].iter().all(|hop| hop.keys.is_empty())
        });
        Ok(Self {
            search_from: search_from.filter(|_| require && model[target].config),
            route,
            text: path.text.clone(),
            require,
        })
    }

    /// The list and the leaf that have to be indexed by value.
    pub(crate) fn search(&self) -> Option<(NodeId, NodeId)> {
        Some((self.route.hops[self.search_from?].id, self.route.hops.last()?.id))
    }

    /// Whether it points at state.
    pub(crate) fn targets_state(&self, model: &Model) -> bool {
        let Some(target) = self.route.hops.last().map(|hop| hop.id) else {
            return false;
        };
        let outward = std::iter::successors(Some(target), |&id| Some(model[id].parent));
        !model[target].config
            && !outward.take_while(|&id| id != NodeId::ROOT).any(|id| model[id].kind.is_message())
    }

    /// The nodes that `from` refers to.
    pub(super) fn targets<'t>(
        &self,
        view: &View<'t>,
        from: &Cursor<'t>,
    ) -> Result<Vec<Cursor<'t>>, Error> {
        match from.value() {
            Some(value) => self.with_value(view, from, value),
            None => Ok(Vec::new()),
        }
    }

    fn with_value<'t>(
        &self,
        view: &View<'t>,
        from: &Cursor<'t>,
        value: &Value,
    ) -> Result<Vec<Cursor<'t>>, Error> {
        let mut found = self.route.walk(view, from, self.route.hops.len(), Some(value))?;
        found.retain(|node| node.value() == Some(value));
        Ok(found)
    }

    /// Whether a target has `value`.
    pub(crate) fn resolves<'t>(
        &self,
        view: &View<'t>,
        from: &Cursor<'t>,
        value: &Value,
        search: Search<'_, 't>,
    ) -> Result<bool, Error> {
        view.work.set(0);
        let (Some(hops), Some((list, leaf))) = (self.search_from, self.search()) else {
            return Ok(!self.with_value(view, from, value)?.is_empty());
        };
        let parents = self.route.walk(view, from, hops, None)?;
        Ok(parents.iter().any(|parent| search(parent, list, leaf, value)))
    }
}

impl Route {
    fn new(model: &Model, leaf: NodeId, expr: &Expr) -> Option<Self> {
        let Expr::Path(start, steps) = expr else {
            return None;
        };
        let ups = steps.iter().take_while(|step| step.axis == Axis::Parent).count();
        let up = (!matches!(start, Start::Root)).then_some(ups);
        let mut at = up.map_or(NodeId::ROOT, |up| (0..up).fold(leaf, |id, _| parent(model, id)));
        let mut hops = Vec::new();
        for step in &steps[ups..] {
            at = child(model, at, step, leaf)?;
            let keys = step.predicates.iter().map(|predicate| {
                let Expr::Binary(Operator::Equal, key, value) = predicate else {
                    return None;
                };
                Some((child(model, at, key.only_step()?, leaf)?, Self::new(model, leaf, value)?))
            });
            hops.push(Hop { id: at, keys: keys.collect::<Option<_>>()? });
        }
        Some(Self { up, hops })
    }

    /// The nodes that the first `hops` lead to. `sought` is the value that the last is to have.
    fn walk<'t>(
        &self,
        view: &View<'t>,
        from: &Cursor<'t>,
        hops: usize,
        sought: Option<&Value>,
    ) -> Result<Vec<Cursor<'t>>, Error> {
        let model = view.model;
        let start = self.up.and_then(|up| from.outward().nth(up)).unwrap_or(view.root());
        let target = self.hops.last().map(|hop| hop.id);
        let mut nodes = vec![start.clone()];
        for hop in &self.hops[..hops] {
            let mut wanted = Vec::new();
            for (key, route) in &hop.keys {
                let sources = route.walk(view, from, route.hops.len(), None)?;
                wanted.push((*key, values_as(view, *key, &sources)?));
            }
            let leaves = match model[hop.id].kind {
                Kind::LeafList if !model[hop.id].is_positional() => std::slice::from_ref(&hop.id),
                _ => model[hop.id].keys(),
            };
            let choice = |leaf: &NodeId| match wanted.iter().find(|(key, _)| key == leaf) {
                Some((_, values)) => Some(values.clone()),
                None => sought.filter(|_| target == Some(*leaf)).map(|value| vec![value.clone()]),
            };
            let choices: Option<Vec<_>> = leaves.iter().map(choice).collect();
            let keys = choices
                .filter(|all| !all.is_empty())
                .map(|all| combinations(view, &all))
                .transpose()?;
            let mut next = Vec::new();
            for node in &nodes {
                match &keys {
                    Some(keys) => {
                        for key in keys {
                            next.extend(view.entry(node, hop.id, key)?);
                        }
                    }
                    None if matches!(
                        model[hop.id].kind,
                        Kind::Input | Kind::Output | Kind::Notification
                    ) =>
                    {
                        next.extend(view.message_in(node));
                    }
                    None => view.instances(node, hop.id, &mut next)?,
                }
            }
            next.retain(|entry| {
                let value = |key| entry.node?.child(key)?.value();
                wanted
                    .iter()
                    .all(|(key, values)| value(*key).is_some_and(|value| values.contains(value)))
            });
            nodes = next;
        }
        Ok(nodes)
    }
}

/// Input and output stand where their operation does.
fn parent(model: &Model, id: NodeId) -> NodeId {
    let parent = model[id].data_parent;
    match model[parent].kind {
        Kind::Operation => model[parent].data_parent,
        _ => parent,
    }
}

fn child(model: &Model, parent: NodeId, step: &Step, leaf: NodeId) -> Option<NodeId> {
    let Test::Name(module, name) = &step.test else {
        return None;
    };
    let module = module.unwrap_or(model[leaf].module);
    model.child(parent, module, name).or_else(|| {
        let message = model.message(parent, module, name)?;
        let mut halves = model[message].children.iter().copied();
        match model[message].kind {
            Kind::Operation => halves.find(|&half| model.contains(half, leaf)),
            _ => Some(message),
        }
    })
}
