//! A module that is heavy with constraints, and has no handler.

use overpane_harness::{Agent, Client};
use serde_json::{Value, json};

use crate::{EPHEMERAL, OVERPANE, ROUTES, load, medians, ratio, show, timed};

const PORTS: u64 = 1000;

fn circuit(id: u64) -> Value {
    let [port, uplink] = [id, id / 7].map(|number| format!("p{}", number % PORTS));
    json!({"id": id, "port": port, "uplink": uplink, "vlan": id / PORTS, "rate": 100, "protected": true, "backup": id ^ 1})
}

fn with_ports() -> (Agent, Client) {
    let mut agent = OVERPANE.init(&["low:1"]);
    std::fs::write(agent.file("plugins/circuits.yang"), include_str!("circuits.yang")).unwrap();
    agent.start();
    let (client, ports) = (
        agent.client("low"),
        (0..PORTS).map(|port| json!({"name": format!("p{port}"), "speed": 1000})),
    );
    load(
        &client,
        EPHEMERAL,
        &json!({"circuits:circuits": {"port": ports.collect::<Value>()}}).to_string(),
    );
    (agent, client)
}

pub(crate) fn run() {
    let documents = [ROUTES / 10, ROUTES].map(|size| {
        json!({"circuits:circuits": {"circuit": (0..size).map(circuit).collect::<Value>()}})
            .to_string()
    });
    let mut agents = Vec::new();
    let [small, large] = medians(3, |_| {
        agents.clear();
        documents
            .each_ref()
            .map(|document| load(&agents.push_mut(with_ports()).1, EPHEMERAL, document))
    });
    show("load 100,000 constrained entries", large);
    ratio("  / 10,000", large, small, 12.0);
    let url = format!("{EPHEMERAL}/circuits:circuits/circuit={ROUTES}");
    let with = |name: &str, value: u64| {
        let mut entry = circuit(ROUTES);
        (entry["backup"], entry[name]) = (0.into(), value.into());
        json!({"circuit": [entry]})
    };
    let [small, large] = medians(500, |_| {
        [0, 1].map(|at| {
            let time = timed(|| agents[at].1.send("PUT", &url, with("rate", 1)).is(201));
            agents[at].1.delete(&url).ok();
            time
        })
    });
    for (name, value, status) in
        [("vlan", 0, 412), ("rate", 1001, 412), ("backup", 2 * ROUTES, 409)]
    {
        agents[1].1.send("PUT", &url, with(name, value)).is(status);
    }
    show("add one among 100,000", large);
    ratio("  / among 10,000", large, small, 1.5);
}
