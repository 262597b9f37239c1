//! What one route costs as the table grows to a million.

use std::time::Duration;

use overpane_harness::rib::{self, MAIN};
use overpane_harness::{Agent, Client};

use crate::netconf::{RIB, Session};
use crate::{
    EPHEMERAL, ROUTES, RUNNING, figure, judge, load, median, medians, one_route, plot, ratio, show,
    start, timed,
};

const MILLION: u64 = 1_000_000;
const ROUNDS: usize = 500;
const KINDS: [&str; 7] = [
    "add one",
    "pre-empt one",
    "delete one",
    "read one by key",
    "read one by subtree filter",
    "read one by XPath",
    "the cheapest GET",
];

struct Table {
    session: Session,
    clients: [Client; 2],
    agent: Agent,
}

impl Table {
    fn new() -> Self {
        let agent = start();
        Self {
            clients: ["low", "high"].map(|name| agent.client(name)),
            session: Session::to(&agent, "low"),
            agent,
        }
    }

    /// The time of each of the kinds.
    fn round(&mut self, index: u64) -> [Duration; 7] {
        let ([low, high], (url, body)) = (&self.clients, one_route(EPHEMERAL, index));
        let mut filtered = |filter: String| {
            self.session.call(
                &format!("<get-config><source><ephemeral/></source>{filter}</get-config>"),
                "</route-index>",
                1,
            )
        };
        let add = timed(|| low.send("PUT", &url, &body).is(201));
        let by_key = timed(|| low.get(&url).is(200));
        let by_subtree = filtered(format!(
            r#"<filter><routing-instance xmlns="{RIB}"><rib-list><name>main</name><route-list><route-index>{index}</route-index></route-list></rib-list></routing-instance></filter>"#
        ));
        let by_xpath = filtered(format!(
            r#"<filter type="xpath" xmlns:r="{RIB}" select="/r:routing-instance/r:rib-list[r:name='main']/r:route-list[r:route-index='{index}']"/>"#
        ));
        let other = body.replace("192.0.2.", "198.51.100.");
        let preempt = timed(|| high.send("PUT", &url, &other).is(204));
        [
            add,
            preempt,
            timed(|| high.delete(&url).is(204)),
            by_key,
            by_subtree,
            by_xpath,
            timed(|| high.get("yang-library-version").is(200)),
        ]
    }
}

pub(crate) fn run() {
    let (mut empty, mut points, mut loads) = (Table::new(), Vec::new(), Vec::new());
    for size in [100, 1000, 10_000, ROUTES, MILLION] {
        let (document, mut times, mut full) = (rib::table(0..size), Vec::new(), Table::new());
        let mut idle = 0;
        for _ in 0..3 {
            full = Table::new();
            idle = full.agent.memory();
            times.push(load(&full.clients[0], EPHEMERAL, &document));
        }
        loads.push(median(times));
        let rounds: Vec<_> =
            (size..).take(ROUNDS).map(|index| [empty.round(index), full.round(index)]).collect();
        assert_eq!(
            (rib::count(&full.clients[0]), rib::operations(&full.clients[0])),
            (size, size + 3 * ROUNDS as u64)
        );
        let [base, at_size] = [0, 1].map(|side| medians(ROUNDS, |round| rounds[round][side]));
        points.push((size, [loads[loads.len() - 1], at_size[0], at_size[3]]));
        if size == MILLION {
            for (at, kind) in KINDS.iter().enumerate() {
                show(&format!("{kind}, among 1,000,000"), at_size[at]);
                if at < 6 {
                    ratio("  / on an empty RIB", at_size[at], base[at], 1.5);
                }
                if at < 3 {
                    ratio("  / the cheapest GET", at_size[at], at_size[6], 3.0);
                }
            }
            // The agent gives freed memory back about once a second.
            std::thread::sleep(Duration::from_secs(3));
            let [resident, peak] = [full.agent.memory(), full.agent.peak_memory()]
                .map(|bytes| (bytes - idle) as f64 / size as f64);
            judge("resident bytes a route", resident, 500.0);
            judge("  at the peak", peak, 1000.0);
            figure("resident with no routes", idle as f64 / f64::from(1 << 20), "MiB");
        }
    }
    show("load 1,000,000", loads[4]);
    ratio("  / 100,000", loads[4], loads[3], 12.0);
    plot::draw(["load all", "add one", "read one"], &points);
    in_running(&empty.agent);
}

fn in_running(empty: &Agent) {
    let full = start();
    let clients = [empty.admin(), full.admin()];
    show("load 1,000,000 into running", load(&clients[1], RUNNING, &rib::table(0..MILLION)));
    let [add, delete, add_full, delete_full] = medians(ROUNDS, |round| {
        let (url, body) = one_route(RUNNING, MILLION + round as u64);
        let [[one, two], [three, four]] = clients.each_ref().map(|client| {
            [
                timed(|| client.send("PUT", &url, &body).is(201)),
                timed(|| client.delete(&url).is(204)),
            ]
        });
        [one, two, three, four]
    });
    assert_eq!(rib::count(&clients[1]), MILLION);
    clients[1].get(&format!("{RUNNING}/{MAIN}/route-list={}", MILLION - 1)).is(200);
    for (kind, time, base) in [("add", add_full, add), ("delete", delete_full, delete)] {
        show(&format!("{kind} one in running, among 1,000,000"), time);
        ratio("  / on an empty RIB", time, base, 1.5);
    }
}
