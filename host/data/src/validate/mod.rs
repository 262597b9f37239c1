//! Validation that costs what changed.
//!
//! Data is checked in *records*: each list or leaf-list entry is one, less the entries nested in
//! it, and so is each top-level node. An [`Index`] remembers what each record's constraints read.
//! After a change, only the records that changed, and those that read something that changed, are
//! checked again. Leaves that are sought by value (`unique`, and leafrefs to what is not a key)
//! are *posted* in the index, so that neither needs a scan.

mod changes;
mod check;
mod index;
mod state;

use std::cell::RefCell;

use overpane_schema::{Kind, Level};

pub use index::Index;

use crate::xpath::View;
use crate::{Error, Model, Node, Path};
use check::Checker;

/// A constraint that does not hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Violation {
    /// The node at fault, which may be one that is missing.
    pub path: Path,
    /// What to tell the client.
    pub error: Error,
    /// Whether the node exists although its `when` is false.
    pub unwanted: bool,
    /// Whether it is of a `must`, a leafref or an instance identifier.
    pub is_referential: bool,
    record: Path,
}

impl Violation {
    /// The top-level node or choice that it is in.
    pub fn top(&self) -> overpane_schema::NodeId {
        self.record.first().map_or(overpane_schema::NodeId::ROOT, |step| step.id)
    }

    /// Whether a write at this level is refused for it.
    pub fn counts_at(&self, level: Level) -> bool {
        level == Level::FullCheck || level == Level::NoReferential && !self.is_referential
    }

    /// The stored nodes that were read in finding it, among which is whatever caused it.
    pub fn witnesses(&self, model: &Model, tree: &Node, index: &Index) -> Vec<Path> {
        let mut view = View::of_configuration(model, tree);
        view.witnesses = Some(RefCell::default());
        let posts = check::posts(&view, &self.record);
        let mut checker = Checker::new(&view, index, self.record.clone());
        checker.only_for = Some(self);
        checker.record(&posts);
        checker.witnesses
    }
}

impl Model {
    /// Checks a whole configuration from scratch.
    pub fn validate(&self, tree: &Node) -> Vec<Violation> {
        Index::new(self, tree).violations().cloned().collect()
    }

    /// Checks an operation's input or output, or a notification. It is defined in the node at
    /// `parent`, and its constraints see `tree`, whose index is `index`. Those that `level`
    /// leaves out are passed over.
    pub fn validate_message(
        &self,
        tree: &Node,
        index: &Index,
        parent: &Path,
        message: &Node,
        level: Level,
    ) -> Result<(), Error> {
        debug_assert!(matches!(
            self[message.id()].kind,
            Kind::Input | Kind::Output | Kind::Notification
        ));
        let mut view = View::of_configuration(self, tree);
        let parent = view.root().follow(self, parent).unwrap_or_else(|| view.root().clone());
        let cursor = parent.enter(self, message.id(), Some(message));
        view.message = Some(cursor.clone());
        let mut checker = Checker::new(&view, index, message.id().into());
        checker.message(&cursor);
        checker
            .found
            .into_iter()
            .find(|violation| violation.counts_at(level))
            .map_or(Ok(()), |violation| Err(violation.error))
    }
}
