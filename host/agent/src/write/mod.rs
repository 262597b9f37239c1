//! The one path that every write takes:
//! access, arbitration, overlay, validation, handlers, the store, publication and notices.

pub(crate) mod arbitrate;
mod evict;
mod notices;
mod plan;
pub(crate) mod transaction;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use overpane_data::{Edit, Error, Model, Path, Tag};
use parking_lot::MutexGuard;

pub(crate) use notices::Waiters;
pub(crate) use plan::{find_ephemeral_only, is_unconfigured};

use crate::{Agent, Client, Failure, Outcome, Pane, RESTARTING, Request, Snapshot};
use plan::{Plan, Planner};
use transaction::Participants;

/// How many errors one refusal lists.
const MAX_ERRORS: usize = 20;

/// How many times a write is tried again, without the edits that failed or the data in its way.
const MAX_ATTEMPTS: usize = 64;

/// How long a write waits for a handler that is restarting.
const PATIENCE: Duration = Duration::from_secs(3);

/// Why a request changed nothing. There is at least one error.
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
}

pub(crate) fn schema_changed() -> Error {
    Error::new(Tag::OperationFailed, "the schema changed during the request; send it again")
}

impl Agent {
    /// Makes all of the edits or none. They were read under `model`. `check` sees the data just
    /// before, with no other write in between, and may refuse.
    pub fn write<T>(
        &self,
        model: &Arc<Model>,
        client: Client,
        pane: Pane,
        edits: Vec<Edit>,
        check: impl Fn(&Snapshot) -> Result<T, Error>,
    ) -> Result<T, Refusal> {
        may_write(client, pane)?;
        let requests: Vec<_> =
            edits.into_iter().map(|edit| Request { edit, unless_held: false }).collect();
        self.patiently(&mut self.writer.lock(), |waiters| {
            let snapshot = self.snapshot();
            if !Arc::ptr_eq(model, snapshot.model()) {
                return Err(schema_changed().into());
            }
            let seen = check(&snapshot)?;
            self.commit(waiters, client, pane, &requests, false)?;
            Ok(seen)
        })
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

    /// With `independent` set, an edit that fails is left out and reported by its position.
    pub(crate) fn commit(
        &self,
        waiters: &mut Waiters,
        client: Client,
        pane: Pane,
        requests: &[Request],
        independent: bool,
    ) -> Result<Vec<(usize, Error)>, Refusal> {
        may_write(client, pane)?;
        let before = self.snapshot();
        let mut planner = Planner::new(&before, client);
        let mut failed = BTreeMap::new();
        let mut last = Vec::new();
        for _ in 0..MAX_ATTEMPTS {
            let live = || requests.iter().enumerate().filter(|(at, _)| !failed.contains_key(at));
            let planned = planner.plan(pane, live().map(|(_, request)| request));
            waiters.enrol(client, planner.take_refused());
            last = match planned
                .and_then(|plan| self.carry_out(&before, pane, plan, &mut planner, waiters))
            {
                Ok(()) => return Ok(failed.into_iter().collect()),
                Err(failures) => failures,
            };
            if planner.take_eviction_news() {
                continue;
            }
            match independent.then(|| blame(live(), &last)).flatten() {
                Some(blamed) => failed.extend(blamed),
                None => break,
            }
        }
        Err(last.into())
    }

    fn carry_out(
        &self,
        before: &Snapshot,
        pane: Pane,
        plan: Plan,
        planner: &mut Planner,
        waiters: &mut Waiters,
    ) -> Result<(), Vec<Failure>> {
        let Plan { after, notices } = plan;
        let changes = transaction::Changes::between(before, &after, &|_| true);
        let mut participants = Participants::new(&after.layout.handlers);
        let result = participants.validate_local(&changes).and_then(|()| {
            // Local configuration is acceptable alone, so what is refused now is ephemeral.
            participants.validate(&changes).inspect_err(|refused| {
                if pane == Pane::Local {
                    planner.evict_for(refused, &after.ephemeral);
                }
            })?;
            participants.apply(&changes).map_err(|failure| vec![failure])?;
            if pane == Pane::Local {
                let saved =
                    self.store.save(before.model(), &before.running.tree, &after.running.tree);
                saved.map_err(|error| vec![Error::from(error).into()])?;
            }
            Ok(())
        });
        if result.is_ok() {
            self.publish(after.clone());
        }
        participants.finish(if result.is_ok() { Outcome::Committed } else { Outcome::Aborted });
        result.map(|()| notices.deliver(self, &after, waiters))
    }
}

fn may_write(client: Client, pane: Pane) -> Result<(), Error> {
    match pane {
        Pane::Local => {
            client.must_be_admin("write local configuration; write to the ephemeral datastore")
        }
        Pane::Ephemeral => Ok(()),
    }
}

/// The edits that caused the failures: those that hold the node at fault, or else those under its
/// parent. None if some failure is nobody's.
fn blame<'r>(
    live: impl Iterator<Item = (usize, &'r Request)>,
    failures: &[Failure],
) -> Option<BTreeMap<usize, Error>> {
    let mut by_path: Vec<(&Path, usize)> =
        live.map(|(at, request)| (&request.edit.path, at)).collect();
    by_path.sort();
    let from = |path: &[_]| &by_path[by_path.partition_point(|(edited, _)| edited[..] < *path)..];
    let mut blamed = BTreeMap::new();
    for Failure { path, error } in failures {
        let above = (1..=path.len()).flat_map(|length| {
            from(&path[..length]).iter().take_while(move |(edited, _)| edited[..] == path[..length])
        });
        let mut culprits: Vec<_> = above.collect();
        for scope in [path.clone(), path.parent()] {
            if culprits.is_empty() && !scope.is_empty() {
                culprits
                    .extend(from(&scope).iter().take_while(|(edited, _)| scope.contains(edited)));
            }
        }
        if culprits.is_empty() {
            return None;
        }
        for (_, at) in culprits {
            blamed.entry(*at).or_insert_with(|| error.clone());
        }
    }
    Some(blamed)
}
