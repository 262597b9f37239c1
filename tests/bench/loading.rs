//! 100,000 routes at once, in each way that there is.

use std::io::Read;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::time::Duration;

use overpane_harness::{Agent, Client, Run, docs, rib};
use serde_json::json;
use yang5::data::DataFormat;

use crate::libyang::parse_and_validate;
use crate::netconf::{self, Session};
use crate::{
    EPHEMERAL, OVERPANE, ROUTES, RUNNING, RUNS, figure, judge, load, median, medians, millis,
    ratio, show, start, timed,
};

const CBOR: &str = "application/yang-data+cbor";

/// Times one way of filling the RIB of a new agent.
fn filling(fill: impl FnOnce(&Agent, &Client) -> Duration) -> Duration {
    let agent = start();
    let client = agent.client("low");
    assert_eq!(rib::count(&client), 0);
    let time = fill(&agent, &client);
    assert_eq!(rib::count(&client), ROUTES);
    time
}

fn fetch(client: &Client, media_type: &str) -> Vec<u8> {
    let (response, mut bytes) =
        (client.open("GET", EPHEMERAL, &[("Accept", media_type)], &[]).unwrap(), Vec::new());
    response.into_body().into_reader().read_to_end(&mut bytes).unwrap();
    bytes
}

/// The time that `rib` has spent in the sandbox.
fn sandboxed(client: &Client) -> Duration {
    let microseconds = client.read("data/overpane-agent:plugins/installed=rib/counters/call-time");
    Duration::from_micros(microseconds.as_str().unwrap().parse().unwrap())
}

pub(crate) fn run() {
    let (table, xml) = (rib::table(0..ROUTES), netconf::table(0..ROUTES));
    let routes: Vec<_> = (0..ROUTES).map(rib::numbered).collect();
    let input =
        json!({"input": {"rib-name": "main", "routes": {"route-list": routes}}}).to_string();
    let (mut reads, mut growth, mut in_sandbox, mut cbor) = (Vec::new(), 0, Vec::new(), Vec::new());
    let at_level = |level| {
        filling(|agent, client| {
            load(
                &agent.admin(),
                RUNNING,
                r#"{"overpane-agent:policy": {"ephemeral-validation": "syntax"}}"#,
            );
            let routes = json!({"rib-list": [{"name": "main", "route-list": routes}]}).to_string();
            load(
                client,
                &format!("{EPHEMERAL}/{}?ephemeral-validation={level}", rib::MAIN),
                &routes,
            )
        })
    };
    let [l, l_xml, patch, rpc, edit_config, in_cbor, full, no_referential, syntax] =
        medians(RUNS, |_| {
            [
                parse_and_validate(&table, DataFormat::JSON),
                parse_and_validate(&xml, DataFormat::XML),
                filling(|agent, client| {
                    let (before, time) = (sandboxed(client), load(client, EPHEMERAL, &table));
                    in_sandbox.push(sandboxed(client) - before);
                    let (_, resident, mut text) = (agent.peak_memory(), agent.memory(), Vec::new());
                    reads.push(timed(|| text = fetch(client, "application/yang-data+json")));
                    growth = growth.max(agent.peak_memory().saturating_sub(resident));
                    assert_eq!(
                        String::from_utf8(text).unwrap().matches("route-index").count() as u64,
                        ROUTES
                    );
                    cbor = fetch(client, CBOR);
                    time
                }),
                filling(|_, client| {
                    timed(|| client.send("POST", "operations/ietf-i2rs-rib:route-add", &input).ok())
                }),
                filling(|agent, _| Session::to(agent, "low").edit("ephemeral", &xml)),
                filling(|_, client| {
                    timed(|| {
                        client.request("PATCH", EPHEMERAL, &[("Content-Type", CBOR)], &cbor).ok()
                    })
                }),
                at_level("full-check"),
                at_level("no-referential"),
                at_level("syntax"),
            ]
        });
    show("L: libyang parses and validates 100,000 routes, in JSON", l);
    show("L in XML", l_xml);
    for (way, time, base) in
        [("PATCH", patch, l), ("route-add", rpc, l), ("edit-config over SSH", edit_config, l_xml)]
    {
        show(&format!("load 100,000 by {way}"), time);
        ratio("  / L", time, base, 0.2);
    }
    show("load 100,000 by PATCH in CBOR", in_cbor);
    figure("  its size / that of JSON", cbor.len() as f64 / table.len() as f64, "");
    figure("load at no-referential / at full-check", no_referential.div_duration_f64(full), "");
    figure("load at syntax / at full-check", syntax.div_duration_f64(full), "");
    show("load a mix of 100,000, by four owners", median((0..RUNS).map(|_| mix())));
    let read = median(reads);
    show("read 100,000", read);
    ratio("  / L", read, l, 0.1);
    figure("  the most that memory grew meanwhile", growth as f64 / f64::from(1 << 20), "MiB");

    let (in_sandbox, native) = (median(in_sandbox), natively());
    show("of a load by PATCH, in the sandbox", in_sandbox);
    show("the same changes in the handler compiled natively", native);
    ratio(
        "load / the load with the one time in place of the other",
        patch,
        patch - in_sandbox + native,
        1.2,
    );

    let mut agent = OVERPANE.start(&[]);
    let [ready] = medians(2 * RUNS, |_| {
        agent.stop();
        [timed(|| agent.start())]
    });
    judge("start to ready, in ms", millis(ready), 300.0);
}

fn natively() -> Duration {
    let (mut cargo, project) = (Command::new("cargo"), docs::root().join("plugins/rib"));
    OVERPANE.run(&project, ["plugin", "generate", "."]).ok();
    cargo.current_dir(project).env("CARGO_TARGET_DIR", OVERPANE.target().join("plugins/build"));
    let output = Run::of(
        cargo.args("test --release --locked --features bench native -- --nocapture".split(' ')),
    )
    .ok();
    median(output.lines().filter_map(|line| {
        Some(Duration::from_micros(line.split("microseconds: ").nth(1)?.parse().ok()?))
    }))
}

/// One in five is IPv6. Prefix lengths, next hops and preferences vary, and the order is random.
fn mix() -> Duration {
    let (agent, mut random) =
        (OVERPANE.start(&["0:1", "1:2", "2:3", "3:4"]), fastrand::Rng::with_seed(1));
    let names = r#"{"overpane-agent:plugins": {"plugin": [{"name": "rib", "grants": {"fib-table": [{"id": 254, "name": ["six"]}]}}]}}"#;
    load(&agent.admin(), RUNNING, names);
    let mut indexes: Vec<_> = (0..ROUTES).collect();
    random.shuffle(&mut indexes);
    let mut time = Duration::ZERO;
    overpane_harness::eventually("the grant", || {
        agent
            .admin()
            .get("data/overpane-agent:plugins/installed=rib/counters/loads")
            .text
            .contains('2')
            .then_some(())
    });
    for (owner, indexes) in indexes.chunks(indexes.len() / 4).enumerate() {
        let (mut four, mut six) = (Vec::new(), Vec::new());
        for &index in indexes {
            let (prefix, hop) =
                (Ipv4Addr::from_bits((16 << 24) + ((index as u32) << 13)), random.u16(1..1000));
            let mut route = rib::route(
                index,
                &format!("{prefix}/{}", random.u8(19..=24)),
                &format!("198.18.{}.{}", hop / 250, hop % 250 + 1),
            );
            route["route-attributes"]["route-preference"] = random.u8(1..8).into();
            if index % 5 == 0 {
                let prefix = Ipv6Addr::from_bits((0x2a00 << 112) + (u128::from(index) << 96));
                route["match"] = json!({"ipv6": {"dest-ipv6-prefix": format!("{prefix}/{}", random.u8(32..=48))}});
                route["nexthop"] =
                    json!({"nexthop-base": {"ipv6-address": format!("2001:db8::{hop:x}")}});
            }
            if index % 5 == 0 { &mut six } else { &mut four }.push(route);
        }
        let ribs = [("main", 4, four), ("six", 6, six)].map(|(name, version, routes)| json!({"name": name, "address-family": format!("ipv{version}-address-family"), "route-list": routes}));
        time += load(
            &agent.client(&owner.to_string()),
            EPHEMERAL,
            &json!({"ietf-i2rs-rib:routing-instance": {"rib-list": ribs}}).to_string(),
        );
    }
    assert_eq!(rib::count(&agent.admin()), ROUTES);
    time
}
