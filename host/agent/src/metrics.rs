//! What the agent counts and times, for Prometheus.

use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use ustr::Ustr;

use crate::Agent;

type Labels<const N: usize> = [(&'static str, &'static str); N];
type Times<const N: usize> = Family<Labels<N>, Histogram>;

/// The agent's metrics. No label holds text that a client has chosen.
pub struct Metrics {
    registry: Registry,
    phases: Times<1>,
    calls: Times<2>,
    plugin_events: Family<Labels<2>, Counter>,
    requests: Family<Labels<2>, Counter>,
    gauges: [Gauge; 3],
}

impl Default for Metrics {
    fn default() -> Self {
        // From 16 microseconds to 17 seconds.
        let times: fn() -> _ = || Histogram::new(exponential_buckets(16e-6, 4.0, 11));
        let (phases, calls) =
            (Family::new_with_constructor(times), Family::new_with_constructor(times));
        let (plugin_events, requests, gauges) =
            (Family::default(), Family::default(), <[Gauge; 3]>::default());
        let mut registry = Registry::with_prefix("overpane");
        registry.register(
            "write_phase_seconds",
            "The time that writes spend in each phase",
            phases.clone(),
        );
        registry.register("plugin_call_seconds", "The time of calls into plugins", calls.clone());
        registry.register(
            "plugin_events",
            "Plugins' transactions, refusals, faults and loads",
            plugin_events.clone(),
        );
        registry.register(
            "requests",
            "Requests, logins and logouts, by their error tag",
            requests.clone(),
        );
        let [units, sessions, healthy] = gauges.clone();
        registry.register("ephemeral_units", "The units that clients hold", units);
        registry.register("sessions", "Connections of clients that have logged in", sessions);
        registry.register("healthy", "1 if the health check passes", healthy);
        Self { registry, phases, calls, plugin_events, requests, gauges }
    }
}

impl Metrics {
    pub(crate) fn spent(&self, phase: &'static str, time: Duration) {
        self.phases.get_or_create(&[("phase", phase)]).observe(time.as_secs_f64());
    }

    pub(crate) fn timed<T>(&self, phase: &'static str, work: impl FnOnce() -> T) -> T {
        let (started, result) = (Instant::now(), work());
        self.spent(phase, started.elapsed());
        result
    }

    pub(crate) fn served(&self, protocol: &'static str, result: &'static str) {
        self.requests.get_or_create(&[("protocol", protocol), ("result", result)]).inc();
    }

    /// Notes a call into a plugin.
    pub fn called(&self, plugin: Ustr, call: &'static str, time: Duration) {
        self.calls
            .get_or_create(&[("plugin", plugin.as_str()), ("call", call)])
            .observe(time.as_secs_f64());
    }

    /// The counter of something that happens to a plugin.
    pub fn plugin_counter(&self, plugin: Ustr, event: &'static str) -> Counter {
        self.plugin_events.get_or_create_owned(&[("plugin", plugin.as_str()), ("event", event)])
    }
}

impl Agent {
    /// All metrics, as OpenMetrics text.
    pub fn exposition(&self) -> String {
        let now = [
            self.snapshot().holdings.values().sum(),
            self.sessions.count(),
            usize::from(self.troubles().is_empty()),
        ];
        for (gauge, value) in self.metrics.gauges.iter().zip(now) {
            gauge.set(value as i64);
        }
        let mut text = String::new();
        // Writing to a string does not fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.metrics.registry);
        text
    }
}
