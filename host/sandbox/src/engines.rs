//! Wasmtime's engines, the clock that interrupts guests, and the cache of compiled code.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::Thread;
use std::time::Duration;

use overpane_package::{Package, digest};
use parking_lot::Mutex;
use wasmtime::component::Component;
use wasmtime::{Config, Engine};

/// How often a running guest looks at its deadline.
const TICK: Duration = Duration::from_millis(10);
/// The stack that host functions get, beyond the guest's own.
const HOST_STACK: usize = 1 << 20;
/// How many compiled components stay on disk.
const CACHED: usize = 64;

pub(crate) struct Engines {
    shared: Arc<Shared>,
    ticker: Thread,
    cache: PathBuf,
}

#[derive(Default)]
struct Shared {
    /// A stack limit belongs to an engine, so there is one for each size in use.
    by_stack: Mutex<HashMap<usize, Engine>>,
    calls: AtomicUsize,
}

/// Keeps the clock ticking during a call.
pub(crate) struct Ticking(Arc<Shared>);

impl Drop for Ticking {
    fn drop(&mut self) {
        self.0.calls.fetch_sub(1, Relaxed);
    }
}

impl Engines {
    pub(crate) fn new(cache: PathBuf) -> Self {
        let shared = Arc::new(Shared::default());
        let weak = Arc::downgrade(&shared);
        let ticker = std::thread::spawn(move || tick(&weak)).thread().clone();
        Self { shared, ticker, cache }
    }

    pub(crate) fn ticking(&self) -> Ticking {
        self.shared.calls.fetch_add(1, Relaxed);
        self.ticker.unpark();
        Ticking(self.shared.clone())
    }

    fn engine(&self, stack: usize) -> wasmtime::Result<Engine> {
        let mut engines = self.shared.by_stack.lock();
        if let Some(engine) = engines.get(&stack) {
            return Ok(engine.clone());
        }
        let mut config = Config::new();
        config.epoch_interruption(true).max_wasm_stack(stack).async_stack_size(stack + HOST_STACK);
        Ok(engines.entry(stack).or_insert(Engine::new(&config)?).clone())
    }

    /// The package's code as machine code, from the cache if it has been compiled before.
    pub(crate) fn component(&self, package: &Package, stack: usize) -> wasmtime::Result<Component> {
        let (engine, code) = (self.engine(stack)?, package.code()?);
        let mut compatibility = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut compatibility);
        let file = self.cache.join(format!("{}-{:016x}", digest(&code), compatibility.finish()));
        if let Some(component) =
            std::fs::read(&file).ok().and_then(|cached| restore(&engine, &cached))
        {
            return Ok(component);
        }
        let component = Component::new(&engine, &code)?;
        let compiled = component.serialize()?;
        match overpane_package::write_if_changed(
            &file,
            &[digest(&compiled).as_bytes(), &compiled].concat(),
        ) {
            Ok(()) => self.trim_cache(),
            Err(error) => tracing::warn!("cannot cache compiled code: {error}"),
        }
        Ok(component)
    }

    fn trim_cache(&self) {
        let mut files: Vec<_> =
            std::fs::read_dir(&self.cache).into_iter().flatten().flatten().collect();
        files.sort_by_cached_key(|file| {
            std::cmp::Reverse(file.metadata().and_then(|about| about.modified()).ok())
        });
        for file in files.iter().skip(CACHED) {
            // One that stays is only a waste of space.
            let _ = std::fs::remove_file(file.path());
        }
    }
}

impl Drop for Engines {
    fn drop(&mut self) {
        self.ticker.unpark();
    }
}

/// A cached file is the digest of the machine code, and then the code.
#[allow(unsafe_code)]
fn restore(engine: &Engine, cached: &[u8]) -> Option<Component> {
    let (_, compiled) = cached
        .split_at_checked(64)
        .filter(|(sum, compiled)| *sum == digest(compiled).as_bytes())?;
    // SAFETY: these bytes are what `Component::serialize` gave. The digest rules out damage, and the
    // cache is in the agent's private folder, which no plugin can be granted.
    unsafe { Component::deserialize(engine, compiled) }.ok()
}

/// Sleeps while no guest runs.
fn tick(shared: &Weak<Shared>) {
    loop {
        std::thread::sleep(TICK);
        let Some(shared) = shared.upgrade() else { return };
        shared.by_stack.lock().values().for_each(Engine::increment_epoch);
        if shared.calls.load(Relaxed) == 0 {
            drop(shared);
            std::thread::park();
        }
    }
}
