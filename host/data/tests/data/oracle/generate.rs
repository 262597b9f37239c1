//! Makes configuration for any schema.

use std::collections::{HashMap, HashSet};

use fastrand::Rng;
use overpane_data::codec::Format;
use overpane_data::{Model, Step};
use overpane_schema::{Form, Kind, NodeId, TypeId, TypeKind};

use super::document::{Item, Scalar};
use super::{differences, spellings};
use crate::fixture;

pub(super) struct Generator<'m> {
    pub(super) model: &'m Model,
    pub(super) rng: Rng,
    /// The spellings that each leaf's type takes.
    fitting: HashMap<NodeId, Vec<Scalar>>,
    /// The text of every `when`, to favour the identities that open up more of the schema.
    conditions: String,
}

impl<'m> Generator<'m> {
    pub(super) fn new(model: &'m Model) -> Self {
        let whens = model.nodes().flat_map(|(_, node)| &node.whens);
        let conditions = whens.map(|when| when.condition.text.as_str()).collect();
        Self { model, rng: Rng::with_seed(0), fitting: HashMap::new(), conditions }
    }

    /// A document whose values fit their types, and which may break any other rule.
    pub(super) fn document(&mut self) -> Item {
        let mut root = Item::inner(NodeId::ROOT, self.children(NodeId::ROOT, 0));
        root.prune(self.model);
        for (route, _) in root.clone().descendants() {
            self.link(&mut root, &route);
        }
        self.drop_repeats(&mut root);
        root
    }

    /// Cuts away whatever we find at fault. libyang then has to find the rest valid.
    pub(super) fn repaired(&self, mut root: Item) -> Item {
        let model = self.model;
        for _ in 0..=root.size() {
            let tree = fixture::read(model, Format::Json, &root.text(model, Format::Json)).unwrap();
            let Some(violation) = model.validate(&tree).into_iter().next() else { break };
            if !self.cut(&mut root, &violation.path) {
                // What is missing is at the top, where only a case can have asked for it.
                root.children.retain(|child| model.cases(child.id).next().is_none());
            }
            root.prune(model);
        }
        root
    }

    /// Removes the node at a path, or else its nearest ancestor that exists.
    fn cut(&self, item: &mut Item, steps: &[Step]) -> bool {
        let Some((step, rest)) = steps.split_first() else { return false };
        let found = item.children.iter().position(|child| {
            child.id == step.id && (step.key.is_none() || child.step(self.model) == *step)
        });
        let Some(at) = found.filter(|_| !self.model[step.id].is_key) else { return false };
        if !self.cut(&mut item.children[at], rest) {
            item.children.remove(at);
        }
        true
    }

    fn drop_repeats(&self, item: &mut Item) {
        let mut seen = HashSet::new();
        item.children.retain(|child| seen.insert(child.step(self.model)));
        item.children.iter_mut().for_each(|child| self.drop_repeats(child));
    }

    /// Mostly points a reference at something that the document has.
    pub(super) fn link(&mut self, root: &mut Item, route: &[usize]) {
        let model = self.model;
        let id = root.at(route).id;
        let Some(value_type) = model[id].value_type else { return };
        let targets: Vec<_> = match &model[value_type].kind {
            TypeKind::Leafref { path, .. } => {
                let name = path.text.rsplit(['/', ':']).next().unwrap().trim();
                let all = root.descendants().into_iter().map(|(_, item)| item);
                let named = all.filter(|item| item.id != id && model[item.id].name == name);
                named.filter_map(|item| item.scalar.clone()).collect()
            }
            TypeKind::Instance { .. } => {
                let all = root.descendants();
                let (route, _) = &all[self.rng.usize(..all.len())];
                self.pointer(root, route).into_iter().collect()
            }
            _ => return,
        };
        if let Some(target) = self.rng.choice(targets)
            && target.value(model, id).is_some()
            && differences::spare(model, id, &target)
            && self.rng.u8(..10) > 0
        {
            root.at(route).scalar = Some(target);
        }
    }

    fn pointer(&self, mut item: &Item, route: &[usize]) -> Option<Scalar> {
        let model = self.model;
        let name = |id: NodeId| {
            let optional = if model.changes_module(id) { "" } else { "~" };
            format!("{{{optional}{}}}{}", model[model[id].module].name, model[id].name)
        };
        let quoted = |item: &Item| {
            let text = &item.scalar.as_ref()?.text;
            (!text.contains('\'')).then(|| format!("'{text}'"))
        };
        let mut text = String::new();
        for &at in route {
            item = &item.children[at];
            text += &format!("/{}", name(item.id));
            if model[item.id].kind == Kind::LeafList {
                text += &format!("[.={}]", quoted(item)?);
            }
            for key in item.children.iter().filter(|child| model[child.id].is_key) {
                text += &format!("[{}={}]", name(key.id), quoted(key)?);
            }
        }
        Some(Scalar::string(&text))
    }

    /// Wide and deep parts of a schema are filled more thinly, to keep documents small.
    fn children(&mut self, parent: NodeId, depth: usize) -> Vec<Item> {
        let model = self.model;
        let wanted = |&id: &NodeId| model[id].config && !model[id].kind.is_message();
        let ids: Vec<_> = model[parent].children.iter().copied().filter(wanted).collect();
        let share = (5.0 / ids.len() as f64).min(0.95 - 0.04 * depth as f64);
        let mut found = Vec::new();
        for id in ids {
            if model[id].is_key || model[id].mandatory || depth == 0 || self.rng.f64() < share {
                found.extend(self.instances(id, depth));
            }
        }
        found
    }

    pub(super) fn instances(&mut self, id: NodeId, depth: usize) -> Vec<Item> {
        let node = &self.model[id];
        if node.kind == Kind::Choice {
            let case = self.rng.choice(&node.children);
            return case.map_or(Vec::new(), |&case| self.children(case, depth + 1));
        }
        let most = if depth < 3 { 3 } else { 2 };
        let count = node.list.as_ref().map_or(1, |list| self.rng.u32(1..=most).max(list.min));
        (0..count).filter_map(|_| self.instance(id, depth)).collect()
    }

    fn instance(&mut self, id: NodeId, depth: usize) -> Option<Item> {
        let node = &self.model[id];
        if node.value_type.is_some() {
            return Some(Item::leaf(id, self.fitting(id)?));
        }
        let children = self.children(id, depth + 1);
        let has_keys = node.keys().iter().all(|&key| children.iter().any(|child| child.id == key));
        has_keys.then(|| Item::inner(id, children))
    }

    /// A value that the leaf's type takes. The first few are favoured, so that values meet.
    pub(super) fn fitting(&mut self, id: NodeId) -> Option<Scalar> {
        if !self.fitting.contains_key(&id) {
            let mut all = self.spellings(id);
            all.retain(|scalar| scalar.value(self.model, id).is_some());
            self.fitting.insert(id, all);
        }
        let all = &self.fitting[&id];
        let among = if self.rng.bool() { all.len().min(4) } else { all.len() };
        self.rng.choice(&all[..among]).cloned()
    }

    /// What the leaf's type suggests, and then every spelling, right or wrong.
    pub(super) fn spellings(&self, id: NodeId) -> Vec<Scalar> {
        let mut texts = self.model[id].value_type.map_or(Vec::new(), |of| self.suggested(of));
        texts.extend(spellings::all().map(str::to_owned));
        let all = texts.iter().flat_map(|text| Scalar::every_way(text));
        all.filter(|scalar| differences::spare(self.model, id, scalar)).collect()
    }

    fn suggested(&self, value_type: TypeId) -> Vec<String> {
        let model = self.model;
        match &model[value_type].kind {
            TypeKind::Int(_, Some(range)) => (range.parts.iter())
                .flat_map(|&(low, high)| [low, low + 1, low + 2, low + 3, high, low - 1, high + 1])
                .map(|number| number.to_string())
                .collect(),
            TypeKind::Enum(items) => items.iter().map(|(name, _)| name.to_string()).collect(),
            TypeKind::Bits(names) => {
                let names: Vec<_> = names.iter().rev().map(|(name, _)| name.as_str()).collect();
                (1..=names.len()).map(|count| names[..count].join(" ")).collect()
            }
            TypeKind::Identity(bases) => {
                let mut all: Vec<_> = (model.identities())
                    .filter(|(id, one)| bases.contains(id) || one.ancestors.contains(&bases[0]))
                    .filter_map(|(_, one)| one.qualified.as_str().split_once(':'))
                    .collect();
                all.sort_by_key(|(_, name)| !self.conditions.contains(name));
                all.iter().take(20).map(|(module, name)| format!("{{{module}}}{name}")).collect()
            }
            TypeKind::Instance { .. }
            | TypeKind::String { form: Form::NodePath | Form::XPath, .. } => {
                let tops = model[NodeId::ROOT].data_children.iter().map(|&id| &model[id]);
                tops.map(|top| format!("/{{{}}}{}", model[top.module].name, top.name)).collect()
            }
            TypeKind::Leafref { real, .. } => self.suggested(*real),
            TypeKind::Union(members) => {
                members.iter().flat_map(|&member| self.suggested(member)).collect()
            }
            _ => Vec::new(),
        }
    }
}
