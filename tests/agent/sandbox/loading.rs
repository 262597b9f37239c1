//! Installing, replacing and removing while the agent serves.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use overpane_harness::eventually;
use overpane_harness::rib::{self, MAIN};
use overpane_harness::rogue::{self, digest, says};
use serde_json::{Value, json};

use super::{data, other_modules_are_writable, with_rogue};
use crate::{EPHEMERAL, OVERPANE, RUNNING};

const LIBRARY: &str = "data/ietf-yang-library:yang-library";

#[test]
fn a_file_in_the_folder_loads_and_the_library_follows() {
    let agent = OVERPANE.start(&[]);
    let (admin, plugin) = (agent.admin(), OVERPANE.rogue("rogue").version("1.2.3"));
    let (mut events, old_id) =
        (admin.subscribe("json"), admin.read(&format!("{LIBRARY}/content-id")));
    fs::write(agent.file("rogue.wasm"), plugin.bytes()).unwrap();
    fs::rename(agent.file("rogue.wasm"), agent.file("plugins/rogue.wasm")).unwrap();
    let id = events.until("ietf-yang-library:yang-library-update")["content-id"].take();
    assert_ne!(id, old_id);
    assert_eq!(events.expect("ietf-yang-library:yang-library-change")["module-set-id"], id);
    assert_eq!(events.expect("overpane-i2rs:plugin-state-changed")["state"], "running");
    assert_eq!(admin.read(&format!("{LIBRARY}/content-id")), id);

    let module = format!("{LIBRARY}/module-set=complete/module=rogue");
    let about = &admin.read(&module)[0]["overpane-agent:plugin"];
    assert_eq!(
        [&about["version"], &about["state"], &about["counters"]["loads"]],
        ["1.2.3", "running", "1"]
    );
    assert_eq!(about["sha256"], digest(&plugin.bytes()));
    let rib = admin.read(&format!(
        "{LIBRARY}/module-set=complete/module=ietf-i2rs-rib/overpane-agent:plugin/grants"
    ));
    assert_eq!(rib["fib-table"][0]["id"], 254);
    admin.get("data/ietf-yang-library:modules-state/module=rogue,2026-01-01").ok();

    fs::remove_file(agent.file("plugins/rogue.wasm")).unwrap();
    assert_eq!(events.until("overpane-i2rs:plugin-state-changed")["state"], "removed");
    assert_eq!(
        (admin.read(&module), admin.read(&format!("{LIBRARY}/content-id"))),
        (Value::Null, old_id)
    );
}

#[test]
fn a_half_copied_file_is_harmless() {
    let (agent, admin) = with_rogue();
    let (before, next) = (data(&admin), OVERPANE.rogue("rogue").version("2.0.0").bytes());
    let module = "module bare {\n namespace bare; prefix b;\n leaf x { type string; }\n}";
    for (length, cause) in [
        (0, "not a WebAssembly"),
        (next.len() / 2, "cut short"),
        (4, "not a WebAssembly"),
        (next.len() - 1, "cut short"),
    ] {
        fs::write(agent.file("plugins/rogue.wasm"), &next[..length]).unwrap();
        let status = rogue::await_status(&admin, "rogue", "error", cause);
        assert_eq!([&status["state"], &status["version"]], ["running", "1.0.0"]);
        assert_eq!(rogue::ask(&admin, "rogue", "say 1"), "x");
    }
    fs::write(agent.file("plugins/bare.yang"), &module[..module.len() - 1]).unwrap();
    rogue::await_status(&admin, "bare", "error", "bare.yang:");

    fs::write(agent.file("plugins/rogue.wasm"), next).unwrap();
    fs::write(agent.file("plugins/bare.yang"), module).unwrap();
    assert_eq!(rogue::await_status(&admin, "rogue", "version", "2.0.0")["error"], Value::Null);
    rogue::await_status(&admin, "bare", "state", "running");
    assert_eq!(data(&admin), before);
    admin.send("PATCH", RUNNING, json!({"bare:x": "y"})).ok();
}

#[test]
fn an_upgrade_and_a_rollback_keep_subscriptions_and_owners() {
    let (mut agent, admin) = with_rogue();
    let (low, high, memory) =
        (agent.client("low"), agent.client("high"), rogue::memory(&admin, "rogue"));
    let mut events = low.subscribe("json");
    agent.run("plugin rollback rogue").fails_with(&["no earlier version"]);
    let outranked =
        || rogue::put(&low, EPHEMERAL, "rogue", "passing", json!({"size": 9})).error(409, "in-use");
    outranked();

    assert_eq!(
        OVERPANE.rogue("rogue").version("2.0.0").install(&agent).ok(),
        "rogue 2.0.0 is serving\n"
    );
    assert_eq!(outranked()["error-info"]["overpane-i2rs:owner"], "high");
    assert_eq!(agent.run("plugin rollback rogue").ok(), "rogue 1.0.0 is serving\n");
    assert_eq!(rogue::memory(&admin, "rogue"), memory);
    high.delete(&format!("{EPHEMERAL}/rogue:box/item=passing")).ok();
    events.until("overpane-i2rs:released");

    agent.stop();
    agent.start();
    let listed = agent.run("plugin list").ok();
    assert!(
        listed.lines().any(|line| line.starts_with("rogue ") && line.contains("1.0.0")),
        "{listed}"
    );
    assert_eq!(agent.run("plugin rollback rogue").ok(), "rogue 2.0.0 is serving\n");
}

#[test]
fn removing_a_module_with_data_or_dependants_takes_force() {
    let (mut agent, admin) = with_rogue();
    agent.run("plugin remove rogue").fails_with(&["/rogue:box", "--force"]);
    OVERPANE.rogue("leaning").importing("rogue").install(&agent).ok();
    rogue::put(&admin, RUNNING, "leaning", "a", json!({})).ok();
    let before = data(&admin);
    agent.run("plugin remove rogue").fails_with(&["imported by leaning", "--force"]);
    fs::remove_file(agent.file("plugins/leaning.wasm")).unwrap();
    assert_eq!(
        rogue::await_status(&admin, "leaning", "error", "was not removed")["state"],
        "running"
    );
    assert_eq!(data(&admin), before);

    assert_eq!(
        agent.run("plugin remove rogue --force").ok(),
        "rogue was removed\nleaning was removed\n"
    );
    assert!(!agent.file("plugins/rogue.wasm").exists());
    agent.run("plugin remove rogue").fails_with(&["nothing called"]);
    agent.stop();
    agent.start();
    OVERPANE.rogue("rogue").install(&agent).ok();
    assert_eq!(agent.admin().read("data/rogue:box"), Value::Null);
}

#[test]
fn a_restart_with_a_plugin_missing_or_broken_keeps_its_data() {
    let (mut agent, admin) = with_rogue();
    let stored = admin.read(&format!("{RUNNING}/rogue:box"));
    agent.stop();
    fs::write(agent.file("plugins/rogue.wasm"), "broken").unwrap();
    agent.start();
    says(&rogue::status(&agent.admin(), "rogue")["error"], "not a WebAssembly component");
    assert_eq!(agent.admin().read(&format!("{RUNNING}/rogue:box")), stored);

    agent.stop();
    fs::remove_file(agent.file("plugins/rogue.wasm")).unwrap();
    agent.start();
    let admin = agent.admin();
    admin.get("data/rogue:box").is(404);
    other_modules_are_writable(&admin);
    admin.send("PUT", RUNNING, admin.get(RUNNING).text).ok();
    OVERPANE.rogue("rogue").install(&agent).ok();
    assert_eq!(admin.read(&format!("{RUNNING}/rogue:box")), stored);
    assert_eq!(rogue::memory(&admin, "rogue")["rogue:box/item=local"]["size"], 1);
}

#[test]
fn a_component_for_an_unknown_interface_names_both_versions() {
    let agent = OVERPANE.start(&[]);
    let (mut bytes, known) = (OVERPANE.rogue("rogue").bytes(), b"handler@1.0.0");
    while let Some(at) = bytes.windows(known.len()).position(|window| window == known) {
        bytes[at..at + known.len()].copy_from_slice(b"handler@9.1.0");
    }
    agent.install("future.wasm", bytes).fails_with(&["version 9.1.0", "this agent has 1.0.0"]);
}

#[test]
fn compiled_code_is_cached_and_a_damaged_copy_is_not_run() {
    let mut agent = OVERPANE.init(&[]);
    fs::remove_file(agent.file("cache")).unwrap();
    for other in ["interfaces", "rib", "topology"] {
        fs::remove_file(agent.file(&format!("plugins/{other}.wasm"))).unwrap();
    }
    agent.start();
    let cached = fs::read_dir(agent.file("cache")).unwrap().next().unwrap().unwrap().path();
    let (compiled, stamp) =
        (fs::read(&cached).unwrap(), || cached.metadata().unwrap().modified().unwrap());
    let written = stamp();
    agent.run("plugin reload thermostat").ok();
    assert_eq!(stamp(), written);

    let mut damaged = compiled.clone();
    damaged[compiled.len() / 2] ^= 1;
    fs::write(&cached, damaged).unwrap();
    agent.run("plugin reload thermostat").ok();
    assert!(fs::read(&cached).unwrap() == compiled);
}

/// The benchmark does this at full size, and measures it.
#[test]
fn reloads_under_load_fail_no_request_and_move_no_route() {
    let agent = OVERPANE.start(&["a:1", "b:2", "c:3", "d:4"]);
    let admin = agent.admin();
    admin.send("PATCH", EPHEMERAL, rib::table(0..2000)).ok();
    let done = AtomicBool::new(false);
    let added: u64 = std::thread::scope(|scope| {
        let writers = [("a", 1), ("b", 2), ("c", 3), ("d", 4)].map(|(name, block)| {
            let (client, done) = (agent.client(name), &done);
            scope.spawn(move || {
                let indexes =
                    (block * 100_000..block * 100_000 + 50_000).take_while(|_| !done.load(Relaxed));
                let add = |index| match index % 2 {
                    0 => assert_eq!(rib::add(&client, &[rib::numbered(index)])["success-count"], 1),
                    _ => drop(
                        client
                            .send(
                                "POST",
                                &format!("{EPHEMERAL}/{MAIN}"),
                                json!({"route-list": [rib::numbered(index)]}),
                            )
                            .ok(),
                    ),
                };
                indexes.map(add).count() as u64
            })
        });
        eventually("the writers to start", || (rib::count(&admin) > 2010).then_some(()));
        let runs: Vec<_> = (0..4)
            .flat_map(|round| {
                // A new schema also makes requests in flight be read again.
                let module = format!(
                    "module m{round} {{ namespace m{round}; prefix m; leaf x {{ type string; }} }}"
                );
                [agent.run("plugin reload rib"), agent.install("m.yang", module)]
            })
            .collect();
        done.store(true, Relaxed);
        runs.into_iter().for_each(|run| drop(run.ok()));
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    });
    assert_eq!((rib::count(&admin), rib::operations(&admin)), (2000 + added, 2000 + added));
    assert_eq!(rogue::counter(&admin, "rib", "loads"), 5);
}
