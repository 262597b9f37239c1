//! The one path that every write takes:
//! access, arbitration, overlay, validation, handlers, the store, publication and notices.

mod arbitrate;
mod evict;
mod hiding;
mod holds;
mod job;
mod notices;
mod plan;
pub(crate) mod transaction;
pub(crate) mod units;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use overpane_data::codec::Script;
use overpane_data::{Edit, Error, Model, Node, Tag};
use parking_lot::MutexGuard;

pub(crate) use holds::Withdrawal;
pub(crate) use job::{Job, Task};
pub(crate) use notices::Waiters;
pub(crate) use plan::{Plan, find_ephemeral_only, is_excused};

use crate::{Agent, Caller, Datastore, Failure, Pane, RESTARTING, Request, Snapshot};

/// How many errors a refusal of a whole write lists.
const MAX_ERRORS: usize = 20;

/// How long a write waits for a handler that is restarting.
const PATIENCE: Duration = Duration::from_secs(3);

/// What becomes of a write's other edits when one fails.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum OnError {
    /// None is made.
    #[default]
    Abort,
    /// Those before it are made.
    Stop,
    /// All are made.
    Continue,
}

impl OnError {
    /// The `error-option` of this name.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "rollback-on-error" | "all-or-nothing" => Self::Abort,
            "stop-on-error" => Self::Stop,
            "continue-on-error" => Self::Continue,
            _ => return None,
        })
    }
}

/// A client's edits, and how to make them.
pub struct Write<'w> {
    /// Where.
    pub datastore: Datastore,
    /// The edits.
    pub edits: Script,
    /// What a failure does to the rest.
    pub on_error: OnError,
    /// Whether to stop short of changing anything.
    pub test_only: bool,
    /// Called with the write's number once `effective` has changed, so that the reply need not wait
    /// for handlers. A notification then gives the outcome.
    pub accepted: Option<&'w dyn Fn(u64)>,
}

impl Write<'_> {
    /// One edit.
    pub fn of(datastore: Datastore, edit: Edit) -> Self {
        Self::all(datastore, vec![Ok(edit)])
    }

    /// All of these edits, or none.
    pub fn all(datastore: Datastore, edits: Script) -> Self {
        Self { datastore, edits, on_error: OnError::Abort, test_only: false, accepted: None }
    }
}

/// Why a request changed nothing, or which edits were left out of one that went on after an error.
/// There is at least one error.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal(pub Vec<Error>);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(vec![error])
    }
}

impl From<Vec<Failure>> for Refusal {
    fn from(failures: Vec<Failure>) -> Self {
        Self(failures.into_iter().take(MAX_ERRORS).map(|failure| failure.error).collect())
    }
}

impl Refusal {
    /// Whether the schema was replaced after the request was read, so that it can be read again.
    pub fn is_stale(&self) -> bool {
        self.0 == [schema_changed()]
    }

    pub(crate) fn map(self, change: impl FnMut(Error) -> Error) -> Self {
        Self(self.0.into_iter().map(change).collect())
    }
}

pub(crate) fn schema_changed() -> Error {
    Error::new(Tag::OperationFailed, "the schema changed during the request; send it again")
}

impl Agent {
    /// Makes edits that were read under `model`. `check` sees the data just before, with no other
    /// write in between, and may refuse.
    pub fn write<T>(
        &self,
        model: &Arc<Model>,
        caller: &Caller,
        Write { datastore, edits, on_error, test_only, accepted }: Write,
        check: impl Fn(&Snapshot) -> Result<T, Error>,
    ) -> Result<T, Refusal> {
        let pane = datastore
            .pane()
            .ok_or_else(|| Error::invalid(format!("{} cannot be written", datastore.name())))?;
        if accepted.is_some() && on_error != OnError::Abort {
            return Err(Error::invalid(
                "a write that is applied after the reply is all or nothing",
            )
            .into());
        }
        let (mut requests, mut unread) = (Vec::with_capacity(edits.len()), Vec::new());
        for edit in edits {
            match (edit, on_error) {
                (Ok(edit), _) => requests.push(Request::from(edit)),
                (Err(error), OnError::Abort) => return Err(error.into()),
                (Err(error), _) => unread.push(error),
            }
            if on_error == OnError::Stop && !unread.is_empty() {
                break;
            }
        }
        caller.note(model, |trail| {
            trail.ask(datastore, requests.iter().map(|request| &request.edit))
        });
        caller.note(model, |trail| {
            self.metrics.spent("receive", self.now().duration_since(trail.started).unsigned_abs())
        });
        let mut writing = self.metrics.timed("wait", || self.writer.lock());
        let (seen, failed) = self.patiently(&mut writing, |waiters| {
            let snapshot = self.current(model)?;
            let job = Job {
                on_error,
                test_only,
                accepted,
                ..Job::direct(&snapshot, caller, datastore, pane, &requests)?
            };
            let seen = check(&snapshot)?;
            let failed = match datastore {
                Datastore::Candidate | Datastore::Startup => {
                    self.edit_apart(waiters, datastore, &job)?
                }
                _ => self.carry_out(waiters, &job)?,
            };
            Ok((seen, failed))
        })?;
        drop(writing);
        if on_error == OnError::Stop && !failed.is_empty() {
            unread.clear();
        }
        unread.extend(failed.into_iter().map(|(_, error)| error));
        if unread.is_empty() { Ok(seen) } else { Err(Refusal(unread)) }
    }

    /// Makes the agent's own change to `running`.
    pub fn configure(&self, model: &Arc<Model>, edit: Edit) -> Result<(), Error> {
        self.write(model, &Caller::agent(), Write::of(Datastore::Running, edit), |_| Ok(()))
            .map_err(|mut refusal| refusal.0.swap_remove(0))
    }

    /// Checks that a tree, which was read under `model`, could be local configuration.
    pub fn validate(
        &self,
        model: &Arc<Model>,
        caller: &Caller,
        tree: &Node,
    ) -> Result<(), Refusal> {
        self.patiently(&mut self.writer.lock(), |waiters| {
            self.current(model)?;
            self.rehearse(waiters, caller, tree)
        })
    }

    /// Replaces what a plugin has learned by a tree that was read under `model`.
    pub fn learn(&self, plugin: &str, model: &Model, tree: &Node) -> Result<(), Refusal> {
        self.patiently(&mut self.writer.lock(), |waiters| {
            let (snapshot, caller) = (self.snapshot(), Caller::agent());
            let tree = crate::reconfigure::carry_over(model, snapshot.model(), tree)?;
            if snapshot
                .lessons
                .get(plugin)
                .map_or(tree.children().is_empty(), |known| known.has_same_data(&tree))
            {
                return Ok(());
            }
            let job = Job {
                task: Task::Learn(plugin.to_owned(), tree),
                ..Job::new(&caller, Pane::Ephemeral, &[])
            };
            self.carry_out(waiters, &job).map(drop)
        })
    }

    /// The snapshot, unless the schema is no longer `model`.
    pub(crate) fn current(&self, model: &Arc<Model>) -> Result<Arc<Snapshot>, Error> {
        Some(self.snapshot())
            .filter(|snapshot| Arc::ptr_eq(model, snapshot.model()))
            .ok_or_else(schema_changed)
    }

    /// Edits a datastore that no handler follows.
    fn edit_apart(
        &self,
        waiters: &mut Waiters,
        datastore: Datastore,
        job: &Job,
    ) -> Result<Vec<(usize, Error)>, Refusal> {
        let snapshot = self.snapshot();
        let mut edited = None;
        let failed = self.persevere(&snapshot, job, |live| {
            edited =
                Some(plan::edit(&snapshot, job, snapshot.configuration(datastore), None, live)?);
            Ok(true)
        })?;
        let Some(tree) = edited else { return Ok(failed) };
        if job.test_only || datastore == Datastore::Startup {
            self.rehearse(waiters, job.caller, &tree)?;
        }
        if !job.test_only {
            self.keep(job.caller, datastore, tree)?;
        }
        Ok(failed)
    }

    /// Tries again if a handler was restarting and is soon back. Others write in the meantime.
    pub(crate) fn patiently<T>(
        &self,
        writing: &mut MutexGuard<Waiters>,
        mut attempt: impl FnMut(&mut Waiters) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        match attempt(writing) {
            Err(Refusal(errors)) if errors[0].app_tag.as_deref() == Some(RESTARTING) => {
                self.handlers_changed.wait_for(writing, PATIENCE);
                attempt(writing)
            }
            result => result,
        }
    }

    /// Makes errors fit for the client to see, and counts a denial.
    fn for_client(&self, snapshot: &Snapshot, job: &Job, errors: &mut [&mut Error]) {
        if errors.iter().any(|error| error.tag == Tag::AccessDenied) {
            self.denials.writes.fetch_add(1, Relaxed);
        }
        for error in errors {
            **error = snapshot.discreet(job.caller.client, job.pane.datastore(), error.clone());
        }
    }
}
