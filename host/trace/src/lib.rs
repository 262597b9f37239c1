//! The trace log (RFC 7922). A request only queues what it did; one thread makes the records, and
//! sends them to files, the `trace` stream and syslog.
//!
//! It depends on `overpane-agent` and `overpane-transport`.

mod data;
mod files;
mod record;
mod syslog;

use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use overpane_agent::{Agent, Datastore, Trace};
use overpane_data::Members;
use overpane_transport::Stop;
use parking_lot::{Condvar, Mutex};

pub use files::oldest_first;

use files::Files;

/// How many requests may wait to be traced.
const MAX_WAITING: usize = 65_536;
/// How long records gather, so that the thread is not woken for each.
const GATHER: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Queue {
    waiting: Vec<Trace>,
    lost: u64,
    is_closed: bool,
}

type Shared = Arc<(Mutex<Queue>, Condvar)>;

/// Traces an agent. Dropping it writes out what is waiting.
pub struct Tracer {
    shared: Shared,
    thread: Option<JoinHandle<()>>,
}

impl Tracer {
    /// `boot` makes event ids unique across restarts. It must be called within a runtime.
    pub fn start(
        agent: &Arc<Agent>,
        folder: &Path,
        boot: u64,
        identity: syslog::Own,
        stop: Stop,
    ) -> std::io::Result<Self> {
        let shared = Shared::default();
        let writer = Writer {
            agent: Arc::downgrade(agent),
            files: Files::open(folder)?,
            syslog: syslog::start(agent, identity, stop),
            boot,
            serial: 0,
            lost: 0,
        };
        let (sink, source) = (shared.clone(), shared.clone());
        agent.trace_to(Box::new(move |trace| {
            let mut queue = sink.0.lock();
            match queue.waiting.len() {
                MAX_WAITING => queue.lost += 1,
                _ => queue.waiting.push(trace),
            }
            sink.1.notify_one();
        }));
        let thread = std::thread::Builder::new()
            .name("trace".to_owned())
            .stack_size(16 << 20)
            .spawn(move || writer.run(&source))?;
        Ok(Self { shared, thread: Some(thread) })
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        self.shared.0.lock().is_closed = true;
        self.shared.1.notify_one();
        self.thread.take().map(JoinHandle::join);
    }
}

struct Writer {
    agent: Weak<Agent>,
    files: Files,
    syslog: syslog::Sender,
    boot: u64,
    serial: u64,
    lost: u64,
}

impl Writer {
    fn run(mut self, shared: &Shared) {
        let mut is_closed = false;
        while !is_closed {
            shared.1.wait_while(&mut shared.0.lock(), |queue| {
                queue.waiting.is_empty() && !queue.is_closed
            });
            std::thread::sleep(GATHER);
            let mut queue = shared.0.lock();
            let (waiting, lost) =
                (std::mem::take(&mut queue.waiting), std::mem::take(&mut queue.lost));
            is_closed = queue.is_closed;
            drop(queue);
            self.agent.upgrade().inspect(|agent| self.write(agent, waiting));
            self.lost += lost;
        }
    }

    fn write(&mut self, agent: &Agent, traces: Vec<Trace>) {
        let snapshot = agent.snapshot();
        let settings = Members::of(snapshot.model(), snapshot.configuration(Datastore::Running))
            .at("overpane-agent:trace");
        let [max_data, size, count] = ["max-data", "file-size", "files"]
            .map(|name| settings.at(name).number::<usize>().unwrap_or_default());
        let (has_reads, mut lines) = (settings.at("reads").is_set(), Vec::new());
        for trace in traces.into_iter().filter(|trace| has_reads || !record::is_plain_read(trace)) {
            self.serial += 1;
            let line = record::line(
                &trace,
                format!("{}-{}", self.boot, self.serial),
                std::mem::take(&mut self.lost),
                max_data,
            );
            self.syslog.send(&trace, &line);
            agent.publish_trace(line.clone());
            lines.push(line);
        }
        if !self.files.append(&lines, (size as u64) << 10, count) {
            self.lost += lines.len() as u64;
        }
    }
}
