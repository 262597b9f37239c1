//! A spell of sole use of a plugin's instance: one transaction, or one call outside any.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use overpane_agent::{Change, Failure, Outcome, Run, Transaction, Views};
use overpane_data::{Error, Tag};
use parking_lot::MutexGuard;
use wasmtime::Store;

use crate::effects::Effects;
use crate::guest::{Charter, Context, Fault, Instance, Reach};
use crate::plugin::{Health, Plugin};
use crate::wire::{self, handler};

/// How many times in a row a guest may answer news of its routes with more routes.
const MAX_REPORTS: usize = 32;

pub(crate) struct Session<'p> {
    plugin: &'p Plugin,
    instance: MutexGuard<'p, Option<Instance>>,
    /// What remains of the time for the plugin's own calls.
    left: Duration,
    /// How much of each run the guest has applied, and what it saw then.
    applied: Vec<(Run, usize)>,
    views: Option<Views>,
    /// Why a change failed that was applied as soon as it had been judged.
    setback: Option<Failure>,
    /// The effects once they have been carried out, which makes them their own undo record.
    done: Option<Effects>,
}

impl<'p> Session<'p> {
    pub(crate) fn new(plugin: &'p Plugin) -> Self {
        let left = Duration::from_millis(plugin.charter.limits.transaction_time);
        Self {
            plugin,
            instance: plugin.instance.lock(),
            left,
            applied: Vec::new(),
            views: None,
            setback: None,
            done: None,
        }
    }

    pub(crate) fn context(&mut self) -> Result<&mut Context, Error> {
        self.instance.as_mut().map(Instance::context).ok_or_else(|| self.plugin.unavailable())
    }

    pub(crate) fn call<T>(
        &mut self,
        name: &'static str,
        views: Option<&Views>,
        reach: Reach,
        export: impl AsyncFnOnce(&handler::Guest, &mut Store<Context>) -> wasmtime::Result<T>,
    ) -> Result<T, Error> {
        let instance = self.instance.as_mut().ok_or_else(|| self.plugin.unavailable())?;
        let started = Instant::now();
        let result = instance.call(views, reach, Some(self.left), export);
        let (time, charter) = (started.elapsed(), &self.plugin.charter);
        self.left = self.left.saturating_sub(time);
        charter.meter.called(time);
        charter.host.metrics.called(charter.name, name, time);
        result.map_err(|fault| {
            let app_tag = if matches!(fault, Fault::Trapped(_)) {
                "plugin-trapped"
            } else {
                "plugin-timed-out"
            };
            self.fault(app_tag, format!("in `{name}` it {fault}"))
        })
    }

    /// Drops the instance, and has the loader replace it.
    fn fault(&mut self, app_tag: &str, cause: String) -> Error {
        let Charter { name, meter, host, .. } = &*self.plugin.charter;
        let message = format!("the plugin {name} failed: {cause}");
        tracing::error!("{message:?}");
        meter.faults.inc();
        *self.instance = None;
        *self.plugin.health.lock() = Health::Faulted(cause);
        // A full channel means that the loader is about to look anyway.
        let _ = host.nudge.try_send(());
        Error::new(Tag::OperationFailed, message)
            .with_app_tag(app_tag)
            .with_info("overpane-i2rs:plugin", name)
    }

    /// Makes the effects of a call outside a transaction take hold.
    pub(crate) fn settle(&mut self, views: &Views) -> Result<(), Error> {
        self.carry_out()?;
        self.commit();
        self.report_routes(views);
        Ok(())
    }

    /// Tells the guest what has become of its routes, until it sets no more.
    pub(crate) fn report_routes(&mut self, views: &Views) {
        let (plugin, Charter { host, name, grants, .. }) = (self.plugin, &*self.plugin.charter);
        let mut round = || {
            let refused: Vec<_> =
                host.dataplane.fib.take_refusals(*name).iter().map(wire::lower_refusal).collect();
            let result =
                self.call("routes-settled", Some(views), Reach::Effects, async |guest, store| {
                    guest.call_routes_settled(store, &refused).await
                });
            result?.map_err(|error| wire::lift_error(name, &error))?;
            let goes_on = !(refused.is_empty() && self.context()?.staged.routes.is_empty());
            self.carry_out()?;
            self.commit();
            Ok::<_, Error>(goes_on)
        };
        for _ in (0..MAX_REPORTS).take_while(|_| !grants.fib_table.is_empty() && plugin.is_active())
        {
            match round() {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) => return plugin.log_failure("hearing of its routes", &error),
            }
        }
    }

    fn carry_out(&mut self) -> Result<(), Error> {
        let Charter { host, name, limits, .. } = &*self.plugin.charter;
        let context = self.context()?;
        context.staged.check(host, *name)?;
        let mut routes = context.pending.routes.len() + context.staged.routes.len();
        if context.active {
            let mut effects = std::mem::take(&mut context.staged);
            effects.exchange(host, *name)?;
            context.stored.take_if(|_| !effects.stored.is_empty());
            routes = host.dataplane.fib.count(*name);
            self.done = Some(effects);
        }
        if routes > limits.routes {
            return Err(Error::new(
                Tag::ResourceDenied,
                format!("the plugin {name} is at its limit of {} routes", limits.routes),
            ));
        }
        Ok(())
    }

    fn commit(&mut self) {
        let (plugin, done) = (self.plugin, self.done.take());
        let Some(context) = self.instance.as_mut().map(Instance::context) else {
            return;
        };
        let Some(Effects { timers, notifications, learned, .. }) = done else {
            return context.pending.absorb(std::mem::take(&mut context.staged));
        };
        let host = &plugin.charter.host;
        if let Some((model, tree)) = learned {
            host.learn(plugin.charter.name, model, tree);
        }
        for (id, delay) in timers {
            context.timers.remove(&id).inspect(|old| old.abort());
            let (Some(delay), plugin) = (delay, plugin.this.clone()) else { continue };
            let timer = host.runtime.spawn(async move {
                tokio::time::sleep(delay).await;
                let task = tokio::task::id();
                tokio::task::spawn_blocking(move || {
                    plugin.upgrade().inspect(|plugin| plugin.wake(id, task)).is_some()
                });
            });
            context.timers.insert(id, timer.abort_handle());
        }
        if let Some(agent) = host.agent.upgrade() {
            notifications.into_iter().for_each(|(model, parent, notification)| {
                agent.notify(&model, &parent, &notification)
            });
        }
    }

    /// Puts in force what the instance asked for on standby, and tells it that it now serves.
    pub(crate) fn activate(&mut self, views: &Views) -> Result<(), Error> {
        let Charter { host, name, grants, .. } = &*self.plugin.charter;
        host.serving.lock().insert(*name, self.plugin.this.clone());
        let (learns, context) = (grants.learn, self.context()?);
        let mut pending = std::mem::take(&mut context.pending);
        host.dataplane.fib.take_refusals(*name);
        pending.reconcile(host, *name);
        (context.active, context.stored) = (true, None);
        (context.staged.stored, context.staged.timers) =
            (std::mem::take(&mut pending.stored), std::mem::take(&mut pending.timers));
        // What its predecessor learned goes, unless it learns the same.
        let forgets = learns.then(|| (views.model().clone(), overpane_data::Node::root()));
        context.staged.learned = pending.learned.take().or(forgets);
        host.runtime.spawn_blocking(move || drop(pending));
        let refusal = match context.unlock_folders() {
            Ok(()) => {
                self.call("activate", Some(views), Reach::Effects, async |guest, store| {
                    guest.call_activate(store).await
                })?
            }
            Err(why) => Err(Error::invalid(why).into()),
        };
        let settled = refusal
            .map_err(|error| wire::lift_error(name, &error))
            .and_then(|()| self.settle(views));
        settled.map_err(|error| {
            self.fault("plugin-trapped", format!("it could not be activated: {}", error.message))
        })
    }

    fn failure(&self, views: &Views, batch: &[Change], failure: &handler::Failure) -> Failure {
        let (error, named) = self.plugin.refusal(views, &failure.error);
        let path = named
            .or_else(|| batch.get(failure.index as usize).map(Change::path))
            .unwrap_or_default();
        Failure { error: error.at(path.display(views.model())), path }
    }

    /// The count of a run's changes that have been applied.
    fn progress(&mut self, run: &Run) -> &mut usize {
        let known = self.applied.iter().position(|(other, _)| Arc::ptr_eq(other, run));
        match known {
            Some(at) => &mut self.applied[at].1,
            None => &mut self.applied.push_mut((run.clone(), 0)).1,
        }
    }

    /// Notes how much of a batch the guest has applied.
    fn note_applied(
        &mut self,
        views: &Views,
        run: &Run,
        range: Range<usize>,
        result: Result<(), handler::Failure>,
    ) -> Result<(), Failure> {
        self.views.get_or_insert_with(|| views.clone());
        let succeeded = result.as_ref().err().map_or(usize::MAX, |failure| failure.index as usize);
        *self.progress(run) += succeeded.min(range.len());
        result.map_err(|failure| self.failure(views, &run[range], &failure))
    }

    /// Has the guest take back what it applied. One that cannot is replaced by replay.
    fn revert(&mut self) {
        let Some(views) = self.views.take().map(|views| views.reversed()) else {
            return;
        };
        let applied = self.applied.iter().flat_map(|(run, count)| &run[..*count]);
        let inverse = Arc::new(applied.rev().map(Change::inverse).collect());
        self.setback = None;
        if let Err(failure) = self.apply(&views, &inverse)
            && self.instance.is_some()
        {
            self.fault(
                "plugin-trapped",
                format!("it could not take back a change: {}", failure.error),
            );
        }
    }
}

/// Whatever was not committed is undone.
impl Drop for Session<'_> {
    fn drop(&mut self) {
        let Charter { host, name, .. } = &*self.plugin.charter;
        if let Some(done) = &mut self.done
            && let Err(error) = done.undo(host, *name)
        {
            self.plugin.log_failure("undoing its writes", &error);
        }
        if let Some(context) = self.instance.as_mut().map(Instance::context) {
            context.stored.take_if(|_| self.done.is_some());
            context.staged = Effects::default();
        }
    }
}

impl Transaction for Session<'_> {
    fn validate(&mut self, views: &Views, run: &Run, may_apply: bool) -> Result<(), Vec<Failure>> {
        let (charter, mut failures) = (&self.plugin.charter, Vec::new());
        let may_apply = may_apply && charter.grants.is_journaled();
        let judged = charter.each_batch(views, run, |batch, range| {
            if self.setback.is_some() {
                return Err(None);
            }
            let refused = match may_apply && failures.is_empty() {
                true => match self.call(
                    "validate-then-apply",
                    Some(views),
                    Reach::Effects,
                    async |guest, store| guest.call_validate_then_apply(store, batch).await,
                )? {
                    Ok(result) => {
                        self.setback = self.note_applied(views, run, range, result).err();
                        return Ok(());
                    }
                    Err(refused) if refused.is_empty() => {
                        return Err(Some(self.fault(
                            "plugin-misbehaved",
                            "it refused a batch, and named no change".to_owned(),
                        )));
                    }
                    Err(refused) => refused,
                },
                false => {
                    self.call("validate", Some(views), Reach::Nothing, async |guest, store| {
                        guest.call_validate(store, batch).await
                    })?
                }
            };
            let sent = &run[range];
            failures.extend(
                refused.iter().take(sent.len()).map(|failure| self.failure(views, sent, failure)),
            );
            Ok(())
        });
        match judged {
            Err(Some(fault)) => Err(vec![Error::into(fault)]),
            _ if failures.is_empty() => Ok(()),
            _ => Err(failures),
        }
    }

    fn apply(&mut self, views: &Views, run: &Run) -> Result<(), Failure> {
        self.setback.take().map_or(Ok(()), Err)?;
        let (charter, done) = (&self.plugin.charter, *self.progress(run));
        charter.each_batch(views, &run[done..], |batch, range| {
            let result =
                self.call("apply", Some(views), Reach::Effects, async |guest, store| {
                    guest.call_apply(store, batch).await
                })?;
            self.note_applied(views, run, done + range.start..done + range.end, result)
        })
    }

    fn prepare(&mut self) -> Result<(), Failure> {
        Ok(self.carry_out()?)
    }

    fn finish(mut self: Box<Self>, outcome: Outcome) {
        // Ending well is not held against the time that the transaction took.
        self.left = Duration::from_millis(self.plugin.charter.limits.transaction_time);
        let outcome = match outcome {
            Outcome::Committed => {
                self.commit();
                handler::Outcome::Committed
            }
            Outcome::Aborted => {
                self.revert();
                handler::Outcome::Aborted
            }
        };
        // The outcome stands whatever the guest does now, and a fault has been logged.
        let _ = self.call("finish", None, Reach::Connections, async |guest, store| {
            guest.call_finish(store, outcome).await
        });
        if let Some(views) = self.views.take().filter(|_| self.instance.is_some()) {
            self.report_routes(&views);
        }
    }
}
