//! Upgrades `rib` again and again under a full table, while clients write.

use std::sync::atomic::AtomicBool;

use overpane_harness::{rib, rogue};

use crate::{EPHEMERAL, Ending, OVERPANE, ROUTES, churn, judge, load, show, timed};

const RELOADS: usize = 50;
const WRITERS: [&str; 4] = ["a", "b", "c", "d"];

pub(crate) fn run() {
    let agent = OVERPANE.start(&["a:1", "b:2", "c:3", "d:4"]);
    let (admin, package) = (agent.admin(), std::fs::read(agent.file("plugins/rib.wasm")).unwrap());
    load(&admin, EPHEMERAL, &rib::table(0..ROUTES));
    let (mut events, done) = (admin.subscribe("json"), AtomicBool::new(false));
    let (mut memory, mut reloads) = (Vec::new(), Vec::new());
    let mut times: Vec<_> = std::thread::scope(|scope| {
        let ending = Ending(&done);
        let writers = (ROUTES..).zip(WRITERS).map(|(index, name)| {
            let (client, done) = (agent.client(name), &done);
            scope.spawn(move || churn(&client, index, done))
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
    crate::figure("resident memory over the last ten", late / f64::from(1 << 20), "MiB");
    judge("longest write, in ms", times[times.len() - 1].as_secs_f64() * 1e3, 50.0);
    judge("memory over the last ten / over the 6th to the 15th", late / early, 1.1);
}
