//! The accessible tree (RFC 7950, 6.4.1): stored data with its defaults, and a note of what was
//! read from it.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{Acquire, Release};

use overpane_schema::{Kind, NodeId};

use super::cursor::Role;
use super::{Cursor, Place};
use crate::{Error, Key, List, Model, Node, Path, Tag};

/// How many nodes and operators one expression may go through.
const WORK_LIMIT: u64 = 100_000_000;

/// How many `when` statements may wait on each other. Data can chain them through defaults, and
/// each takes stack.
const WHEN_LIMIT: usize = 64;

pub(crate) struct View<'t> {
    pub(crate) model: &'t Model,
    root: Cursor<'t>,
    with_state: bool,
    /// An operation or a notification, which is in the tree only while it is checked.
    pub(crate) message: Option<Cursor<'t>>,
    /// The record being checked. Its own nodes need no note, since it runs when any changes.
    record: Cell<Option<Place>>,
    reads: RefCell<Vec<Place>>,
    /// When set, collects the stored nodes that are read.
    pub(crate) witnesses: Option<RefCell<Vec<Path>>>,
    /// The nodes whose `when` is being evaluated.
    deciding: RefCell<Vec<Place>>,
    pub(super) nesting: Cell<usize>,
    pub(super) work: Cell<u64>,
}

impl<'t> View<'t> {
    pub(crate) fn of_configuration(model: &'t Model, tree: &'t Node) -> Self {
        Self {
            model,
            root: Cursor::root(tree),
            with_state: false,
            message: None,
            record: Cell::new(None),
            reads: RefCell::default(),
            witnesses: None,
            deciding: RefCell::default(),
            nesting: Cell::new(0),
            work: Cell::new(0),
        }
    }

    pub(crate) fn of_everything(model: &'t Model, tree: &'t Node) -> Self {
        Self { with_state: true, ..Self::of_configuration(model, tree) }
    }

    pub(crate) fn root(&self) -> &Cursor<'t> {
        &self.root
    }

    /// Runs `check` for one record, and returns what it read as well.
    pub(crate) fn tracking<T>(&self, record: Place, check: impl FnOnce() -> T) -> (T, Vec<Place>) {
        self.record.set(Some(record));
        let result = check();
        self.record.set(None);
        (result, self.reads.take())
    }

    pub(crate) fn note_place(&self, place: Place) {
        let mut reads = self.reads.borrow_mut();
        if self.record.get().is_some() && !reads.iter().rev().take(8).any(|&read| read == place) {
            reads.push(place);
        }
    }

    /// A scan would note a place for each entry, so under one the whole column is noted instead.
    fn note(&self, parent: &Cursor, id: NodeId, exact: Place) {
        if self.record.get().is_none() {
            return;
        }
        self.note_place(parent.scanned.map_or(exact, |list| list.every(id)));
        self.mark_read(id);
    }

    /// Ancestors first, so that another thread that finds a node marked can rely on them.
    fn mark_read(&self, id: NodeId) {
        let flag = &self.model.ever_read[id.index()];
        if id != NodeId::ROOT && !flag.load(Acquire) {
            self.mark_read(self.model[id].parent);
            flag.store(true, Release);
        }
    }

    fn note_child(&self, parent: &Cursor, id: NodeId) {
        if parent.scanned.is_some() || Some(parent.record) != self.record.get() {
            self.note(parent, id, parent.place.child(id));
        }
    }

    pub(super) fn spend(&self) -> Result<(), Error> {
        self.spend_many(1)
    }

    pub(super) fn spend_many(&self, steps: u64) -> Result<(), Error> {
        self.work.set(self.work.get() + steps);
        if self.work.get() > WORK_LIMIT {
            let message = format!("the XPath expression takes more than {WORK_LIMIT} steps");
            return Err(Error::new(Tag::ResourceDenied, message));
        }
        Ok(())
    }

    fn seen(&self, cursor: Cursor<'t>) -> Cursor<'t> {
        if let Some(witnesses) = &self.witnesses {
            witnesses.borrow_mut().push(cursor.path());
        }
        cursor
    }

    /// The first `when` of a node, a case or a choice that is false, by its position.
    pub(crate) fn false_condition(
        &self,
        parent: &Cursor<'t>,
        id: NodeId,
    ) -> Result<Option<usize>, Error> {
        let conditions = &self.model.rules(id).whens;
        if conditions.is_empty() {
            return Ok(None);
        }
        // A condition that wanders back to its own node does not find it.
        let place = parent.place.child(id);
        if self.deciding.borrow().contains(&place) {
            return Ok(Some(0));
        }
        if self.deciding.borrow().len() == WHEN_LIMIT {
            let message = format!("more than {WHEN_LIMIT} `when` statements depend on each other");
            return Err(Error::new(Tag::ResourceDenied, message));
        }
        self.deciding.borrow_mut().push(place);
        let mut outcomes = conditions.iter().zip(&self.model[id].whens).map(|(condition, when)| {
            match when.on_self {
                true => condition.holds(self, &parent.stand_in(id)),
                false => condition.holds(self, parent),
            }
        });
        let first = (0..).zip(&mut outcomes).find(|(_, holds)| *holds != Ok(true));
        self.deciding.borrow_mut().pop();
        first.map(|(position, holds)| holds.map(|_| position)).transpose()
    }

    /// Whether a default, or a non-presence container, is in use where nothing is stored.
    fn is_implied(&self, parent: &Cursor<'t>, id: NodeId) -> Result<bool, Error> {
        let model = self.model;
        let in_message =
            self.message.as_ref().is_some_and(|message| model.contains(message.id, id));
        if !(model[id].config || self.with_state || in_message) || parent.role != Role::Element {
            return Ok(false);
        }
        let has = |branch| parent.node.is_some_and(|node| node.has_child_in(model, branch));
        for case in model.cases(id) {
            let choice = model[case].parent;
            self.note_child(parent, choice);
            let in_use = has(case) || !has(choice) && model[choice].default_case == Some(case);
            if !in_use
                || self
                    .false_condition(parent, case)?
                    .or(self.false_condition(parent, choice)?)
                    .is_some()
            {
                return Ok(false);
            }
        }
        Ok(self.false_condition(parent, id)?.is_none())
    }

    /// A child that is not a list.
    pub(crate) fn child(
        &self,
        parent: &Cursor<'t>,
        id: NodeId,
    ) -> Result<Option<Cursor<'t>>, Error> {
        self.spend()?;
        let (schema, rules) = (&self.model[id], self.model.rules(id));
        let is_container = schema.kind == Kind::Container;
        let always_there = schema.is_key
            || is_container && schema.parent == schema.data_parent && rules.whens.is_empty();
        if !always_there {
            self.note_child(parent, id);
        }
        if let Some(stored) = parent.node.and_then(|node| node.child(id)) {
            return Ok(Some(self.seen(parent.enter(self.model, id, Some(stored)))));
        }
        let implied = (is_container || rules.default.is_some()) && self.is_implied(parent, id)?;
        Ok(implied.then(|| parent.enter(self.model, id, rules.default.as_ref())))
    }

    fn list(&self, parent: &Cursor<'t>, id: NodeId) -> Result<Option<&'t List>, Error> {
        let default = self.model.rules(id).default.as_ref();
        if default.is_some() {
            self.note(parent, id, parent.place.child(id));
        }
        Ok(match parent.node.and_then(|node| node.child(id)) {
            Some(stored) => stored.entries(),
            None if default.is_some() && self.is_implied(parent, id)? => {
                default.and_then(Node::entries)
            }
            None => None,
        })
    }

    /// One entry of a list or a leaf-list.
    pub(crate) fn entry(
        &self,
        parent: &Cursor<'t>,
        id: NodeId,
        key: &Key,
    ) -> Result<Option<Cursor<'t>>, Error> {
        self.spend()?;
        self.note(parent, id, parent.place.child(id).entry(key));
        let entry = self.list(parent, id)?.and_then(|list| list.entries.get(key));
        Ok(entry.map(|entry| self.seen(parent.enter_entry(key, &entry.node, entry.rank, false))))
    }

    /// Adds every instance of one child to `found`.
    pub(crate) fn instances(
        &self,
        parent: &Cursor<'t>,
        id: NodeId,
        found: &mut Vec<Cursor<'t>>,
    ) -> Result<(), Error> {
        if self.model[id].list.is_none() {
            found.extend(self.child(parent, id)?);
            return Ok(());
        }
        self.note(parent, id, parent.place.child(id));
        for (key, entry) in self.list(parent, id)?.into_iter().flat_map(List::ranked) {
            self.spend()?;
            found.push(self.seen(parent.enter_entry(key, &entry.node, entry.rank, true)));
        }
        Ok(())
    }

    /// The message being checked, if it is a child of `parent`.
    pub(super) fn message_in(&self, parent: &Cursor<'t>) -> Option<Cursor<'t>> {
        let message = self.message.as_ref()?;
        (message.parent.as_ref()?.place == parent.place).then(|| message.clone())
    }

    /// All the children, in document order.
    pub(crate) fn children(&self, parent: &Cursor<'t>) -> Result<Vec<Cursor<'t>>, Error> {
        let mut found = Vec::new();
        if parent.role == Role::Element {
            for &id in &self.model[parent.id].data_children {
                self.instances(parent, id, &mut found)?;
            }
            found.extend(self.message_in(parent));
        }
        Ok(found)
    }

    /// The node at a path.
    pub(crate) fn find(&self, path: &Path) -> Result<Option<Cursor<'t>>, Error> {
        let mut at = self.root.clone();
        for step in path.iter() {
            let next = match &step.key {
                Some(key) => self.entry(&at, step.id, key)?,
                None => self.child(&at, step.id)?,
            };
            let Some(next) = next else {
                return Ok(None);
            };
            at = next;
        }
        Ok(Some(at))
    }
}

impl Model {
    /// The tree with every default that is in use written out. State gets its defaults only when
    /// `with_state` is set.
    pub fn with_defaults(
        &self,
        tree: &Node,
        path: &Path,
        with_state: bool,
    ) -> Result<Option<Node>, Error> {
        let view = View { with_state, ..View::of_configuration(self, tree) };
        let whole_list =
            path.last().is_some_and(|step| step.key.is_none() && self[step.id].list.is_some());
        let top = if whole_list { path.parent() } else { path.clone() };
        let Some(top) = view.find(&top)? else {
            return Ok(None);
        };
        let filled = fill(&view, &top)?;
        Ok(if whole_list { filled.child(path.id()).cloned() } else { Some(filled) })
    }
}

fn fill<'t>(view: &View<'t>, at: &Cursor<'t>) -> Result<Node, Error> {
    let mut filled = at.node.cloned().unwrap_or_else(|| Node::inner(at.id, Vec::new()));
    view.work.set(0);
    let mut children = Vec::new();
    for &id in view.model[at.id].data_children.iter().filter(|&&id| view.model.leads_to_default(id))
    {
        view.instances(at, id, &mut children)?;
    }
    for child in children {
        let step = crate::Step { id: child.id, key: child.key.clone() };
        let has_children = !view.model[child.id].data_children.is_empty();
        if has_children || filled.step(&step).is_none() {
            filled.put(view.model, &step, Some(fill(view, &child)?), None);
        }
    }
    Ok(filled)
}
