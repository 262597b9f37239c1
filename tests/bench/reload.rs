//! Upgrades `rib` again and again under a full table, while clients write.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use overpane_harness::rib::{self, MAIN};
use overpane_harness::{Client, rogue};
use serde_json::json;

use crate::{EPHEMERAL, OVERPANE, ROUTES, judge, load, show, timed};

const RELOADS: usize = 50;
const WRITERS: [&str; 4] = ["a", "b", "c", "d"];

/// Adds and deletes one route until told to stop, and gives the time of each write.
fn write(client: &Client, index: u64, done: &AtomicBool) -> Vec<Duration> {
    let (url, body) = (
        format!("{EPHEMERAL}/{MAIN}/route-list={index}"),
        json!({"route-list": [rib::numbered(index)]}).to_string(),
    );
    let mut times = Vec::new();
    while !done.load(Relaxed) && times.len() < 10_000_000 {
        times.push(timed(|| drop(client.send("PUT", &url, &body).is(201))));
        times.push(timed(|| drop(client.delete(&url).is(204))));
    }
    times
}

/// Sets a flag when it goes, so that the writers stop even if the reloads fail.
struct Ending<'f>(&'f AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

pub(crate) fn run(table: &str) -> bool {
    let agent = OVERPANE.start(&["a:1", "b:2", "c:3", "d:4"]);
    let (admin, package) = (agent.admin(), std::fs::read(agent.file("plugins/rib.wasm")).unwrap());
    load(&admin, table);
    let (mut events, done) = (admin.subscribe("json"), AtomicBool::new(false));
    let (mut memory, mut reloads) = (Vec::new(), Vec::new());
    let mut times: Vec<_> = std::thread::scope(|scope| {
        let ending = Ending(&done);
        let writers = (ROUTES..).zip(WRITERS).map(|(index, name)| {
            let (client, done) = (agent.client(name), &done);
            scope.spawn(move || write(&client, index, done))
        });
        let writers: Vec<_> = writers.collect();
        let connections = overpane_harness::eventually("the writers to connect", || {
            Some(agent.connections()).filter(|open| open.len() == WRITERS.len() + 1)
        });
        for round in 0..RELOADS {
            let next = rogue::repacked(&package, &format!("0.2.{round}"));
            reloads.push(timed(|| drop(rogue::install(&admin, &next).ok())));
            memory.push(agent.memory());
        }
        assert!(connections.is_subset(&agent.connections()), "a session was dropped");
        drop(ending);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    while events.until("overpane-i2rs:plugin-state-changed")["version"]
        != format!("0.2.{}", RELOADS - 1)
    {}
    assert_eq!(
        (rib::count(&admin), rib::operations(&admin)),
        (ROUTES, ROUTES + times.len() as u64)
    );

    times.sort();
    println!(
        "{RELOADS} upgrades of rib with 100,000 routes: {} writes by 4 clients, and none failed",
        times.len()
    );
    show("one upgrade", crate::median(reloads));
    show("a write meanwhile, median", times[times.len() / 2]);
    let [early, late] =
        [5..15, RELOADS - 10..RELOADS].map(|range| memory[range].iter().sum::<u64>() as f64 / 10.0);
    println!("{:<58}{:>10.0} MiB", "resident memory over the last ten", late / f64::from(1 << 20));
    judge("longest write, in ms", times[times.len() - 1].as_secs_f64() * 1e3, 50.0)
        & judge("memory over the last ten / over the 6th to the 15th", late / early, 1.1)
}
