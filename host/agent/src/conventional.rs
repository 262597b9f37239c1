//! What NETCONF adds around `running`: locks, `candidate`, confirmed commits and `startup`
//! (RFC 6241, 7.5, 8.3, 8.4 and 8.7).
//!
//! A commit that awaits confirmation is not stored, so a restart undoes it with no further step.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use overpane_data::{Action, Edit, Error, Node, Path, Tag};

use crate::write::{Job, Waiters};
use crate::{Agent, Caller, Datastore, Pane, Refusal, Request, Snapshot, Startup};

/// Names a NETCONF session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionId(pub u32);

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A session's lock on a datastore.
#[derive(Debug, Clone, Copy)]
pub struct Lock {
    /// The datastore.
    pub datastore: Datastore,
    /// The holder.
    pub session: SessionId,
    /// When it was taken.
    pub since: Timestamp,
}

/// The terms of a commit that has to be confirmed.
#[derive(Debug, Clone)]
pub struct Confirm {
    /// How long it waits.
    pub timeout: Duration,
    /// With a token it outlives its session, and any session that has the token can confirm it.
    pub persist: Option<String>,
}

/// A commit that awaits confirmation.
#[derive(Clone)]
pub struct Probation {
    /// When it is undone.
    pub deadline: Timestamp,
    session: Option<SessionId>,
    persist: Option<String>,
    pub(crate) fallback: Node,
}

#[derive(Clone, Default)]
pub(crate) struct Conventional {
    pub(crate) startup: Startup,
    /// None while it follows `running`.
    pub(crate) candidate: Option<Node>,
    /// What the store holds, if that is not `running`.
    pub(crate) stored: Option<Node>,
    pub(crate) probation: Option<Probation>,
    pub(crate) locks: Vec<Lock>,
}

impl Conventional {
    fn holder(&self, datastore: Datastore) -> Option<SessionId> {
        self.locks.iter().find(|lock| lock.datastore == datastore).map(|lock| lock.session)
    }

    fn check_lock(&self, caller: &Caller, datastore: Datastore) -> Result<(), Error> {
        match self.holder(datastore).filter(|&holder| Some(holder) != caller.session) {
            Some(holder) => Err(Error::new(
                Tag::InUse,
                format!("{} is locked by session {holder}", datastore.name()),
            )
            .with_info("session-id", holder)),
            None => Ok(()),
        }
    }

    /// A write during another's confirmed commit is refused, or it could be acknowledged and lost.
    pub(crate) fn check_write(&self, caller: &Caller, datastore: Datastore) -> Result<(), Error> {
        let is_own = |probation: &Probation| {
            datastore == Datastore::Running
                && caller.session.is_some()
                && probation.session == caller.session
        };
        if datastore != Datastore::Candidate
            && self.probation.as_ref().is_some_and(|probation| !is_own(probation))
        {
            return Err(Error::new(
                Tag::InUse,
                "a commit awaits confirmation; confirm or cancel it first",
            ));
        }
        if datastore == Datastore::Running && caller.session.is_none() {
            self.check_lock(caller, Datastore::Startup)?;
        }
        self.check_lock(caller, datastore)
    }

    /// Whether a change to `running` is stored. RESTCONF always updates `startup` (RFC 8040, 1.4).
    pub(crate) fn stores(&self, caller: &Caller) -> bool {
        self.probation.is_none() && (self.startup == Startup::Running || caller.session.is_none())
    }

    /// Refuses to go on with a confirmed commit that is not the caller's.
    fn check_token(&self, caller: &Caller, token: Option<&str>) -> Result<(), Error> {
        let Some(Probation { session, persist, .. }) = &self.probation else {
            return token.map_or(Ok(()), |_| Err(Error::invalid("no commit awaits confirmation")));
        };
        match (persist.as_deref(), token) {
            (None, None) if *session == caller.session => Ok(()),
            (None, None) => {
                Err(Error::new(Tag::InUse, "another session's commit awaits confirmation"))
            }
            (Some(_), None) => {
                Err(Error::new(Tag::InUse, "a commit awaits confirmation; give its persist-id"))
            }
            (wanted, given) if wanted == given => Ok(()),
            _ => Err(Error::invalid(
                "the persist-id is not that of the commit that awaits confirmation",
            )),
        }
    }

    fn unlock(&mut self, session: SessionId, only: Option<Datastore>) {
        let is_released =
            |lock: &Lock| lock.session == session && only.is_none_or(|only| only == lock.datastore);
        if self.locks.iter().any(|lock| is_released(lock) && lock.datastore == Datastore::Candidate)
        {
            self.candidate = None;
        }
        self.locks.retain(|lock| !is_released(lock));
    }

    /// The trees that it keeps besides `candidate`.
    pub(crate) fn saved_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        self.stored
            .iter_mut()
            .chain(self.probation.iter_mut().map(|probation| &mut probation.fallback))
    }
}

impl Snapshot {
    /// The locks that are held.
    pub fn locks(&self) -> &[Lock] {
        &self.conventional.locks
    }

    /// The commit that awaits confirmation.
    pub fn probation(&self) -> Option<&Probation> {
        self.conventional.probation.as_ref()
    }
}

fn replacing(tree: &Node) -> [Request; 1] {
    [Edit::new(Path::ROOT, Action::Replace(tree.clone())).into()]
}

fn lockable(datastore: Datastore) -> Result<(), Error> {
    match datastore.pane() {
        Some(Pane::Local) => Ok(()),
        Some(Pane::Ephemeral) => Err(Error::new(
            Tag::OperationNotSupported,
            "the ephemeral datastore is never locked; priorities settle who writes",
        )),
        None => Err(Error::invalid(format!(
            "{} cannot be written, so it cannot be locked",
            datastore.name()
        ))),
    }
}

impl Agent {
    /// The caller holds the writer's lock.
    fn amend(
        &self,
        change: impl FnOnce(&mut Conventional) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut next = Snapshot::clone(&self.snapshot());
        change(Arc::make_mut(&mut next.conventional))?;
        self.publish(next);
        Ok(())
    }

    /// Locks a datastore.
    pub fn lock(&self, session: SessionId, datastore: Datastore) -> Result<(), Error> {
        lockable(datastore)?;
        let (_writing, snapshot) = (self.writer.lock(), self.snapshot());
        self.amend(|state| {
            let denied = |why: String, holder: Option<SessionId>| {
                Err(Error::new(Tag::LockDenied, why)
                    .with_info("session-id", holder.map_or(0, |id| id.0)))
            };
            match (state.holder(datastore), datastore, &state.probation) {
                (Some(holder), ..) => {
                    return denied(format!("session {holder} has the lock"), Some(holder));
                }
                (_, Datastore::Candidate, _)
                    if !snapshot.configuration(datastore).has_same_data(&snapshot.running.tree) =>
                {
                    return denied(
                        "candidate has changes; commit or discard them first".to_owned(),
                        None,
                    );
                }
                (_, Datastore::Running, Some(probation))
                    if probation.session.is_some_and(|other| other != session) =>
                {
                    return denied(
                        "another session's commit awaits confirmation".to_owned(),
                        probation.session,
                    );
                }
                _ => {}
            }
            state.locks.push(Lock { datastore, session, since: self.now() });
            Ok(())
        })
    }

    /// Unlocks a datastore. Changes to `candidate` are discarded.
    pub fn unlock(&self, session: SessionId, datastore: Datastore) -> Result<(), Error> {
        lockable(datastore)?;
        let _writing = self.writer.lock();
        self.amend(|state| {
            match state.holder(datastore) {
                Some(holder) if holder == session => state.unlock(session, Some(datastore)),
                Some(holder) => {
                    return Err(Error::new(
                        Tag::LockDenied,
                        format!("session {holder} has the lock"),
                    )
                    .with_info("session-id", holder));
                }
                None => {
                    return Err(Error::new(
                        Tag::OperationFailed,
                        format!("{} is not locked", datastore.name()),
                    ));
                }
            }
            Ok(())
        })
    }

    /// Makes `candidate` follow `running` again.
    pub fn discard_changes(&self, caller: &Caller) -> Result<(), Error> {
        let _writing = self.writer.lock();
        self.amend(|state| {
            state.check_lock(caller, Datastore::Candidate).map(|()| state.candidate = None)
        })
    }

    /// Makes `running` what `candidate` is. `token` is a `persist-id`.
    pub fn commit(
        &self,
        caller: &Caller,
        confirm: Option<&Confirm>,
        token: Option<&str>,
    ) -> Result<(), Refusal> {
        self.patiently(&mut self.writer.lock(), |waiters| {
            let snapshot = self.snapshot();
            let mut state = Conventional::clone(&snapshot.conventional);
            state.check_lock(caller, Datastore::Running)?;
            state.check_lock(caller, Datastore::Candidate)?;
            state.check_token(caller, token)?;
            let earlier = state.probation.take();
            let event = match (&earlier, confirm) {
                (None, None) => None,
                (None, Some(_)) => Some("start"),
                (Some(_), Some(_)) => Some("extend"),
                (Some(_), None) => Some("complete"),
            };
            state.probation = confirm.map(|confirm| Probation {
                deadline: self.now().checked_add(confirm.timeout).unwrap_or(Timestamp::MAX),
                session: caller.session,
                persist: confirm.persist.clone().or(token.map(str::to_owned)),
                fallback: earlier
                    .map_or_else(|| snapshot.running.tree.clone(), |earlier| earlier.fallback),
            });
            state.candidate = None;
            let requests = replacing(snapshot.configuration(Datastore::Candidate));
            let job = Job {
                stores: state.stores(caller),
                conventional: Some(state.into()),
                ..Job::new(caller, Pane::Local, &requests)
            };
            self.carry_out(waiters, &job)?;
            event.inspect(|event| {
                self.announce_commit(
                    Some(caller),
                    event,
                    confirm.map(|confirm| confirm.timeout.as_secs()),
                )
            });
            Ok(())
        })
    }

    /// Undoes the commit that awaits confirmation.
    pub fn cancel_commit(&self, caller: &Caller, token: Option<&str>) -> Result<(), Refusal> {
        self.patiently(&mut self.writer.lock(), |waiters| {
            let state = self.snapshot().conventional.clone();
            // Its own session needs no token (RFC 6241, 8.4.4.1).
            if token.is_some()
                || state
                    .probation
                    .as_ref()
                    .is_none_or(|probation| probation.session != caller.session)
            {
                state.check_token(caller, token)?;
            }
            state.check_lock(caller, Datastore::Running)?;
            self.fall_back(waiters, Some(caller))
        })
    }

    /// Undoes the commit that awaits confirmation if its time is up, and says whether it did.
    pub fn expire_commit(&self) -> Result<bool, Refusal> {
        self.expire(None)
    }

    fn expire(&self, leaver: Option<&Caller>) -> Result<bool, Refusal> {
        self.patiently(&mut self.writer.lock(), |waiters| {
            let is_due = self
                .snapshot()
                .probation()
                .is_some_and(|probation| probation.deadline <= self.now());
            if is_due { self.fall_back(waiters, leaver).map(|()| true) } else { Ok(false) }
        })
    }

    /// Releases a session's locks, and undoes its unconfirmed commit unless that is to persist. If
    /// a handler refuses, the commit is left overdue. Says whether it undid one.
    pub fn end_session(&self, caller: &Caller) -> Result<bool, Refusal> {
        let Some(session) = caller.session else { return Ok(false) };
        let (writing, mut is_due) = (self.writer.lock(), false);
        self.amend(|state| {
            state.unlock(session, None);
            if let Some(probation) =
                state.probation.as_mut().filter(|probation| probation.session == Some(session))
            {
                (probation.session, is_due) = (None, probation.persist.is_none());
                if is_due {
                    probation.deadline = self.now();
                }
            }
            Ok(())
        })?;
        drop(writing);
        if is_due { self.expire(Some(caller)) } else { Ok(false) }
    }

    /// With no `canceller`, its time is up.
    fn fall_back(&self, waiters: &mut Waiters, canceller: Option<&Caller>) -> Result<(), Refusal> {
        let mut state = Conventional::clone(&self.snapshot().conventional);
        let probation = state
            .probation
            .take()
            .ok_or_else(|| Error::new(Tag::OperationFailed, "no commit awaits confirmation"))?;
        let (mut caller, requests) = (Caller::agent(), replacing(&probation.fallback));
        self.begin(&mut caller);
        let job = Job {
            stores: state.startup == Startup::Running,
            conventional: Some(state.into()),
            ..Job::new(&caller, Pane::Local, &requests)
        };
        self.carry_out(waiters, &job)?;
        self.trace(&caller, "agent", "rollback", None);
        self.announce_commit(
            canceller,
            if canceller.is_some() { "cancel" } else { "timeout" },
            None,
        );
        Ok(())
    }

    /// Checks that a tree could be local configuration, with the schema and with the handlers.
    pub(crate) fn rehearse(
        &self,
        waiters: &mut Waiters,
        caller: &Caller,
        tree: &Node,
    ) -> Result<(), Refusal> {
        let (agent, requests, snapshot) = (Caller::agent(), replacing(tree), self.snapshot());
        let result = self.carry_out(
            waiters,
            &Job { test_only: true, ..Job::new(&agent, Pane::Local, &requests) },
        );
        result.map(drop).map_err(|refusal| {
            refusal.map(|error| snapshot.discreet(caller.client, Datastore::Running, error))
        })
    }

    /// Puts an edited tree in `candidate`, which need not be valid yet, or in `startup`, which must.
    pub(crate) fn keep(
        &self,
        caller: &Caller,
        datastore: Datastore,
        tree: Node,
    ) -> Result<(), Error> {
        let (snapshot, after) = (self.snapshot(), tree.clone());
        self.amend(|state| {
            if datastore == Datastore::Candidate {
                state.candidate = Some(tree).filter(|tree| !tree.is_same(&snapshot.running.tree));
                return Ok(());
            }
            self.store.save(snapshot.model(), snapshot.configuration(Datastore::Startup), &tree)?;
            state.stored = Some(tree);
            Ok(())
        })?;
        let (model, before) = (snapshot.model(), snapshot.configuration(datastore));
        caller.note(model, |trail| trail.changed(datastore, before, &after));
        if datastore == Datastore::Startup {
            self.announce_change(caller, datastore, model, [before, &after]);
        }
        Ok(())
    }

    /// Copies `running` to `startup`, which takes no right to the data (RFC 8341, 3.2.6).
    pub fn save_running(&self, caller: &Caller) -> Result<(), Error> {
        let (_writing, snapshot) = (self.writer.lock(), self.snapshot());
        snapshot.conventional.check_write(caller, Datastore::Startup)?;
        self.keep(caller, Datastore::Startup, snapshot.running.tree.clone())
    }
}
