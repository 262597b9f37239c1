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

/// A handler, and the operation that it is in the middle of.
#[derive(Default)]
pub struct Driver<H> {
    pub(crate) handler: H,
    waiting: Option<Continuation>,
}

type Applied = Result<(), wire::Failure>;

fn each_change<H: Handler>(batch: wire::Batch) -> impl Iterator<Item = Result<Option<H::Change>>> {
    let mut path = batch.parent;
    let at = path.len();
    path.push(Step { name: batch.node, keys: Vec::new() });
    batch.changes.into_iter().map(
        move |wire::Change { keys, before, after, origin, owner, priority, position }| {
            path[at].keys = keys;
            let source = Source { origin, owner, priority, position };
            H::Change::change(RawChange {
                path: &path,
                old: before.as_deref(),
                new: after.as_deref(),
                source,
            })
        },
    )
}

impl<H: Handler> Driver<H> {
    fn refusals(&self, changes: &[Result<Option<H::Change>>]) -> Vec<wire::Failure> {
        let view = View::after();
        let refused = (0..).zip(changes).filter_map(|(index, change)| {
            let verdict = match change {
                Ok(change) => {
                    change.iter().try_for_each(|change| self.handler.validate(change, &view))
                }
                Err(error) => Err(error.clone()),
            };
            verdict.err().map(|error| wire::Failure { index, error: error.0 })
        });
        refused.collect()
    }

    fn apply(&mut self, changes: impl Iterator<Item = Result<Option<H::Change>>>) -> Applied {
        let (view, mut index) = (View::after(), 0);
        let apply_all = || {
            for change in changes {
                change?.map_or(Ok(()), |change| self.handler.apply(change, &view))?;
                index += 1;
            }
            self.handler.applied(&view)
        };
        apply_all().map_err(|error| wire::Failure { index, error: error.0 })
    }

    pub(crate) fn validate_then_apply(
        &mut self,
        batch: wire::Batch,
    ) -> Result<Applied, Vec<wire::Failure>> {
        let changes: Vec<_> = each_change::<H>(batch).collect();
        let refused = self.refusals(&changes);
        if refused.is_empty() { Ok(self.apply(changes.into_iter())) } else { Err(refused) }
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
        Self::with(|driver| driver.refusals(&each_change::<H>(batch).collect::<Vec<_>>()))
    }

    fn apply(batch: wire::Batch) -> Result<(), wire::Failure> {
        Self::with(|driver| driver.apply(each_change::<H>(batch)))
    }

    fn validate_then_apply(batch: wire::Batch) -> Result<Applied, Vec<wire::Failure>> {
        Self::with(|driver| driver.validate_then_apply(batch))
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
