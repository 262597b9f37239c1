//! Turns a document into edits (RFC 6241, 7.2; RFC 7950, 7.8.6; RFC 6243, 4.5.2).
//!
//! A node whose operation differs from its parent's is taken out of the tree as it is read, and
//! becomes an edit that follows its parent's.

use overpane_schema::{Kind, NodeId};
use quick_xml::events::BytesStart;

use super::Decoder;
use super::build::Builder;
use super::xml::{Attribute, DEFAULTS, NETCONF, Reader, YANG};
use super::xml_in::resolver;
use crate::error::quoted;
use crate::{Action, Edit, Error, Model, Node, Path, Position, Prefixes, Step, Syntax, Tag};

/// Edits in the order of the document. An error stands for a part that could not be read.
pub type Script = Vec<Result<Edit, Error>>;

/// What an edit does with a node of its document.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Operation {
    Merge,
    Replace,
    Create,
    Delete,
    Remove,
    /// Nothing, but it must exist.
    None,
}

impl Operation {
    /// The operation of this name. The I2RS drafts' names count too.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "merge" | "merge-priority" => Self::Merge,
            "replace" | "replace-priority" => Self::Replace,
            "create" => Self::Create,
            "delete" => Self::Delete,
            "remove" => Self::Remove,
            "none" => Self::None,
            _ => return None,
        })
    }

    fn deletes(self) -> bool {
        matches!(self, Self::Delete | Self::Remove)
    }

    fn with(self, node: Node) -> Action {
        match self {
            Self::Merge => Action::Merge(node),
            Self::Replace => Action::Replace(node),
            Self::Create => Action::Create(node),
            Self::Delete => Action::Delete,
            Self::Remove => Action::Remove,
            Self::None => Action::Move,
        }
    }
}

/// What an element's attributes ask for.
#[derive(Default)]
pub(super) struct Directive {
    operation: Option<Operation>,
    position: Option<Position>,
    to_default: bool,
}

pub(super) fn is_directive(attribute: &Attribute) -> bool {
    matches!(
        (&*attribute.namespace, &*attribute.name),
        (NETCONF | "", "operation") | (YANG, "insert" | "key" | "value") | (DEFAULTS, "default")
    )
}

impl Directive {
    pub(super) fn read(
        model: &Model,
        id: NodeId,
        reader: &Reader,
        start: &BytesStart,
    ) -> Result<Self, Error> {
        if start.attributes_raw().is_empty() {
            return Ok(Self::default());
        }
        let attributes = reader.attributes(start)?;
        let given = |name: &str| {
            attributes
                .iter()
                .find(|one| one.name == name && is_directive(one))
                .map(|one| one.value.trim_ascii())
        };
        let fault = |tag, name: &str, why: String| {
            let error =
                Error::new(tag, format!("the attribute {name} of {}: {why}", model[id].name));
            error.with_info("bad-attribute", name).with_info("bad-element", model[id].name)
        };
        let bad = |name, text| {
            fault(Tag::BadAttribute, name, format!("{} is not one of its values", quoted(text)))
        };
        let operation = given("operation").map(|text| {
            Operation::named(text)
                .filter(|&operation| operation != Operation::None)
                .ok_or_else(|| bad("operation", text))
        });
        let point = || {
            let (name, resolve) = (
                if model[id].kind == Kind::List { "key" } else { "value" },
                resolver(model, reader),
            );
            let text = given(name).ok_or_else(|| {
                fault(Tag::MissingAttribute, name, "`before` and `after` need it".into())
            })?;
            let key = match name {
                // lxml, and so ncclient, drops a declaration that repeats the default namespace.
                "key" => model.parse_predicates(
                    id,
                    text,
                    Prefixes::Xml(&|prefix| resolve(prefix).or(Some(model[id].module))),
                ),
                _ => model.parse(id, text, Syntax::Text, Prefixes::Xml(&resolve)).map(Into::into),
            };
            key.map_err(|error| fault(Tag::BadAttribute, name, error.message.clone()))
        };
        let position = match given("insert") {
            None => None,
            Some("first") => Some(Position::First),
            Some("last") => Some(Position::Last),
            Some("before") => Some(Position::Before(point()?)),
            Some("after") => Some(Position::After(point()?)),
            Some(other) => return Err(bad("insert", other)),
        };
        let to_default = match given("default") {
            None | Some("false" | "0") => false,
            Some("true" | "1") => true,
            Some(other) => return Err(bad("default", other)),
        };
        Ok(Self { operation: operation.transpose()?, position, to_default })
    }
}

pub(super) struct Editing {
    /// That of the node that is open.
    operation: Operation,
    split: bool,
    pieces: Vec<Piece>,
}

struct Piece {
    /// Innermost first.
    steps: Vec<Step>,
    position: Option<Position>,
    action: Result<Action, Error>,
}

/// How things stood when a node was opened.
pub(super) struct Opened {
    directive: Directive,
    outer: Operation,
    pieces: usize,
    had_failed: bool,
}

impl<'a> Builder<'a> {
    pub(super) fn of_edits(decoder: &'a Decoder<'a>, operation: Operation, split: bool) -> Self {
        Self {
            editing: Some(Editing { operation, split, pieces: Vec::new() }),
            ..Self::new(decoder)
        }
    }

    /// A leaf that is deleted, or only passed, need not have a valid value.
    pub(super) fn ignores_value(&self, id: NodeId) -> bool {
        let is_idle =
            |editing: &Editing| editing.operation.deletes() || editing.operation == Operation::None;
        self.editing.as_ref().is_some_and(is_idle) && !self.model[id].is_key
    }

    pub(super) fn open(&mut self, directive: Directive) -> Option<Opened> {
        let editing = self.editing.as_mut()?;
        let outer = editing.operation;
        editing.operation = directive.operation.filter(|_| !outer.deletes()).unwrap_or(outer);
        Some(Opened {
            directive,
            outer,
            pieces: editing.pieces.len(),
            had_failed: self.failure.is_some(),
        })
    }

    /// Deals with the instance that has just been read.
    pub(super) fn shut(&mut self, id: NodeId, opened: Option<Opened>) {
        let (Some(editing), Some(Opened { directive, outer, pieces, had_failed })) =
            (&mut self.editing, opened)
        else {
            return;
        };
        let (model, operation) = (self.model, std::mem::replace(&mut editing.operation, outer));
        let about = &model[id];
        let mut above = std::iter::successors(Some(about.parent), |&id| {
            (id != NodeId::ROOT).then(|| model[id].parent)
        });
        let is_unit = editing.split
            && matches!(outer, Operation::Merge | Operation::None)
            && (about.kind == Kind::List || self.depth == 0)
            && !above.any(|id| model[id].marks.atomic);
        if let Some(failure) = self.failure.take_if(|_| is_unit && !had_failed) {
            editing.pieces.truncate(pieces);
            return editing.pieces.push(Piece {
                steps: failure.steps,
                position: None,
                action: Err(failure.error),
            });
        }
        let Some(node) = self.nodes.last().filter(|_| self.failure.is_none() && !outer.deletes())
        else {
            return;
        };
        let step = Step { id, key: node.key(model).filter(|_| about.list.is_some()) };
        editing.pieces[pieces..].iter_mut().for_each(|piece| piece.steps.push(step.clone()));

        if directive.to_default
            && !(model.is_default(node)
                && matches!(operation, Operation::Merge | Operation::Replace | Operation::Create))
        {
            return self.fail(
                Some(step),
                Error::invalid(
                    "it is tagged as a default, so it must be written with its default value",
                ),
            );
        }
        if about.is_key && operation.deletes() {
            return self
                .fail(Some(step), Error::invalid("a key cannot be deleted; delete its entry"));
        }
        // In the ephemeral pane, an entry with only its keys would become the writer's.
        let is_claiming = self.decoder.writer.is_some();
        let is_only_a_way = node.is_bare(model)
            && about.kind != Kind::PresenceContainer
            && editing.pieces[pieces..]
                .iter()
                .any(|piece| is_claiming || !matches!(piece.action, Ok(Action::Remove)));
        let is_dropped = match operation {
            Operation::None => !matches!(about.kind, Kind::List | Kind::PresenceContainer),
            Operation::Merge => is_only_a_way && directive.position.is_none(),
            _ => false,
        };
        // Once one entry is an edit of its own, those after it must be too, to keep their order.
        let is_apart = operation != outer
            || operation == Operation::None
            || is_unit
            || directive.position.is_some()
            || directive.to_default
            || about.is_user_ordered() && !editing.pieces.is_empty();
        let Some(node) = self
            .nodes
            .pop_if(|_| !about.is_key && (is_dropped || is_apart))
            .filter(|_| !is_dropped)
        else {
            return;
        };
        if directive.to_default && operation == Operation::Create {
            let action = Ok(Action::Create(node.clone()));
            editing
                .pieces
                .insert(pieces, Piece { steps: vec![step.clone()], position: None, action });
        }
        let pieces = if directive.to_default { editing.pieces.len() } else { pieces };
        let action = match operation {
            _ if directive.to_default => Action::Remove,
            // Its parent has just been written without it.
            Operation::Delete if matches!(outer, Operation::Replace | Operation::Create) => {
                Action::Remove
            }
            _ => operation.with(node),
        };
        editing.pieces.insert(
            pieces,
            Piece { steps: vec![step], position: directive.position, action: Ok(action) },
        );
    }

    pub(super) fn finish_edits(mut self, text: &str) -> Result<Script, Error> {
        let (model, parent, editing) = (self.model, self.decoder.parent, self.editing.take());
        let rest = self.finish(text)?;
        let Some(Editing { operation, pieces, .. }) = editing else { return Ok(Vec::new()) };
        let is_needed = operation == Operation::Replace || !rest.children().is_empty();
        let first = is_needed.then(|| Ok(Edit::new(parent.clone(), operation.with(rest))));
        // Writing one case removes the others, after which their deletion would find nothing.
        let (early, late): (Vec<_>, Vec<_>) = pieces.into_iter().partition(|piece| {
            matches!(piece.action, Ok(Action::Delete))
                && piece.steps.iter().any(|step| model[model[step.id].parent].kind == Kind::Case)
        });
        let edit = |Piece { steps, position, action }| {
            let path: Path = parent.iter().cloned().chain(steps.into_iter().rev()).collect();
            match action {
                Ok(action) => Ok(Edit { path, action, position }),
                Err(error) => Err(error.at(path.display(model))),
            }
        };
        Ok(early.into_iter().map(edit).chain(first).chain(late.into_iter().map(edit)).collect())
    }
}
