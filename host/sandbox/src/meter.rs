//! Counts what a plugin does, and holds it to its rates.

use std::time::{Duration, Instant};

use overpane_agent::Metrics;
use overpane_dataplane::Owner;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};

/// The longest line that a plugin can log, in characters.
const MAX_LINE: usize = 4096;

/// Lasts across a plugin's restarts and upgrades, so that crashing does not refill its buckets.
pub(crate) struct Meter {
    pub(crate) transactions: Counter,
    pub(crate) refusals: Counter,
    pub(crate) faults: Counter,
    pub(crate) loads: Counter,
    calls: Counter,
    microseconds: Counter,
    logs: Bucket,
    notifications: Bucket,
}

impl Meter {
    pub(crate) fn new(metrics: &Metrics, plugin: Owner) -> Self {
        let [transactions, refusals, faults, loads] = ["transaction", "refusal", "fault", "load"]
            .map(|event| metrics.plugin_counter(plugin, event));
        let (calls, microseconds, logs, notifications) = Default::default();
        Self { transactions, refusals, faults, loads, calls, microseconds, logs, notifications }
    }

    pub(crate) fn called(&self, time: Duration) {
        self.calls.inc();
        self.microseconds.inc_by(time.as_micros() as u64);
    }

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
            "transactions": self.transactions.get().to_string(),
            "refusals": self.refusals.get().to_string(),
            "faults": self.faults.get().to_string(),
            "loads": self.loads.get().to_string(),
            "calls": self.calls.get().to_string(),
            "call-time": self.microseconds.get().to_string(),
            "dropped-log-lines": self.logs.dropped.get().to_string(),
            "dropped-notifications": self.notifications.dropped.get().to_string(),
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
            self.dropped.inc();
        }
        fits
    }
}
