//! A plugin has what it asked for and was granted, and nothing else.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::TcpListener;
use std::os::unix::fs::symlink;

use overpane_harness::rib;
use overpane_harness::rogue::{self, says};
use serde_json::json;

use super::{granting, other_modules_are_writable, with_rogue};
use crate::{OVERPANE, RUNNING};

#[test]
fn a_plugin_starts_with_nothing() {
    let (agent, admin) = with_rogue();
    // A grant that the manifest did not ask for gives nothing.
    agent.run("plugin grant rogue store").ok();
    rogue::await_loads(&admin, "rogue", 2);
    assert_eq!(rogue::ask(&admin, "rogue", "surroundings"), "");
    for deed in [
        "keys",
        "store a 1",
        "route 254 10.0.0.0/8",
        "mtu eth0",
        "set-mtu eth0 1280",
        "ask daemon hi",
        "get thermostat:desired-temp",
        "get overpane-agent:clients",
    ] {
        let error = rogue::run(&admin, "rogue", deed).error(403, "access-denied");
        says(&error["error-message"], "was not granted");
    }
}

#[test]
fn each_request_that_was_not_granted_says_how_to_grant_it() {
    let agent = OVERPANE.start(&[]);
    let needs = "read = ['thermostat']\nstore = true\nlinks = true\nfib-tables = [100]\nconnections = ['asic']\nfolders = [{name = 'logs', writable = true}]";
    let plugin = OVERPANE.rogue("rogue").needs(needs);
    let grants = [
        "read thermostat",
        "store",
        "links",
        "fib --table 100",
        "folder logs --path",
        "connection asic --unix",
    ];
    let commands = grants.map(|grant| format!("overpane plugin grant rogue {grant}"));
    plugin.install(&agent).fails_with(&commands.each_ref().map(String::as_str));

    // A file in the folder is tried again when its grants come.
    plugin.copy(&agent);
    let admin = agent.admin();
    assert_eq!(rogue::await_status(&admin, "rogue", "error", "was not loaded")["state"], "failed");
    fs::create_dir(agent.outside("logs")).unwrap();
    for (grant, rest) in grants.iter().zip(["", "", "", "", " logs --writable", " asic.sock"]) {
        agent.run(&format!("plugin grant rogue {grant}{rest}")).ok();
    }
    let status = rogue::await_status(&admin, "rogue", "state", "running");
    assert_eq!(status["grants"]["read"], json!(["thermostat"]));
}

#[test]
fn revoking_a_grant_stops_the_plugin_and_takes_back_its_routes() {
    let agent = OVERPANE.start(&[]);
    let admin = agent.admin();
    admin.send("PATCH", RUNNING, rib::table(0..3)).ok();
    agent.run("plugin revoke rib fib --table 254").ok();
    rogue::await_status(&admin, "rib", "state", "stopped");
    assert_eq!(rib::count(&admin), 0);
    let error = admin.send("PATCH", RUNNING, rib::table(3..4)).error(500, "operation-failed");
    says(&error["error-message"], "overpane plugin grant rib fib --table 254");
    agent.run("plugin grant rib fib --table 254").ok();
    rogue::await_status(&admin, "rib", "state", "running");
    assert_eq!(rib::count(&admin), 3);
}

#[test]
fn a_handler_sees_both_sides_of_another_module_in_one_transaction() {
    let (agent, admin) = granting("read = ['thermostat']", &["read thermostat"]);
    admin.send("PATCH", RUNNING, json!({"thermostat:desired-temp": 60})).ok();
    let look = "try get thermostat:desired-temp; try get-before thermostat:desired-temp";
    let both = json!({"thermostat:desired-temp": 70, "rogue:box": {"item": [{"name": "a", "on-validate": look}]}});
    let heard = rogue::heard(&agent, || drop(admin.send("PATCH", RUNNING, both).ok()));
    assert_eq!(
        heard[..2],
        [
            "rogue: did get thermostat:desired-temp: 70",
            "rogue: did get-before thermostat:desired-temp: 60"
        ]
    );
}

#[test]
fn validation_can_have_no_effect() {
    let (_agent, admin) =
        granting("store = true\nfib-tables = [254]", &["store", "fib --table 254"]);
    for deed in ["store a 1", "route 254 10.0.0.0/8", "timer", r#"notify rogue:alarm {"level":1}"#]
    {
        let error = rogue::put(&admin, RUNNING, "rogue", "a", json!({"on-validate": deed}))
            .error(403, "access-denied");
        says(&error["error-message"], "no effect");
    }
}

#[test]
fn the_store_is_durable_bounded_and_goes_with_the_plugin() {
    let (mut agent, admin) = granting("store = true", &["store"]);
    rogue::ask(&admin, "rogue", "store small 200000");
    let error = rogue::run(&admin, "rogue", "store other 1; store large 100000")
        .error(409, "resource-denied");
    says(&error["error-message"], "256 KiB of storage");
    agent.kill();
    agent.start();
    assert_eq!(rogue::ask(&agent.admin(), "rogue", "keys"), "small");
    agent.run("plugin remove rogue").ok();
    OVERPANE.rogue("rogue").needs("store = true").install(&agent).ok();
    assert_eq!(rogue::ask(&agent.admin(), "rogue", "keys"), "");
}

#[test]
fn routes_stay_in_granted_tables_within_a_limit_and_off_other_plugins() {
    let (_agent, admin) = granting("fib-tables = [254]", &["fib --table 254"]);
    rogue::limit(&admin, "rogue", json!({"routes": 1}));
    rogue::await_loads(&admin, "rogue", 2);
    admin.send("PATCH", RUNNING, rib::table(0..1)).ok();
    rogue::run(&admin, "rogue", "route 100 10.1.0.0/16").error(403, "access-denied");
    rogue::run(&admin, "rogue", "route 254 10.0.0.0/24").error(409, "in-use");
    rogue::run(&admin, "rogue", "route 254 10.1.0.0/16; route 254 10.2.0.0/16")
        .error(409, "resource-denied");
    assert_eq!(
        (rib::count(&admin), rib::installed(&admin, "10.0.0.0/24")),
        (1, json!("192.0.2.1"))
    );
}

#[test]
fn dots_and_symlinks_do_not_lead_out_of_a_folder() {
    let agent = OVERPANE.start(&[]);
    for folder in ["in", "out"] {
        fs::create_dir(agent.outside(folder)).unwrap();
        fs::write(agent.outside(&format!("{folder}/file")), "inside").unwrap();
        symlink("../secret", agent.outside(&format!("{folder}/relative"))).unwrap();
        symlink(agent.outside("secret"), agent.outside(&format!("{folder}/absolute"))).unwrap();
        symlink("..", agent.outside(&format!("{folder}/up"))).unwrap();
    }
    fs::write(agent.outside("secret"), "outside").unwrap();
    agent.run("plugin grant rogue folder in --path in --writable").ok();
    agent.run("plugin grant rogue folder out --path out --writable").ok();
    OVERPANE
        .rogue("rogue")
        .needs("folders = [{name = 'in'}, {name = 'out', writable = true}]")
        .install(&agent)
        .ok();

    let admin = agent.admin();
    assert_eq!(rogue::ask(&admin, "rogue", "surroundings"), "/in /out");
    assert_eq!(rogue::ask(&admin, "rogue", "read /in file"), "inside");
    assert_eq!(rogue::ask(&admin, "rogue", "write /out new; read /out new"), "written");
    rogue::run(&admin, "rogue", "write /in file").error(500, "operation-failed");
    for file in [
        "../secret",
        "relative",
        "absolute",
        "up/secret",
        agent.outside("secret").to_str().unwrap(),
    ] {
        for deed in ["read /in", "read /out", "write /out"] {
            let error = rogue::run(&admin, "rogue", &format!("{deed} {file}"))
                .error(500, "operation-failed");
            says(&error["error-message"], "not-permitted");
        }
    }
    assert_eq!(
        ["secret", "in/file"].map(|file| fs::read_to_string(agent.outside(file)).unwrap()),
        ["outside", "inside"]
    );
    other_modules_are_writable(&admin);
}

#[test]
fn the_agents_own_folder_cannot_be_granted() {
    let agent = OVERPANE.start(&[]);
    symlink(agent.file("pki"), agent.outside("disguise")).unwrap();
    for path in ["agent", "agent/pki", ".", "disguise"] {
        agent.run(&format!("plugin grant rogue folder keys --path {path}")).ok();
        OVERPANE
            .rogue("rogue")
            .needs("folders = [{name = 'keys'}]")
            .install(&agent)
            .fails_with(&["overlaps the agent's own folder"]);
    }
}

#[test]
fn a_plugin_connects_only_where_it_was_granted() {
    let [granted, other] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let grant = format!("connection daemon --tcp {}", granted.local_addr().unwrap());
    let (agent, admin) = granting("connections = ['daemon']", &[&grant]);
    agent
        .run(&format!("plugin grant rogue connection other --tcp {}", other.local_addr().unwrap()))
        .ok();
    rogue::await_loads(&admin, "rogue", 2);

    rogue::run(&admin, "rogue", "ask other hello").error(403, "access-denied");
    for listener in [&other, &granted] {
        let dial = format!("dial {}", listener.local_addr().unwrap().port());
        says(
            &rogue::run(&admin, "rogue", &dial).error(500, "operation-failed")["error-message"],
            "access-denied",
        );
    }
    other.set_nonblocking(true).unwrap();
    assert_eq!(other.accept().unwrap_err().kind(), ErrorKind::WouldBlock);

    let daemon = std::thread::spawn(move || {
        let (mut stream, mut line) = (BufReader::new(granted.accept().unwrap().0), String::new());
        stream.read_line(&mut line).unwrap();
        stream.get_mut().write_all(line.to_uppercase().as_bytes()).unwrap();
    });
    assert_eq!(rogue::ask(&admin, "rogue", "ask daemon hello"), "HELLO\n");
    daemon.join().unwrap();
}

#[test]
fn an_instance_gets_no_socket_and_writes_no_file_until_it_is_swapped_in() {
    let agent = OVERPANE.start(&[]);
    fs::create_dir(agent.outside("out")).unwrap();
    agent.run("plugin grant rogue folder out --path out --writable").ok();
    agent.run("plugin grant rogue connection daemon --unix daemon.sock").ok();
    let needs = "connections = ['daemon']\nfolders = [{name = 'out', writable = true}]";
    OVERPANE.rogue("rogue").needs(needs).install(&agent).ok();
    let scripts = json!({"on-apply": "try write /out early; try ask daemon hi", "on-activate": "write /out late"});
    rogue::put(&agent.admin(), RUNNING, "rogue", "a", scripts).ok();
    fs::remove_file(agent.outside("out/early")).unwrap();

    let heard = rogue::heard(&agent, || drop(agent.run("plugin reload rogue").ok())).join("\n");
    assert!(heard.contains("only once it has been activated"), "{heard}");
    assert_eq!(["out/early", "out/late"].map(|file| agent.outside(file).exists()), [false, true]);
}
