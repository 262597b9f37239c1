//! One turn of the writer: from edits to a published snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use overpane_data::{Error, Holder, Node, Path, Value};
use overpane_schema::Level;

use super::holds::Withdrawal;
use super::plan::{Plan, Planner};
use super::transaction::{Changes, Participants};
use super::units::holding;
use super::{OnError, Refusal, Waiters};
use crate::conventional::Conventional;
use crate::{Agent, Caller, Datastore, Failure, Outcome, Pane, Request, Snapshot};

/// How many times a write is tried again, without the edits that failed or the data in its way.
const MAX_ATTEMPTS: usize = 64;

pub(crate) enum Task {
    /// The job's requests.
    Edit,
    Withdraw(Withdrawal),
    /// The whole ephemeral pane goes, and no one is told.
    Clear,
    /// All that a plugin has learned.
    Learn(String, Node),
}

pub(crate) struct Job<'j> {
    pub(crate) task: Task,
    /// The level that the model allows the operation which asks for the edits.
    pub(crate) vouched: Level,
    /// Called once `effective` has changed, before handlers apply it.
    pub(crate) accepted: Option<&'j dyn Fn(u64)>,
    /// Takes the plan of a job that is only a test.
    pub(crate) preview: Option<&'j dyn Fn(Plan)>,
    pub(crate) caller: &'j Caller,
    pub(crate) pane: Pane,
    pub(crate) requests: &'j [Request],
    pub(crate) on_error: OnError,
    pub(crate) test_only: bool,
    /// Whether the caller chose the edits, and could use them to probe.
    pub(crate) is_direct: bool,
    /// Whether a change to `running` goes to the store.
    pub(crate) stores: bool,
    /// What the other conventional datastores and the locks become with it.
    pub(crate) conventional: Option<Arc<Conventional>>,
}

impl<'j> Job<'j> {
    pub(crate) fn new(caller: &'j Caller, pane: Pane, requests: &'j [Request]) -> Self {
        Self {
            task: Task::Edit,
            vouched: Level::FullCheck,
            accepted: None,
            preview: None,
            caller,
            pane,
            requests,
            on_error: OnError::Abort,
            test_only: false,
            is_direct: false,
            stores: true,
            conventional: None,
        }
    }

    /// A client's own edits, unless a lock stands in their way.
    pub(crate) fn direct(
        snapshot: &Snapshot,
        caller: &'j Caller,
        datastore: Datastore,
        pane: Pane,
        requests: &'j [Request],
    ) -> Result<Self, Error> {
        if pane == Pane::Local {
            snapshot.conventional.check_write(caller, datastore)?;
            if caller.options.level != Level::FullCheck || caller.options.is_async {
                return Err(Error::invalid(
                    "local configuration is always validated in full, and applied before the reply",
                ));
            }
        }
        Ok(Self {
            is_direct: true,
            stores: snapshot.conventional.stores(caller),
            ..Self::new(caller, pane, requests)
        })
    }
}

impl Agent {
    /// Returns the edits that were left out, by position.
    pub(crate) fn carry_out(
        &self,
        waiters: &mut Waiters,
        job: &Job,
    ) -> Result<Vec<(usize, Error)>, Refusal> {
        let before = self.snapshot();
        let (client, secondary) = (job.caller.client.0, job.caller.options.secondary.clone());
        let hold = Holder {
            client,
            serial: self.serial.fetch_add(1, Relaxed) + 1,
            time: self.now().as_microsecond(),
            secondary,
        };
        let mut planner = Planner::new(self, &before, job, holding(vec![hold], Vec::new()));
        self.persevere(&before, job, |live| {
            let planned = planner.plan(live);
            let refused = planner.take_refused();
            if !job.test_only {
                waiters.enrol(job.caller.client, refused);
            }
            match planned.and_then(|plan| self.transact(&before, job, plan, &mut planner, waiters))
            {
                Err(_) if planner.has_alternative() => Ok(false),
                result => result.map(|()| true),
            }
        })
    }

    /// Runs `attempt` until it says that it is done, leaving out the edits that fail if the job
    /// allows that.
    pub(super) fn persevere(
        &self,
        snapshot: &Snapshot,
        job: &Job,
        mut attempt: impl FnMut(&mut dyn Iterator<Item = &Request>) -> Result<bool, Vec<Failure>>,
    ) -> Result<Vec<(usize, Error)>, Refusal> {
        let (mut failed, mut end) = (BTreeMap::new(), job.requests.len());
        let mut refusal = Refusal::from(Error::new(
            overpane_data::Tag::OperationFailed,
            "too many edits failed one after another",
        ));
        for _ in 0..MAX_ATTEMPTS {
            let live = || {
                job.requests[..end].iter().enumerate().filter(|(at, _)| !failed.contains_key(at))
            };
            let failures = match attempt(&mut live().map(|(_, request)| request)) {
                Ok(false) => continue,
                Ok(true) => {
                    self.for_client(snapshot, job, &mut failed.values_mut().collect::<Vec<_>>());
                    return Ok(failed.into_iter().collect());
                }
                Err(failures) => failures,
            };
            let blamed =
                (job.on_error != OnError::Abort).then(|| blame(live(), &failures)).flatten();
            refusal = failures.into();
            match blamed {
                Some(mut blamed) if job.on_error == OnError::Stop => {
                    failed = blamed.pop_first().into_iter().collect();
                    end = failed.keys().copied().next().unwrap_or(0);
                }
                Some(blamed) => failed.extend(blamed),
                None => break,
            }
        }
        self.for_client(snapshot, job, &mut refusal.0.iter_mut().collect::<Vec<_>>());
        Err(refusal)
    }

    fn transact(
        &self,
        before: &Snapshot,
        job: &Job,
        plan: Plan,
        planner: &mut Planner,
        waiters: &mut Waiters,
    ) -> Result<(), Vec<Failure>> {
        let layout = plan.after.layout.clone();
        let (metrics, mut participants) = (&self.metrics, Participants::new(&layout.handlers));
        let changes = metrics.timed("diff", || Changes::between(before, &plan.after, &|_| true));
        // Once local configuration is acceptable alone, what is refused is ephemeral.
        let verdict = metrics.timed("handlers-validate", || {
            participants.validate_local(&changes)?;
            match participants.validate(&changes, !job.test_only && job.accepted.is_none()) {
                Err(refused) if planner.overrules(&refused, &plan.after.ephemeral) => Ok(()),
                verdict => verdict,
            }
        });
        if verdict.is_err() || job.test_only {
            participants.finish(Outcome::Aborted);
            return verdict.map(|()| job.preview.map_or((), |take| take(plan)));
        }
        let (Plan { mut after, notices }, serial) = (plan, planner.claim.holders[0].serial);
        if let Some(accepted) = job.accepted {
            self.publish(Snapshot {
                applied: Some(before.effective.tree.clone()),
                ..after.clone()
            });
            accepted(serial);
        }
        let applied = metrics
            .timed("handlers-apply", || participants.apply(&changes))
            .and_then(|()| Ok(self.persist(before, job, &mut after)?));
        if applied.is_ok() || job.accepted.is_some() {
            self.publish(if applied.is_ok() { after.clone() } else { before.clone() });
        }
        let outcome = if applied.is_ok() { Outcome::Committed } else { Outcome::Aborted };
        metrics.timed("handlers-finish", || participants.finish(outcome));
        if applied.is_ok() {
            let (model, datastore, sides) = (
                after.model(),
                job.pane.datastore(),
                [before, &after].map(|side| side.pane(job.pane)),
            );
            job.caller.note(model, |trail| {
                trail.changed(datastore, sides[0], sides[1]);
                trail.write_id = Some(serial);
            });
            if job.pane == Pane::Local {
                self.announce_change(job.caller, datastore, model, sides);
            }
            metrics.timed("notify", || notices.deliver(self, &after, waiters));
        }
        if job.accepted.is_some() {
            planner.give_up_alternatives();
            self.tell_outcome(before, job.caller, serial, applied.as_ref().err());
        }
        applied.map_err(|failure| vec![failure])
    }

    fn tell_outcome(
        &self,
        snapshot: &Snapshot,
        caller: &Caller,
        serial: u64,
        failure: Option<&Failure>,
    ) {
        let mut about = vec![("write-id", Value::Uint64(serial))];
        about.extend(
            caller
                .options
                .secondary
                .iter()
                .map(|text| ("secondary-identity", text.as_str().into())),
        );
        let Some(failure) = failure else {
            return self.tell("write-completed", caller.client, &[], &about);
        };
        let error = snapshot.discreet(caller.client, Datastore::Ephemeral, failure.error.clone());
        about.extend([
            ("error-tag", error.tag.name().into()),
            ("reason", error.message.as_str().into()),
        ]);
        self.tell("write-failed", caller.client, error.path.as_slice(), &about);
    }

    fn persist(&self, before: &Snapshot, job: &Job, after: &mut Snapshot) -> Result<(), Error> {
        if job.pane != Pane::Local {
            return Ok(());
        }
        let stored = before.configuration(Datastore::Startup);
        if job.stores && !stored.is_same(&after.running.tree) {
            self.metrics
                .timed("store", || self.store.save(before.model(), stored, &after.running.tree))?;
        }
        after.conventional =
            job.conventional.clone().unwrap_or_else(|| before.conventional.clone());
        Arc::make_mut(&mut after.conventional).stored = (!job.stores).then(|| stored.clone());
        Ok(())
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
        // A lone edit is to blame for whatever it breaks elsewhere.
        culprits.extend(by_path.first().filter(|_| by_path.len() == 1));
        if culprits.is_empty() {
            return None;
        }
        for (_, at) in culprits {
            blamed.entry(*at).or_insert_with(|| error.clone());
        }
    }
    Some(blamed)
}
