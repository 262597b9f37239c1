//! One instance of a component: its store, its limits, and calls into it under a deadline.

mod capabilities;
mod imports;
mod net;
mod wasi;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use overpane_agent::Views;
use overpane_data::{Error, Tag};
use overpane_dataplane::{Action, Owner};
use wasmtime::component::{Component, HasSelf, Linker, ResourceTable};
use wasmtime::{ResourceLimiter, Store, Trap, UpdateDeadline};
use wasmtime_wasi::WasiCtx;

// The generated bindings export it again.
#[allow(unreachable_pub)]
pub use net::Connection;

use crate::Host;
use crate::effects::Effects;
use crate::meter::Meter;
use crate::settings::{Grants, Limits};
use crate::wire::{World, WorldPre, handler};

/// How many files, streams and connections a guest may have open.
const MAX_HANDLES: usize = 256;

/// Who a guest is, and what it may do. It stays the same for the life of an instance.
pub(crate) struct Charter {
    pub(crate) host: Arc<Host>,
    pub(crate) name: Owner,
    pub(crate) grants: Grants,
    pub(crate) limits: Limits,
    pub(crate) meter: Arc<Meter>,
}

/// What a call may do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Look only.
    Nothing,
    /// Use connections, as reading state from hardware takes.
    Connections,
    /// Anything that was granted.
    Effects,
}

/// The data of a guest's store, which its imports work on.
pub(crate) struct Context {
    charter: Arc<Charter>,
    views: Option<Views>,
    reach: Reach,
    deadline: Instant,
    /// Whether it has been swapped in.
    pub(crate) active: bool,
    /// What the current transaction or call has asked for.
    pub(crate) staged: Effects,
    /// What it has asked for while on standby.
    pub(crate) pending: Effects,
    /// Its durable map without `staged` and `pending`, once it has been read.
    pub(crate) stored: Option<BTreeMap<String, Vec<u8>>>,
    pub(crate) timers: BTreeMap<u32, tokio::task::AbortHandle>,
    actions: foldhash::HashSet<Arc<Action>>,
    memory: usize,
    table_elements: usize,
    wasi: WasiCtx,
    handles: ResourceTable,
}

impl Drop for Context {
    fn drop(&mut self) {
        self.timers.values().for_each(|timer| timer.abort());
    }
}

pub(crate) struct Instance {
    store: Store<Context>,
    world: World,
}

/// Why a guest can no longer be trusted to run.
#[derive(Debug)]
pub(crate) enum Fault {
    Trapped(String),
    TimedOut(Duration),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Trapped(cause) => write!(f, "trapped: {cause}"),
            Self::TimedOut(limit) => write!(f, "ran past its deadline of {} ms", limit.as_millis()),
        }
    }
}

impl Instance {
    pub(crate) fn new(charter: &Arc<Charter>, component: &Component) -> Result<Self, String> {
        let engine = component.engine();
        let link = || {
            let mut linker = Linker::new(engine);
            wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
            World::add_to_linker::<_, HasSelf<_>>(&mut linker, |context| context)?;
            WorldPre::new(linker.instantiate_pre(component)?)
        };
        let linked =
            link().map_err(|error| format!("it does not fit the agent's interface: {error:#}"))?;
        let mut handles = ResourceTable::new();
        handles.set_max_capacity(MAX_HANDLES);
        let context = Context {
            charter: charter.clone(),
            views: None,
            reach: Reach::Nothing,
            deadline: Instant::now(),
            active: false,
            staged: Effects::default(),
            pending: Effects::default(),
            stored: None,
            timers: BTreeMap::new(),
            actions: foldhash::HashSet::default(),
            memory: 0,
            table_elements: 0,
            wasi: wasi::context(charter, false)?,
            handles,
        };
        let mut store = Store::new(engine, context);
        store.limiter(|context| context);
        store.set_hostcall_fuel(charter.limits.output << 20);
        store.epoch_deadline_callback(|store| match Instant::now() < store.data().deadline {
            true => Ok(UpdateDeadline::Continue(1)),
            false => Err(Trap::Interrupt.into()),
        });
        let limit = Duration::from_millis(charter.limits.call_time);
        let world =
            run(&mut store, limit, limit, async |store| linked.instantiate_async(store).await);
        Ok(Self { world: world.map_err(|fault| format!("while starting, it {fault}"))?, store })
    }

    pub(crate) fn context(&mut self) -> &mut Context {
        self.store.data_mut()
    }

    /// Calls an export. `left` is what remains of the transaction's time, if it is part of one.
    pub(crate) fn call<T>(
        &mut self,
        views: Option<&Views>,
        reach: Reach,
        left: Option<Duration>,
        export: impl AsyncFnOnce(&handler::Guest, &mut Store<Context>) -> wasmtime::Result<T>,
    ) -> Result<T, Fault> {
        let context = self.store.data_mut();
        (context.views, context.reach) = (views.cloned(), reach);
        let Limits { call_time, transaction_time, .. } = context.charter.limits;
        let (time, limit) = match left.filter(|left| left.as_millis() < call_time.into()) {
            Some(left) => (left, transaction_time),
            None => (Duration::from_millis(call_time), call_time),
        };
        let exports = self.world.overpane_plugin_handler();
        let result = run(&mut self.store, time, Duration::from_millis(limit), async |store| {
            export(exports, store).await
        });
        self.store.data_mut().views = None;
        result
    }
}

/// A guest that computes is stopped by the epoch, and one that waits in the host by the timeout.
fn run<T>(
    store: &mut Store<Context>,
    time: Duration,
    limit: Duration,
    work: impl AsyncFnOnce(&mut Store<Context>) -> wasmtime::Result<T>,
) -> Result<T, Fault> {
    let host = store.data().charter.host.clone();
    let _ticking = host.engines.ticking();
    store.data_mut().deadline = Instant::now() + time;
    store.set_epoch_deadline(1);
    let result = host.runtime.block_on(async { tokio::time::timeout(time, work(store)).await });
    result.map_err(|_| Fault::TimedOut(limit))?.map_err(|error| {
        let (cause, limits) = (error.root_cause().to_string(), store.data().charter.limits);
        match error.downcast_ref() {
            Some(Trap::Interrupt) => Fault::TimedOut(limit),
            Some(Trap::StackOverflow) => {
                Fault::Trapped(format!("it overflowed its stack of {} KiB", limits.stack))
            }
            Some(Trap::UnreachableCodeReached) => {
                Fault::Trapped("it panicked or aborted".to_owned())
            }
            _ if cause.contains("fuel") => Fault::Trapped(format!(
                "it gave more than its limit of {} MiB of output",
                limits.output
            )),
            _ => Fault::Trapped(cause),
        }
    })
}

/// A component may have several memories and tables, so each limit is on their sum.
impl ResourceLimiter for Context {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let limit = self.charter.limits.memory;
        self.memory = self.memory.saturating_add(desired - current);
        wasmtime::ensure!(
            self.memory <= limit << 20,
            "it needed more than its limit of {limit} MiB of memory"
        );
        Ok(true)
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let limit = self.charter.limits.table_elements;
        self.table_elements = self.table_elements.saturating_add(desired - current);
        wasmtime::ensure!(
            self.table_elements <= limit,
            "it needed more than its limit of {limit} table elements"
        );
        Ok(true)
    }

    fn memories(&self) -> usize {
        16
    }
}

impl Context {
    fn may(&self, reach: Reach) -> Result<(), Error> {
        match self.reach == Reach::Effects || self.reach == reach {
            true => Ok(()),
            false => Err(Error::new(Tag::AccessDenied, "this call may have no effect")),
        }
    }
}

fn require(granted: bool, what: impl fmt::Display) -> Result<(), Error> {
    match granted {
        true => Ok(()),
        false => {
            Err(Error::new(Tag::AccessDenied, format!("{what} was not granted to the plugin")))
        }
    }
}

fn over_limit(what: impl fmt::Display) -> Error {
    Error::new(Tag::ResourceDenied, format!("the plugin is at its limit of {what}"))
}
