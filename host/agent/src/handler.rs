//! What the agent asks of those who serve a module.

use std::sync::Arc;

use overpane_data::validate::Index;
use overpane_data::{Edit, Error, Model, Node, Path};
use overpane_schema::NodeId;

use crate::{Caller, Layout, Pane, Run, Snapshot};

/// The app-tag of a handler that cannot serve now, and is about to be replaced.
pub const RESTARTING: &str = "plugin-restarting";

/// The configuration on either side of a transaction.
#[derive(Clone)]
pub struct Views {
    /// The schema, and which handler has what.
    pub layout: Arc<Layout>,
    /// The tree before.
    pub before: Node,
    /// The tree after.
    pub after: Node,
    pub(crate) index: Index,
}

impl Views {
    /// The effective configuration, where nothing is changing.
    pub fn steady(snapshot: &Snapshot) -> Self {
        Self::between(snapshot, snapshot)
    }

    pub(crate) fn between(before: &Snapshot, after: &Snapshot) -> Self {
        let (layout, index) = (after.layout.clone(), after.effective.index.clone());
        Self {
            layout,
            before: before.effective.tree.clone(),
            after: after.effective.tree.clone(),
            index,
        }
    }

    /// The two sides swapped, for undoing the transaction.
    pub fn reversed(self) -> Self {
        Self { before: self.after, after: self.before, ..self }
    }

    /// Checks a notification that is defined in the node at `parent`, against the tree after.
    pub fn validate_message(&self, parent: &Path, message: &Node) -> Result<(), Error> {
        self.model().validate_message(&self.after, &self.index, parent, message, Default::default())
    }

    /// The schema.
    pub fn model(&self) -> &Arc<Model> {
        &self.layout.model
    }
}

/// An error, with the node that caused it in a form that can be acted on.
#[derive(Debug, Clone)]
pub struct Failure {
    /// The node. The root stands for the transaction as a whole.
    pub path: Path,
    /// What to tell the client.
    pub error: Error,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { path: Path::ROOT, error }
    }
}

/// How a transaction ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It is in force.
    Committed,
    /// Nothing of it remains.
    Aborted,
}

/// An RPC or an action that is being called.
pub struct Call<'a> {
    /// The caller.
    pub caller: &'a Caller,
    /// The node that an action is called on, or the root.
    pub target: &'a Path,
    /// The operation.
    pub operation: NodeId,
    /// Its input, which is valid.
    pub input: &'a Node,
}

/// An edit that a handler asks for in a caller's name.
#[derive(Debug, Clone)]
pub struct Request {
    /// The edit.
    pub edit: Edit,
    /// Whether it is to fail if the caller has written its target already.
    pub unless_held: bool,
}

impl From<Edit> for Request {
    fn from(edit: Edit) -> Self {
        Self { edit, unless_held: false }
    }
}

/// What a handler does next about a call.
pub enum Progress {
    /// It is done, and this is the output.
    Done(Option<Node>),
    /// It wants these edits made, and to be [resumed](Handler::resume).
    Edit {
        /// Where.
        pane: Pane,
        /// The edits.
        requests: Vec<Request>,
        /// Whether each edit stands or falls alone.
        independent: bool,
    },
}

/// Validates and applies the configuration of some modules, and serves their state and operations.
///
/// A handler begins on standby: it is given the configuration, and must touch nothing outside
/// itself until it is [activated](Self::activate).
pub trait Handler: Send + Sync {
    /// What errors call it.
    fn name(&self) -> &str;

    /// The modules that it serves.
    fn modules(&self) -> &[String];

    /// Starts a transaction. Nothing else reaches the handler until that is finished.
    fn begin(&self) -> Result<Box<dyn Transaction + '_>, Error>;

    /// Merges its state at and under `path` into `tree`.
    fn state(&self, views: &Views, path: &Path, tree: &mut Node) -> Result<(), Error>;

    /// Starts an operation.
    fn invoke(&self, views: &Views, call: &Call) -> Result<Progress, Error>;

    /// Goes on with the operation, given the edits that failed, by position.
    fn resume(
        &self,
        views: &Views,
        call: &Call,
        failed: &[(usize, Error)],
    ) -> Result<Progress, Error>;

    /// Rewrites a JSON document of its modules' data from the given older revisions. None means
    /// that it needs no change.
    fn migrate(
        &self,
        from: &[(String, Option<String>)],
        json: &str,
    ) -> Result<Option<String>, Error>;

    /// Takes over from its predecessor, if it had one.
    fn activate(&self, views: &Views);

    /// Stops for good. With no successor, it takes back what it installed.
    fn retire(&self, has_successor: bool);
}

/// One handler's part in a transaction.
pub trait Transaction {
    /// Judges changes, with no side effect. With `may_apply`, it may also apply them as it goes, if
    /// nothing of that can be seen before [`prepare`](Self::prepare).
    fn validate(
        &mut self,
        views: &Views,
        changes: &Run,
        may_apply: bool,
    ) -> Result<(), Vec<Failure>>;

    /// Applies changes that were validated, or those of them that it has yet to.
    fn apply(&mut self, views: &Views, changes: &Run) -> Result<(), Failure>;

    /// Carries out the effects that applying asked for. It can still be aborted afterwards.
    fn prepare(&mut self) -> Result<(), Failure>;

    /// Ends it. An abort undoes everything that was applied.
    fn finish(self: Box<Self>, outcome: Outcome);
}

/// A part of the agent itself that has state or operations.
pub trait Service: Send + Sync {
    /// The schema paths of the state and the operations that it serves.
    fn serves(&self) -> &[&'static str];

    /// Its state at and under `path`, as a JSON document from the root. It may give more.
    fn state(&self, snapshot: &Snapshot, path: &Path) -> serde_json::Value;

    /// Refuses local configuration that it could not use.
    fn check(&self, _: &Model, _before: &Node, _after: &Node) -> Result<(), Error> {
        Ok(())
    }

    /// What is wrong with it.
    fn troubles(&self) -> Vec<String> {
        Vec::new()
    }

    /// Runs an operation, and returns the members of its output.
    fn invoke(&self, snapshot: &Snapshot, call: &Call) -> Result<serde_json::Value, Error> {
        let name = snapshot.model()[call.operation].name;
        Err(Error::new(overpane_data::Tag::OperationNotSupported, format!("nothing serves {name}")))
    }
}
