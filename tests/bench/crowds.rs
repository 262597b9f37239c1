//! Many clients at once: writers, readers and subscribers.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use overpane_harness::{Agent, rib};
use serde_json::json;

use crate::{
    EPHEMERAL, Ending, ROUTES, RUNNING, churn, figure, judge, load, medians, millis, one_route,
    ratio, show, start, timed,
};

const SPELL: Duration = Duration::from_secs(3);

pub(crate) fn run() {
    [1, 8, 64].into_iter().for_each(writers);
    readers();
    subscribers();
}

fn writers(count: u64) {
    let (agent, done) = (start(), AtomicBool::new(false));
    let clients: Vec<_> = (0..count).map(|_| agent.client("low")).collect();
    clients.iter().for_each(|client| assert_eq!(rib::count(client), 0));
    let writes: usize = std::thread::scope(|scope| {
        let done = &done;
        let threads: Vec<_> = (0..)
            .zip(&clients)
            .map(|(index, client)| scope.spawn(move || churn(client, index, done)))
            .collect();
        std::thread::sleep(SPELL);
        done.store(true, Relaxed);
        threads.into_iter().map(|thread| thread.join().unwrap().len()).sum()
    });
    assert_eq!(rib::operations(&clients[0]), writes as u64);
    figure(
        &format!("writes of one route, {count} at a time"),
        writes as f64 / SPELL.as_secs_f64(),
        "a second",
    );
}

fn readers() {
    let (agent, done, table) = (start(), AtomicBool::new(false), rib::table(1..10 * ROUTES));
    let ([reader, writer], (url, body)) =
        (["high", "low"].map(|name| agent.client(name)), one_route(EPHEMERAL, 0));
    reader.send("PUT", &url, body).ok();
    let mut times = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| (Ending(&done), load(&writer, EPHEMERAL, &table)).1);
        while !done.load(Relaxed) {
            times.push(timed(|| reader.get(&url).is(200)));
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    times.sort();
    judge(
        "99th percentile of reads during a load of 1,000,000, in ms",
        millis(times[times.len() * 99 / 100]),
        10.0,
    );
}

/// Follows each change of the ephemeral datastore.
fn subscribe(agent: &Agent) -> impl Read + Send + use<> {
    let client = agent.client("high");
    let terms = json!({"ietf-yang-push:datastore": "overpane-i2rs:ephemeral", "ietf-yang-push:on-change": {}});
    let output = client.call("ietf-subscribed-notifications:establish-subscription", terms).value();
    let url = output["ietf-restconf-subscribed-notifications:uri"]
        .as_str()
        .unwrap()
        .split("/restconf/")
        .nth(1)
        .unwrap();
    client.open("GET", url, &[], &[]).unwrap().into_body().into_reader()
}

fn subscribers() {
    let agents = [start(), start()];
    // The logs for replay are then full before memory is first measured.
    for agent in &agents {
        load(&agent.admin(), RUNNING, r#"{"overpane-agent:notifications": {"replay-size": 1024}}"#);
    }
    let clients = agents.each_ref().map(|agent| agent.client("low"));
    let _stalled = subscribe(&agents[1]);
    let readers: Vec<_> = (0..100)
        .map(|_| subscribe(&agents[1]))
        .map(|mut stream| {
            std::thread::spawn(move || {
                let (mut piece, mut total) = (vec![0; 64 << 10], 0);
                while let Ok(count @ 1..) = stream.read(&mut piece) {
                    total += count;
                }
                total
            })
        })
        .collect();
    let mut memory = Vec::new();
    // In spells, so that the work for subscribers does not fall in the other agent's time.
    let [alone, watched] = medians(20, |_| {
        let times = clients.each_ref().map(|client| {
            let (url, body) = one_route(EPHEMERAL, 0);
            medians(500, |_| {
                [
                    timed(|| client.send("PUT", &url, &body).is(201)),
                    timed(|| client.delete(&url).is(204)),
                ]
            })[0]
        });
        std::thread::sleep(Duration::from_millis(200));
        memory.push(agents[1].memory() as f64);
        times
    });
    drop(agents);
    readers.into_iter().for_each(|reader| assert!(reader.join().unwrap() > 10_000));
    show("a write with 100 subscribers, and one that does not read", watched);
    ratio("  / with none", watched, alone, 1.5);
    judge("  memory after 20,000 writes / after 10,000", memory[19] / memory[9], 1.1);
}
