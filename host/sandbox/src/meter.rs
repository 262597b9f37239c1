//! Counts what a plugin does, and holds it to its rates.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use serde_json::{Value, json};

/// The longest line that a plugin can log, in characters.
const MAX_LINE: usize = 4096;

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn count(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn json(&self) -> Value {
        self.0.load(Relaxed).to_string().into()
    }
}

/// Lasts across a plugin's restarts and upgrades, so that crashing does not refill its buckets.
#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) transactions: Counter,
    pub(crate) refusals: Counter,
    pub(crate) faults: Counter,
    pub(crate) loads: Counter,
    logs: Bucket,
    notifications: Bucket,
}

impl Meter {
    pub(crate) fn may_notify(&self, rate: u32) -> bool {
        self.notifications.take(rate)
    }

    /// Logs a plugin's text, quoted so that it cannot pass for another line.
    pub(crate) fn log(&self, plugin: &str, rate: u32, level: tracing::Level, text: &str) {
        if !self.logs.take(rate) {
            return;
        }
        let text: String = text.trim_end().chars().take(MAX_LINE).collect();
        match level {
            tracing::Level::ERROR => tracing::error!("plugin {plugin}: {text:?}"),
            tracing::Level::WARN => tracing::warn!("plugin {plugin}: {text:?}"),
            tracing::Level::INFO => tracing::info!("plugin {plugin}: {text:?}"),
            _ => tracing::debug!("plugin {plugin}: {text:?}"),
        }
    }

    pub(crate) fn json(&self) -> Value {
        json!({
            "transactions": self.transactions.json(),
            "refusals": self.refusals.json(),
            "faults": self.faults.json(),
            "loads": self.loads.json(),
            "dropped-log-lines": self.logs.dropped.json(),
            "dropped-notifications": self.notifications.dropped.json(),
        })
    }
}

/// A token bucket that holds one second's worth.
#[derive(Default)]
struct Bucket {
    /// How much was in use, and when.
    level: Mutex<Option<(f64, Instant)>>,
    dropped: Counter,
}

impl Bucket {
    fn take(&self, rate: u32) -> bool {
        let (mut level, now, rate) = (self.level.lock(), Instant::now(), f64::from(rate));
        let used =
            level.map_or(0.0, |(used, then)| (used - (now - then).as_secs_f64() * rate).max(0.0));
        let fits = used + 1.0 <= rate;
        *level = Some((used + f64::from(fits), now));
        if !fits {
            self.dropped.count();
        }
        fits
    }
}
