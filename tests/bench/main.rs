//! Measures the release binary from another process, and checks by reading back that the work was
//! done. Every ratio is between figures of one run.

mod libyang;
mod reload;

use std::time::{Duration, Instant};

use overpane_harness::rib::{self, MAIN};
use overpane_harness::{Client, Overpane};
use serde_json::json;

const OVERPANE: Overpane = Overpane(env!("CARGO_BIN_EXE_overpane"));
const EPHEMERAL: &str = "ds/overpane-i2rs:ephemeral";
const ROUTES: u64 = 100_000;
const RUNS: usize = 5;
const SINGLE_WRITES: u64 = 2000;

fn timed(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

fn median(times: impl IntoIterator<Item = Duration>) -> Duration {
    let mut times: Vec<_> = times.into_iter().collect();
    times.sort();
    times[times.len() / 2]
}

fn show(what: &str, time: Duration) {
    println!("{what:<58}{:>10.3} ms", time.as_secs_f64() * 1e3);
}

/// Prints a figure beside its target, and returns whether it is met.
fn judge(what: &str, figure: f64, most: f64) -> bool {
    println!(
        "{what:<58}{figure:>10.2}    at most {most}: {}",
        if figure <= most { "met" } else { "MISSED" }
    );
    figure <= most
}

fn load(client: &Client, table: &str) -> Duration {
    timed(|| {
        drop(
            client
                .request(
                    "PATCH",
                    EPHEMERAL,
                    &[("Content-Type", "application/yang-data+json")],
                    table,
                )
                .ok(),
        )
    })
}

fn loading(table: &str) -> bool {
    let (mut ours, mut by_rpc, mut theirs, mut reads, mut memory) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new(), 0);
    let routes: Vec<_> = (0..ROUTES).map(rib::numbered).collect();
    let input =
        json!({"input": {"rib-name": "main", "routes": {"route-list": routes}}}).to_string();
    for _ in 0..RUNS {
        let agent = OVERPANE.start(&[]);
        let (client, idle) = (agent.admin(), agent.memory());
        load(&client, &rib::table(0..0));
        ours.push(load(&client, table));
        assert_eq!(rib::count(&client), ROUTES);
        memory = agent.memory() - idle;
        reads.push(timed(|| {
            assert_eq!(client.get(EPHEMERAL).text.matches("route-index").count() as u64, ROUTES)
        }));

        let agent = OVERPANE.start(&[]);
        let client = agent.admin();
        load(&client, &rib::table(0..0));
        by_rpc.push(timed(|| {
            drop(client.send("POST", "operations/ietf-i2rs-rib:route-add", &input).ok())
        }));
        assert_eq!(rib::count(&client), ROUTES);
        theirs.push(libyang::parse_and_validate(table));
    }
    let (ours, theirs) = (median(ours), median(theirs));
    show("libyang in process: parse and validate 100,000 routes", theirs);
    show("load 100,000 routes by PATCH", ours);
    show("load 100,000 routes by route-add", median(by_rpc));
    show("read 100,000 routes", median(reads));
    println!("{:<58}{:>10} bytes", "resident memory a route, just after loading", memory / ROUTES);
    judge("load by PATCH / libyang", ours.div_duration_f64(theirs), 1.0)
}

/// Takes turns between two agents, so that both meet the same noise.
fn adding_one(table: &str) -> bool {
    let agents = [OVERPANE.start(&[]), OVERPANE.start(&[])];
    let clients = agents.each_ref().map(|agent| agent.admin());
    load(&clients[0], &rib::table(0..0));
    load(&clients[1], table);
    let mut times = [Vec::new(), Vec::new()];
    for index in ROUTES..ROUTES + SINGLE_WRITES {
        let (url, body) = (
            format!("{EPHEMERAL}/{MAIN}/route-list={index}"),
            json!({"route-list": [rib::numbered(index)]}).to_string(),
        );
        for (client, times) in clients.iter().zip(&mut times) {
            times.push(timed(|| drop(client.send("PUT", &url, &body).is(201))));
            client.delete(&url).ok();
        }
    }
    assert_eq!(
        clients.each_ref().map(rib::operations),
        [2 * SINGLE_WRITES, ROUTES + 2 * SINGLE_WRITES]
    );
    let [empty, full] = times.map(median);
    show("add one route to an empty RIB", empty);
    show("add one route to 100,000", full);
    judge("add one to 100,000 / to an empty RIB", full.div_duration_f64(empty), 2.0)
}

fn main() {
    let table = rib::table(0..ROUTES);
    let met = [loading(&table), adding_one(&table), reload::run(&table)];
    if met.contains(&false) {
        std::process::exit(1);
    }
}
