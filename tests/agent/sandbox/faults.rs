//! Traps and missed deadlines.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixListener;

use overpane_harness::rogue::{self, says};
use overpane_harness::{Agent, Client, rib};
use serde_json::{Value, json};

use super::{data, granting, other_modules_are_writable, with_rogue};
use crate::{EFFECTIVE, EPHEMERAL, OVERPANE, RUNNING};

/// Sets limits, and waits for the instance that has them.
fn tighten(admin: &Client, plugin: &str, limits: Value) {
    let loads = rogue::counter(admin, plugin, "loads");
    rogue::limit(admin, plugin, limits);
    rogue::await_loads(admin, plugin, loads + 1);
}

#[track_caller]
fn is_contained(deed: &str, limits: Value, app_tag: &str, cause: &str) -> Agent {
    let (agent, admin) = with_rogue();
    tighten(&admin, "rogue", limits);
    let (before, memory) = (data(&admin), rogue::memory(&admin, "rogue"));
    for (when, datastore, loads) in [("on-validate", RUNNING, 3), ("on-apply", EPHEMERAL, 4)] {
        let reply = rogue::put(&admin, datastore, "rogue", "bad", json!({when: deed}));
        let error = reply.error(500, "operation-failed");
        assert_eq!(error["error-app-tag"], app_tag, "{error}");
        assert_eq!(error["error-info"]["overpane-i2rs:plugin"], "rogue");
        says(&error["error-message"], cause);
        assert_eq!(data(&admin), before);
        other_modules_are_writable(&admin);
        rogue::await_loads(&admin, "rogue", loads);
        assert_eq!(rogue::memory(&admin, "rogue"), memory);
    }
    rogue::put(&admin, RUNNING, "rogue", "good", json!({})).ok();
    assert_eq!(rogue::counter(&admin, "rogue", "faults"), 2);
    agent
}

#[test]
fn an_endless_loop_is_stopped() {
    is_contained("loop", json!({"call-time": 1000}), "plugin-timed-out", "deadline of 1000 ms");
}

#[test]
fn a_long_sleep_is_stopped() {
    is_contained(
        "sleep",
        json!({"transaction-time": 1000}),
        "plugin-timed-out",
        "deadline of 1000 ms",
    );
}

#[test]
fn a_memory_hog_is_stopped() {
    is_contained("hog", json!({"memory": 16}), "plugin-trapped", "16 MiB of memory");
}

#[test]
fn deep_recursion_is_stopped() {
    is_contained("recurse", json!({"stack": 256}), "plugin-trapped", "stack of 256 KiB");
}

/// The deadline is far beyond the client's patience, so the reply cannot have waited for it.
#[test]
fn a_panic_is_reported_at_once_and_logged_with_its_place() {
    let limits = json!({"call-time": 3_600_000, "transaction-time": 3_600_000});
    let log = is_contained("panic", limits, "plugin-trapped", "panicked").log();
    assert!(
        log.lines().any(|line| line.contains("told to panic") && line.contains("deeds.rs:")),
        "{log}"
    );
}

#[test]
fn too_large_a_table_stops_the_load() {
    let agent = OVERPANE.start(&[]);
    rogue::limit(&agent.admin(), "rogue", json!({"table-elements": 2}));
    OVERPANE.rogue("rogue").install(&agent).fails_with(&["limit of 2 table elements"]);
}

#[test]
fn a_trap_halfway_undoes_every_handler_and_every_effect() {
    let (_agent, admin) = granting(
        "store = true\nlinks = true\nfib-tables = [254]",
        &["store", "links", "fib --table 254"],
    );
    let (before, mtu) = (data(&admin), rogue::ask(&admin, "rogue", "mtu eth0"));
    let mut events = admin.subscribe("json");
    let effects = r#"route 254 203.0.113.0/24; store key 4; set-mtu eth0 1280; notify rogue:alarm {"level":1}"#;
    let mut body: Value = serde_json::from_str(&rib::table(0..3)).unwrap();
    body["rogue:box"] =
        json!({"item": [{"name": "a", "on-apply": effects}, {"name": "b", "on-apply": "panic"}]});
    admin.send("PATCH", RUNNING, &body).error(500, "operation-failed");

    rogue::await_loads(&admin, "rogue", 2);
    assert_eq!((data(&admin), rib::operations(&admin)), (before, 0));
    assert_eq!(rogue::ask(&admin, "rogue", "keys"), "");
    assert_eq!(rogue::ask(&admin, "rogue", "mtu eth0"), mtu);

    body["rogue:box"] = json!({"item": [{"name": "a", "on-apply": effects.replace(":1}", ":2}")}]});
    admin.send("PATCH", RUNNING, &body).ok();
    assert_eq!(events.until("rogue:alarm")["level"], 2);
    assert_eq!(rib::count(&admin), 4);
    assert_eq!(rogue::ask(&admin, "rogue", "keys"), "key");
    assert_eq!(rogue::ask(&admin, "rogue", "mtu eth0"), "1280");
}

#[test]
fn when_the_second_of_three_times_out_the_first_rolls_back_and_all_hear() {
    let agent = OVERPANE.start(&[]);
    let admin = agent.admin();
    rogue::limit(&admin, "second", json!({"call-time": 1000}));
    OVERPANE.rogue("first").install(&agent).ok();
    OVERPANE.rogue("second").importing("first").install(&agent).ok();
    OVERPANE.rogue("third").importing("second").install(&agent).ok();
    let item = |deed| json!({"item": [{"name": "a", "on-apply": deed}]});
    let write = |deed| {
        admin.send(
            "PATCH",
            RUNNING,
            json!({"third:box": item(""), "second:box": item(deed), "first:box": item("")}),
        )
    };

    let mut heard = rogue::heard(&agent, || drop(write("loop").error(500, "operation-failed")));
    heard.retain(|line| !line.ends_with(":box"));
    assert_eq!(
        heard,
        [
            "first: set first:box/item=a",
            "second: set second:box/item=a",
            "third: aborted",
            "first: delete first:box/item=a",
            "first: aborted"
        ]
    );
    assert_eq!(rogue::memory(&admin, "first"), json!({}));

    write("").ok();
    let mut heard = rogue::heard(&agent, || drop(admin.send("PUT", RUNNING, json!({})).ok()));
    heard.retain(|line| line.contains("item"));
    assert_eq!(
        heard,
        ["third", "second", "first"].map(|name| format!("{name}: delete {name}:box/item=a"))
    );
}

/// The first batches of a large write are applied before the last is judged.
#[test]
fn a_large_write_that_fails_at_its_end_leaves_nothing() {
    let (_agent, admin) = granting("store = true", &["store"]);
    let before = (data(&admin), rogue::memory(&admin, "rogue"));
    let write = |when: &str, deed| {
        let items =
            (0..1500).map(|at| json!({"name": format!("a{at}"), "on-apply": "store key 4"}));
        let items: Vec<_> = items.chain([json!({"name": "z", when: deed})]).collect();
        admin.send("PATCH", RUNNING, json!({"rogue:box": {"item": items}}))
    };
    for when in ["on-validate", "on-apply"] {
        let error = write(when, "refuse no").error(400, "invalid-value");
        assert_eq!(error["error-path"], "/rogue:box/item[name='z']");
        assert_eq!((data(&admin), rogue::memory(&admin, "rogue")), before);
        assert_eq!(rogue::ask(&admin, "rogue", "keys"), "");
    }
    write("on-apply", "").ok();
    assert_eq!(rogue::memory(&admin, "rogue").as_object().unwrap().len(), 1502);
    assert_eq!(rogue::counter(&admin, "rogue", "faults"), 0);
}

#[test]
fn a_refusal_is_not_a_fault() {
    let (_agent, admin) = with_rogue();
    let error = rogue::put(&admin, RUNNING, "rogue", "a", json!({"on-apply": "refuse my-tag"}))
        .error(400, "invalid-value");
    assert_eq!(error["error-app-tag"], "my-tag");
    assert_eq!(error["error-path"], "/rogue:box/item[name='a']");
    let forged = rogue::run(&admin, "rogue", "refuse plugin-trapped").error(400, "invalid-value");
    assert_eq!(forged["error-app-tag"], Value::Null);
    assert_eq!(
        ["refusals", "faults", "loads"].map(|name| rogue::counter(&admin, "rogue", name)),
        [2, 0, 1]
    );
}

#[test]
fn a_plugin_that_keeps_failing_is_quarantined_and_its_data_stays_readable() {
    let (agent, admin) = with_rogue();
    tighten(&admin, "rogue", json!({"restarts": 3}));
    let mut events = admin.subscribe("json");
    // Each instance sets a timer when it takes over, and panics when that is due.
    rogue::put(
        &admin,
        EPHEMERAL,
        "rogue",
        "bomb",
        json!({"on-activate": "timer", "on-apply": "timer"}),
    )
    .ok();
    let before = data(&admin);
    while events.until("overpane-i2rs:plugin-state-changed")["state"] != "quarantined" {}
    assert_eq!(rogue::counter(&admin, "rogue", "faults"), 4);

    let error = rogue::put(&admin, RUNNING, "rogue", "a", json!({})).error(500, "operation-failed");
    assert_eq!(error["error-app-tag"], "plugin-quarantined");
    assert_eq!(admin.read("data/rogue:box")["item"].as_array().unwrap().len(), 3);
    other_modules_are_writable(&admin);
    assert_eq!(data(&admin), before);
    assert!(agent.run("plugin list").ok().contains("quarantined"));

    agent.run("plugin reload rogue").ok();
    assert!(rogue::counter(&admin, "rogue", "loads") > 5);
}

#[test]
fn a_stuck_handler_holds_up_no_read_of_stored_data() {
    let (agent, admin) =
        granting("connections = [\"daemon\"]", &["connection daemon --unix daemon.sock"]);
    tighten(&admin, "rogue", json!({"call-time": 3_600_000, "transaction-time": 3_600_000}));
    rogue::put(&admin, RUNNING, "rogue", "a", json!({"size": 1})).ok();
    let (before, daemon) =
        (data(&admin), UnixListener::bind(agent.outside("daemon.sock")).unwrap());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            rogue::put(
                &agent.admin(),
                RUNNING,
                "rogue",
                "b",
                json!({"on-apply": "ask daemon hello"}),
            )
        });
        let mut held = BufReader::new(daemon.accept().unwrap().0);
        held.read_line(&mut String::new()).unwrap();
        assert_eq!(data(&admin), before);
        assert_eq!(admin.read(&format!("{EFFECTIVE}/rogue:box/item=a/size")), 1);
        assert_eq!(admin.read("data/rogue:box?content=config")["item"][0]["size"], 1);
        assert_eq!(admin.read("data/thermostat:actual-temp"), 65);
        assert_eq!(rogue::status(&admin, "rogue")["state"], "running");
        drop(held);
        writer.join().unwrap().ok();
    });
}
