//! Measures the release binary from another process, and checks by reading back that the work was
//! done. Every ratio is between figures of one run. Arguments name the parts to run.

mod constraints;
mod crowds;
mod kernel;
mod libyang;
mod loading;
mod netconf;
mod plot;
mod reload;
mod scale;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use overpane_harness::rib::{self, MAIN};
use overpane_harness::{Agent, Client, Overpane};
use serde_json::json;

const OVERPANE: Overpane = Overpane(env!("CARGO_BIN_EXE_overpane"));
const EPHEMERAL: &str = "ds/overpane-i2rs:ephemeral";
const RUNNING: &str = "ds/ietf-datastores:running";
const ROUTES: u64 = 100_000;
const RUNS: usize = 5;

const PARTS: [(&str, fn()); 7] = [
    ("loading", loading::run),
    ("scale", scale::run),
    ("constraints", constraints::run),
    ("crowds", crowds::run),
    ("reload", reload::run),
    ("netconfd", netconf::compare),
    ("kernel", kernel::run),
];

fn timed<T>(work: impl FnOnce() -> T) -> Duration {
    let started = Instant::now();
    let result = work();
    let time = started.elapsed();
    drop(result);
    time
}

fn median(times: impl IntoIterator<Item = Duration>) -> Duration {
    let mut times: Vec<_> = times.into_iter().collect();
    times.sort();
    times[times.len() / 2]
}

/// The median of each of several kinds of work. They take turns, so that all meet the same noise.
fn medians<const N: usize>(
    runs: usize,
    round: impl FnMut(usize) -> [Duration; N],
) -> [Duration; N] {
    let rounds: Vec<_> = (0..runs).map(round).collect();
    std::array::from_fn(|at| median(rounds.iter().map(|round| round[at])))
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn figure(what: &str, figure: f64, unit: &str) {
    println!("{what:<64}{figure:>12.3} {unit}");
}

fn show(what: &str, time: Duration) {
    figure(what, millis(time), "ms");
}

/// Prints a figure beside its target.
fn judge(what: &str, value: f64, most: f64) {
    figure(
        what,
        value,
        &format!("   at most {most}: {}", if value <= most { "met" } else { "MISSED" }),
    );
}

fn ratio(what: &str, time: Duration, base: Duration, most: f64) {
    judge(what, time.div_duration_f64(base), most);
}

/// An agent with an empty RIB. Access control applies to its clients `low` and `high`.
fn start() -> Agent {
    let agent = OVERPANE.start(&["low:1", "high:2"]);
    load(&agent.admin(), RUNNING, &rib::table(0..0));
    agent
}

fn load(client: &Client, datastore: &str, document: &str) -> Duration {
    timed(|| {
        client
            .request(
                "PATCH",
                datastore,
                &[("Content-Type", "application/yang-data+json")],
                document,
            )
            .ok()
    })
}

/// The URL and the body that write one route.
fn one_route(datastore: &str, index: u64) -> (String, String) {
    (
        format!("{datastore}/{MAIN}/route-list={index}"),
        json!({"route-list": [rib::numbered(index)]}).to_string(),
    )
}

/// Adds and deletes one route until told to stop, and gives the time of each write.
fn churn(client: &Client, index: u64, done: &AtomicBool) -> Vec<Duration> {
    let ((url, body), mut times) = (one_route(EPHEMERAL, index), Vec::new());
    while !done.load(Relaxed) && times.len() < 10_000_000 {
        times.push(timed(|| client.send("PUT", &url, &body).is(201)));
        times.push(timed(|| client.delete(&url).is(204)));
    }
    times
}

/// Sets a flag when it goes, so that other threads stop even if this one fails.
struct Ending<'f>(&'f AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn main() {
    let asked: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if asked == [kernel::INSIDE] {
        return kernel::measure();
    }
    let names = PARTS.map(|(name, _)| name);
    assert!(asked.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    for (name, run) in PARTS {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            println!("\n{name}");
            run();
        }
    }
}
