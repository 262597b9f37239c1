//! The constraints of one record, with the errors of RFC 7950, section 15.

use std::collections::HashMap;
use std::sync::Arc;

use overpane_schema::{Kind, Must, NodeId, TypeId, TypeKind};

use super::{Index, Violation};
use crate::error::quoted;
use crate::types::Written;
use crate::xpath::{Cursor, Place, View, XPath};
use crate::{Error, Node, Path, Prefixes, Step, Syntax, Tag, Value};

/// Values that a record offers to those who search a list.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Post {
    pub(super) place: Place,
    pub(super) values: Arc<[Value]>,
    /// Which `unique` statement it is for, if it is not for a leafref.
    pub(super) unique: Option<usize>,
}

pub(super) fn place_of(record: &Path) -> Place {
    record.iter().fold(Place::ROOT, |place, step| match &step.key {
        Some(key) => place.child(step.id).entry(key),
        None => place.child(step.id),
    })
}

/// What a record posts. A `when` that cannot be evaluated posts nothing, and fails its check.
pub(super) fn posts(view: &View, record: &Path) -> Vec<Post> {
    let mut posts = Vec::new();
    if let Some(entry) = view.root().follow(view.model, record).filter(|at| at.key.is_some()) {
        unique_posts(view, &entry, &mut posts);
        sought_posts(view, &entry, &mut posts);
    }
    posts
}

fn list_place(entry: &Cursor) -> Place {
    entry.parent.as_ref().map_or(Place::ROOT, |parent| parent.place).child(entry.id)
}

fn unique_posts<'t>(view: &View<'t>, entry: &Cursor<'t>, posts: &mut Vec<Post>) {
    fn reach<'t>(view: &View<'t>, entry: &Cursor<'t>, id: NodeId) -> Option<Cursor<'t>> {
        if id == entry.id {
            return Some(entry.clone());
        }
        view.child(&reach(view, entry, view.model[id].data_parent)?, id).ok()?
    }
    let uniques = view.model[entry.id].list.iter().flat_map(|list| &list.uniques);
    for (rule, leaves) in uniques.enumerate() {
        let values = leaves.iter().map(|&leaf| reach(view, entry, leaf)?.value().cloned());
        if let Some(values) = values.collect::<Option<Arc<[Value]>>>() {
            let place = list_place(entry).having(("unique", rule), &values);
            posts.push(Post { place, values, unique: Some(rule) });
        }
    }
}

fn sought_posts<'t>(view: &View<'t>, at: &Cursor<'t>, posts: &mut Vec<Post>) {
    let model = view.model;
    if let Some(value) = at.value() {
        for entry in at.outward().filter(|above| model.rules(at.id).sought_in.contains(&above.id)) {
            let values: Arc<[Value]> = [value.clone()].into();
            let place = list_place(entry).having(at.id, &values);
            posts.push(Post { place, values, unique: None });
        }
    }
    for &id in model[at.id].data_children.iter().filter(|&&id| model.rules(id).leads_to_sought) {
        let mut children = Vec::new();
        // Stored entries are records, and post for themselves. Default ones are not.
        let defaulted = model.rules(id).default.is_some()
            && at.node.is_none_or(|node| node.child(id).is_none());
        if (model[id].list.is_none() || defaulted) && view.instances(at, id, &mut children).is_ok()
        {
            children.iter().for_each(|child| sought_posts(view, child, posts));
        }
    }
}

/// The outcome of checking an entry without looking outside it.
pub(super) struct Alone {
    /// Whether it is valid, and involves no other node.
    pub(super) passed: bool,
    /// Whether it has entries of its own that need checking.
    pub(super) has_entries: bool,
}

/// Where a check stands: the stored node if there is one, and a cursor unless it is working alone.
#[derive(Clone, Copy)]
struct At<'c, 't> {
    node: Option<&'t Node>,
    cursor: Option<&'c Cursor<'t>>,
}

pub(super) struct Checker<'v, 't> {
    view: &'v View<'t>,
    index: &'v Index,
    record: Path,
    /// The steps from the record to the node being checked.
    below: Vec<Step>,
    in_message: bool,
    alone: Alone,
    pub(super) found: Vec<Violation>,
    /// The violation whose witnesses are wanted.
    pub(super) only_for: Option<&'v Violation>,
    pub(super) witnesses: Vec<Path>,
}

impl<'v, 't> Checker<'v, 't> {
    pub(super) fn new(view: &'v View<'t>, index: &'v Index, record: Path) -> Self {
        Self {
            view,
            index,
            record,
            below: Vec::new(),
            in_message: false,
            alone: Alone { passed: true, has_entries: false },
            found: Vec::new(),
            only_for: None,
            witnesses: Vec::new(),
        }
    }

    pub(super) fn alone(view: &'v View<'t>, index: &'v Index, entry: &'t Node) -> Alone {
        let mut checker = Self::new(view, index, Path::ROOT);
        checker.instance(entry.id(), At { node: Some(entry), cursor: None });
        checker.alone
    }

    pub(super) fn record(&mut self, posts: &[Post]) {
        let root = self.view.root();
        if let [Step { id, key: None }] = self.record[..] {
            return self.member(id, At { node: root.node, cursor: Some(root) });
        }
        let Some(entry) = root.follow(self.view.model, &self.record) else {
            return;
        };
        for (post, rule) in posts.iter().filter_map(|post| Some((post, post.unique?))) {
            let list = self.record.parent().join(entry.id);
            let first =
                self.index.posters(post.place, &post.values).find(|poster| list.contains(poster));
            if let Some(first) = first.filter(|first| ***first != self.record) {
                self.not_unique(entry.id, rule, first);
            }
        }
        self.instance(entry.id, At { node: entry.node, cursor: Some(&entry) });
    }

    pub(super) fn message(&mut self, message: &Cursor<'t>) {
        self.in_message = true;
        self.instance(message.id, At { node: message.node, cursor: Some(message) });
    }

    fn path(&self) -> Path {
        let is_top = !self.in_message && matches!(self.record[..], [Step { key: None, .. }]);
        let above = if is_top { &[] } else { &self.record[..] };
        above.iter().chain(&self.below).cloned().collect()
    }

    fn report(&mut self, child: Option<NodeId>, error: impl FnOnce() -> Error) -> &mut Violation {
        self.alone.passed = false;
        let mut path = self.path();
        path.extend(child.map(Step::from));
        let error = error().at(path.display(self.view.model));
        if let (Some(wanted), Some(seen)) = (self.only_for, &self.view.witnesses)
            && wanted.error == error
        {
            self.witnesses = seen.take();
        }
        self.found.push_mut(Violation {
            path,
            error,
            unwanted: false,
            is_referential: false,
            record: self.record.clone(),
        })
    }

    /// Starts a constraint that involves other nodes, which cannot be checked alone.
    fn linked<'c>(&mut self, at: At<'c, 't>) -> Option<&'c Cursor<'t>> {
        if let Some(seen) = &self.view.witnesses {
            seen.borrow_mut().clear();
        }
        self.alone.passed &= at.cursor.is_some();
        at.cursor
    }

    /// Whether the `when` statements of a child, a choice or a case hold. If they do not, whatever
    /// is stored there is reported.
    fn allowed(&mut self, id: NodeId, parent: At<'_, 't>) -> bool {
        let model = self.view.model;
        if model[id].whens.is_empty() {
            return true;
        }
        let Some(cursor) = self.linked(parent) else {
            return false;
        };
        match self.view.false_condition(cursor, id) {
            Ok(None) => return true,
            Ok(Some(position)) => {
                let condition = &model[id].whens[position].condition.text;
                for child in parent
                    .node
                    .map_or(&[][..], Node::children)
                    .iter()
                    .filter(|child| model.contains(id, child.id()))
                {
                    let message = format!("it may exist only when {}", one_line(condition));
                    let error = Error::new(Tag::UnknownElement, message)
                        .with_info("bad-element", model[child.id()].name);
                    self.report(Some(child.id()), || error).unwanted = true;
                }
            }
            Err(error) => drop(self.report(None, || error)),
        }
        false
    }

    /// Checks one child of the schema, which may be a choice, whether or not it has data.
    fn member(&mut self, id: NodeId, parent: At<'_, 't>) {
        let model = self.view.model;
        let (schema, rules) = (&model[id], model.rules(id));
        if !rules.checked || !(schema.config || self.in_message) || schema.kind.is_message() {
            return;
        }
        if schema.kind == Kind::Choice {
            return self.choice(id, parent);
        }
        let stored = parent.node.and_then(|node| node.child(id));
        let implied = schema.kind == Kind::Container || rules.default.is_some();
        if !(stored.is_some() || implied || schema.mandatory) || !self.allowed(id, parent) {
            return;
        }
        if schema.list.is_some() {
            return self.list(id, stored, parent);
        }
        if stored.is_none() && !implied {
            let message = format!("the mandatory {} is missing", schema.name);
            self.report(Some(id), || {
                Error::new(Tag::MissingElement, message).with_info("bad-element", schema.name)
            });
            return;
        }
        if rules.linked || !schema.children.is_empty() {
            let node = stored.or(rules.default.as_ref());
            let cursor = parent.cursor.map(|parent| parent.enter(model, id, node));
            self.below.push(id.into());
            self.instance(id, At { node, cursor: cursor.as_ref() });
            self.below.pop();
        }
    }

    fn choice(&mut self, id: NodeId, parent: At<'_, 't>) {
        let model = self.view.model;
        let choice = &model[id];
        let has = |branch| parent.node.is_some_and(|node| node.has_child_in(model, branch));
        let case = choice.children.iter().copied().find(|&case| has(case)).or(choice.default_case);
        if !(case.is_some() || choice.mandatory) || !self.allowed(id, parent) {
            return;
        }
        match case {
            Some(case) if self.allowed(case, parent) => {
                model[case].children.iter().for_each(|&child| self.member(child, parent))
            }
            Some(_) => {}
            None => {
                let message = format!("one case of the choice {} must be present", choice.name);
                let error = Error::new(Tag::DataMissing, message).with_app_tag("missing-choice");
                self.report(None, || error.with_info("yang:missing-choice", choice.name));
            }
        }
    }

    fn list(&mut self, id: NodeId, stored: Option<&'t Node>, parent: At<'_, 't>) {
        let model = self.view.model;
        let entries = stored.or(model.rules(id).default.as_ref()).and_then(Node::entries);
        let count = entries.map_or(0, |entries| entries.len());
        let Some(limits) = &model[id].list else { return };
        let failure = |bound: &str, limit, app_tag: &str| {
            Error::new(
                Tag::OperationFailed,
                format!("it has {count} entries, and must have at {bound} {limit}"),
            )
            .with_app_tag(app_tag)
        };
        if count < limits.min as usize {
            self.report(Some(id), || failure("least", limits.min, "too-few-elements"));
        }
        if let Some(max) = limits.max.filter(|&max| count > max as usize) {
            self.report(Some(id), || failure("most", max, "too-many-elements"));
        }
        // Entries in a datastore are records of their own.
        if stored.is_some() && !self.in_message {
            self.alone.has_entries = true;
            return;
        }
        let mut seen: HashMap<_, Path> = HashMap::new();
        for (key, entry) in entries.into_iter().flat_map(|entries| entries.ranked()) {
            if self.in_message && Self::alone_in_message(self.view, self.index, &entry.node) {
                continue;
            }
            let cursor =
                parent.cursor.map(|parent| parent.enter_entry(key, &entry.node, entry.rank, false));
            self.below.push(Step::entry(id, key.clone()));
            let mut posts = Vec::new();
            cursor.iter().for_each(|entry| unique_posts(self.view, entry, &mut posts));
            for post in posts {
                match seen.get(&(post.unique, post.values.clone())) {
                    Some(first) => self.not_unique(id, post.unique.unwrap_or_default(), first),
                    None => drop(seen.insert((post.unique, post.values), self.path())),
                }
            }
            self.instance(id, At { node: Some(&entry.node), cursor: cursor.as_ref() });
            self.below.pop();
        }
    }

    fn alone_in_message(view: &'v View<'t>, index: &'v Index, entry: &'t Node) -> bool {
        let mut checker = Self::new(view, index, Path::ROOT);
        checker.in_message = true;
        checker.instance(entry.id(), At { node: Some(entry), cursor: None });
        checker.alone.passed
    }

    fn not_unique(&mut self, list: NodeId, rule: usize, first: &Path) {
        let model = self.view.model;
        let Some(leaves) = model[list].list.as_ref().map(|list| &list.uniques[rule]) else {
            return;
        };
        let names: Vec<_> = leaves.iter().map(|&leaf| model[leaf].name.as_str()).collect();
        let message = format!(
            "{} must be unique, and {} has the same",
            names.join(" with "),
            first.display(model)
        );
        let mut error = Error::new(Tag::OperationFailed, message).with_app_tag("data-not-unique");
        let mut witnesses = Vec::new();
        for &leaf in leaves {
            let outward = std::iter::successors(Some(leaf), |&id| Some(model[id].data_parent));
            let steps: Vec<_> = outward.take_while(|&id| id != list).map(Step::from).collect();
            let under =
                |entry: &Path| entry.iter().chain(steps.iter().rev()).cloned().collect::<Path>();
            witnesses.extend([under(&self.path()), under(first)]);
        }
        for leaf in &witnesses {
            error = error.with_info("yang:non-unique", leaf.display(model));
        }
        if let Some(seen) = &self.view.witnesses {
            seen.replace(witnesses);
        }
        self.report(None, || error);
    }

    /// Checks a node that exists, if only by default.
    fn instance(&mut self, id: NodeId, at: At<'_, 't>) {
        let model = self.view.model;
        let rules = model.rules(id);
        if rules.linked && self.linked(at).is_none() {
            return;
        }
        for (xpath, must) in rules.musts.iter().zip(&model[id].musts).filter(|_| !rules.reads_state)
        {
            let Some(cursor) = self.linked(at) else { break };
            if let Err(error) = check_must(self.view, cursor, xpath, must) {
                self.report(None, || error).is_referential = true;
            }
        }
        if rules.refers
            && let Some(cursor) = self.linked(at)
            && let Err(error) = self.reference(cursor)
        {
            self.report(None, || error).is_referential = true;
        }
        model[id].children.iter().for_each(|&child| self.member(child, at));
    }

    /// The same text as another member of a union. Keys are read as text and other leaves by
    /// their JSON type, so the two ends of a leafref may have picked different ones.
    fn twin(&self, leaf: NodeId, leafref: TypeId, value: &Value) -> Option<Value> {
        let (model, text) = (self.view.model, value.text());
        let read = |syntax| {
            let written = Written {
                text: &text,
                syntax,
                prefixes: Prefixes::Json,
                module: model[leaf].module,
            };
            model.parse_as(leafref, written).ok()
        };
        let mut readings = [Syntax::Text, Syntax::JsonString].into_iter().filter_map(read);
        readings.find(|twin| twin != value)
    }

    /// In a union, any member that takes the value and finds what it needs will do.
    fn reference(&self, at: &Cursor<'t>) -> Result<(), Error> {
        let (view, model) = (self.view, self.view.model);
        let (Some(value), Some(value_type)) = (at.value(), &model[at.id].value_type) else {
            return Ok(());
        };
        let search = |parent: &Cursor<'t>, list: NodeId, leaf: NodeId, value: &Value| {
            let values = std::slice::from_ref(value);
            let place = parent.place.child(list).having(leaf, values);
            view.note_place(place);
            let list = parent.path().join(list);
            self.index.posters(place, values).any(|poster| list.contains(poster))
        };
        let text = value.text();
        let mut missing = format!("there is no {text}");
        for member in model.members(value_type) {
            let value = match member == *value_type {
                true => value.clone(),
                false => {
                    let written = Written {
                        text: &text,
                        syntax: Syntax::Text,
                        prefixes: Prefixes::Json,
                        module: model[at.id].module,
                    };
                    let Ok(value) = model.parse_as(member, written) else { continue };
                    value
                }
            };
            let leafref = model.rules(at.id).leafrefs.iter().find(|(of, _)| *of == member);
            if match (leafref, &model[member].kind) {
                (Some((_, leafref)), _) if leafref.require => {
                    missing =
                        format!("no {} has the value {}", one_line(&leafref.text), quoted(&text));
                    // State is not at hand, so it is for the handler to check.
                    self.in_message && leafref.targets_state(model)
                        || leafref.resolves(view, at, &value, &search)?
                        || match self.twin(at.id, member, &value) {
                            Some(twin) => leafref.resolves(view, at, &twin, &search)?,
                            None => false,
                        }
                }
                (_, TypeKind::Instance { require: true }) => {
                    let path = model.parse_path(&text, Prefixes::Json)?;
                    self.in_message && !model[path.id()].config || view.find(&path)?.is_some()
                }
                _ => true,
            } {
                return Ok(());
            }
        }
        Err(Error::new(Tag::DataMissing, missing).with_app_tag("instance-required"))
    }
}

pub(super) fn check_must<'t>(
    view: &View<'t>,
    at: &Cursor<'t>,
    xpath: &XPath,
    must: &Must,
) -> Result<(), Error> {
    if xpath.holds(view, at)? {
        return Ok(());
    }
    let message = format!("the condition {} does not hold", one_line(&must.condition.text));
    Err(Error::new(Tag::OperationFailed, message)
        .with_app_tag("must-violation")
        .complaining(&must.complaint))
}

fn one_line(expression: &str) -> String {
    expression.split_ascii_whitespace().collect::<Vec<_>>().join(" ")
}
