//! Connects a [`Handler`] to the component's exports.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;

use crate::imports::types;
use crate::model::{Model, Path, RawChange, Source, Step};
use crate::operation::{Continuation, Next};
use crate::{
    EditFailure, Error, Handler, Outcome, Reply, Result, Revision, StateRequest, View, host, wire,
};

/// A handler, and what it is in the middle of.
pub struct Driver<H: Handler> {
    pub(crate) handler: H,
    waiting: Option<Continuation>,
    /// The batch that was judged last. It is often applied next, and need not be read again.
    judged: Option<wire::Batch>,
    /// Its changes, each with its position.
    changes: Vec<(u32, H::Change)>,
}

impl<H: Handler> Default for Driver<H> {
    fn default() -> Self {
        Self { handler: H::default(), waiting: None, judged: None, changes: Vec::new() }
    }
}

impl<H: Handler> Driver<H> {
    /// Fills `changes`, and returns those that cannot be read.
    fn read(&mut self, batch: &wire::Batch) -> Vec<wire::Failure> {
        let (mut path, mut failures) = (batch.parent.clone(), Vec::new());
        path.push(Step { name: batch.node.clone(), keys: Vec::new() });
        self.changes.clear();
        for (index, change) in (0..).zip(&batch.changes) {
            path[batch.parent.len()].keys.clone_from(&change.keys);
            let source = Source {
                origin: change.origin,
                owner: change.owner.clone(),
                priority: change.priority,
                position: change.position.clone(),
            };
            match H::Change::change(RawChange {
                path: &path,
                old: change.before.as_deref(),
                new: change.after.as_deref(),
                source,
            }) {
                Ok(Some(change)) => self.changes.push((index, change)),
                Ok(None) => {}
                Err(error) => failures.push(wire::Failure { index, error: error.0 }),
            }
        }
        failures
    }

    pub(crate) fn validate(&mut self, batch: wire::Batch) -> Vec<wire::Failure> {
        let (view, mut failures) = (View::after(), self.read(&batch));
        for (index, change) in &self.changes {
            if let Err(error) = self.handler.validate(change, &view) {
                failures.push(wire::Failure { index: *index, error: error.0 });
            }
        }
        self.judged = failures.is_empty().then_some(batch);
        failures
    }

    pub(crate) fn apply(&mut self, batch: wire::Batch) -> Result<(), wire::Failure> {
        let is_read = self.judged.take().is_some_and(|judged| judged == batch);
        let unreadable = if is_read { None } else { self.read(&batch).into_iter().next() };
        let (view, end) = (
            View::after(),
            unreadable.as_ref().map_or(batch.changes.len() as u32, |first| first.index),
        );
        for (index, change) in self.changes.drain(..).take_while(|(index, _)| *index < end) {
            self.handler
                .apply(change, &view)
                .map_err(|error| wire::Failure { index, error: error.0 })?;
        }
        unreadable.map_or(Ok(()), Err)?;
        self.handler.applied(&view).map_err(|error| wire::Failure { index: end, error: error.0 })
    }

    pub(crate) fn state(&self, path: Path, cursor: Option<String>) -> Result<wire::Page> {
        let mut request = StateRequest::new(path, cursor);
        self.handler.state(&mut request, &View::after())?;
        Ok(request.page)
    }

    pub(crate) fn invoke(
        &mut self,
        path: &[Step],
        input: String,
        client: &str,
    ) -> Result<wire::Progress> {
        let name = path.last().map_or("", |step| &step.name);
        if let Some(reply) = self.handler.invoke_json(name, &input, &View::after()) {
            return Ok(self.progress(reply?));
        }
        let call = H::Change::call(path, &input)?
            .ok_or_else(|| Error::not_supported("the plugin does not know this operation"))?;
        drop(input);
        let reply = self.handler.invoke(call, client, &View::after())?;
        Ok(self.progress(reply))
    }

    pub(crate) fn resume(&mut self, failures: Vec<wire::Failure>) -> Result<wire::Progress> {
        let then = self.waiting.take().ok_or_else(|| Error::failed("no operation is waiting"))?;
        let failures = failures.into_iter().map(|failure| EditFailure {
            index: failure.index as usize,
            error: Error(failure.error),
        });
        let reply = then(failures.collect())?;
        Ok(self.progress(reply))
    }

    fn progress(&mut self, reply: Reply) -> wire::Progress {
        match reply.0 {
            Next::Done(output) => wire::Progress::Done(Some(output)),
            Next::Edit(edits, then) => {
                self.waiting = Some(then);
                wire::Progress::Edit(edits)
            }
        }
    }
}

/// What [`export!`](crate::export) exports.
pub struct Component<H>(PhantomData<H>);

impl<H: Handler> Component<H> {
    fn with<T>(call: impl FnOnce(&mut Driver<H>) -> T) -> T {
        thread_local!(static DRIVER: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) });
        DRIVER.with_borrow_mut(|driver| {
            let driver = driver.get_or_insert_with(|| {
                std::panic::set_hook(Box::new(|panic| {
                    host::log(host::Level::Error, &panic.to_string())
                }));
                Box::new(Driver::<H>::default())
            });
            call(driver.downcast_mut().expect("a component exports one handler"))
        })
    }
}

impl<H: Handler> wire::Guest for Component<H> {
    fn validate(batch: wire::Batch) -> Vec<wire::Failure> {
        Self::with(|driver| driver.validate(batch))
    }

    fn apply(batch: wire::Batch) -> Result<(), wire::Failure> {
        Self::with(|driver| driver.apply(batch))
    }

    fn finish(outcome: Outcome) {
        Self::with(|driver| driver.handler.finish(outcome));
    }

    fn activate() -> Result<(), types::Error> {
        Self::with(|driver| driver.handler.activate(&View::after())).map_err(|error| error.0)
    }

    fn state(path: Path, cursor: Option<String>) -> Result<wire::Page, types::Error> {
        Self::with(|driver| driver.state(path, cursor)).map_err(|error| error.0)
    }

    fn invoke(path: Path, input: String, client: String) -> Result<wire::Progress, types::Error> {
        Self::with(|driver| driver.invoke(&path, input, &client)).map_err(|error| error.0)
    }

    fn resume(failures: Vec<wire::Failure>) -> Result<wire::Progress, types::Error> {
        Self::with(|driver| driver.resume(failures)).map_err(|error| error.0)
    }

    fn wake(timer: u32) {
        if let Err(error) = Self::with(|driver| driver.handler.wake(timer, &View::after())) {
            host::log(host::Level::Warn, &format!("timer {timer}: {error}"));
        }
    }

    fn links_changed() -> Result<(), types::Error> {
        Self::with(|driver| driver.handler.links_changed(&View::after())).map_err(|error| error.0)
    }

    fn routes_settled(refused: Vec<wire::Refusal>) -> Result<(), types::Error> {
        let refused: Vec<_> = refused.into_iter().map(crate::fib::Refusal::lift).collect();
        Self::with(|driver| driver.handler.routes_settled(&refused, &View::after()))
            .map_err(|error| error.0)
    }

    fn migrate(from: Vec<Revision>, data: String) -> Result<Option<String>, types::Error> {
        let migrate = |_: &mut Driver<H>| {
            let original: serde_json::Value = serde_json::from_str(&data)?;
            let mut migrated = original.clone();
            H::migrate(&from, &mut migrated)?;
            Ok((migrated != original).then(|| migrated.to_string()))
        };
        Self::with(migrate).map_err(|error: Error| error.0)
    }
}
