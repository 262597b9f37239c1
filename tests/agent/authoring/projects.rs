//! `plugin new`, `build`, `pack`, `inspect` and `dev`.

use std::fs;
use std::process::Stdio;

use overpane_harness::docs::root;
use overpane_harness::{Agent, Run, rogue};
use serde_json::{Value, json};

use crate::{OVERPANE, RUNNING};

const LAMP: &str = "module lamp {\n namespace lamp; prefix l;\n leaf level { type uint8; }\n}";

fn write(agent: &Agent, file: &str, content: impl AsRef<[u8]>) {
    fs::create_dir_all(agent.outside(file).parent().unwrap()).unwrap();
    fs::write(agent.outside(file), content).unwrap();
}

fn edit(agent: &Agent, file: &str, old: &str, new: &str) {
    let text = fs::read_to_string(agent.outside(file)).unwrap();
    assert!(text.contains(old), "no {old:?} in {file}");
    write(agent, file, text.replacen(old, new, 1));
}

/// A running agent, with a project for `lamp` beside it. Tests share Cargo's output, so each needs
/// a name of its own.
fn with_lamp(name: &str) -> Agent {
    let agent = OVERPANE.start(&[]);
    write(&agent, "lamp.yang", LAMP);
    agent.run(&format!("plugin new {name} --yang lamp.yang")).ok();
    agent
}

#[test]
fn standard_modules_make_plugins_that_build_and_take_real_data() {
    let agent = OVERPANE.init(&[]);
    for (module, path, value) in [
        (
            "ietf-system",
            "system",
            r#"{"hostname": "r1", "clock": {"timezone-utc-offset": 60}, "ntp": {"server": [{"name": "a", "udp": {"address": "192.0.2.1"}}]}, "dns-resolver": {"search": ["example.com"]}}"#,
        ),
        (
            "ietf-access-control-list",
            "acls",
            r#"{"acl": [{"name": "a", "type": "ipv4-acl-type", "aces": {"ace": [{"name": "r", "matches": {"ipv4": {"protocol": 6}, "tcp": {"flags": "syn ack", "source-port": {"port": 22}}}, "actions": {"forwarding": "drop"}}]}}]}"#,
        ),
        (
            "ietf-hardware",
            "hardware",
            r#"{"component": [{"name": "fan", "class": "iana-hardware:fan", "uri": ["urn:x"], "state": {"admin-state": "locked"}}]}"#,
        ),
        (
            "ietf-key-chain",
            "key-chains",
            r#"{"key-chain": [{"name": "k", "key": [{"key-id": "1", "crypto-algorithm": "hmac-sha-256", "lifetime": {"send-accept-lifetime": {"always": [null]}}, "key-string": {"keystring": "s"}}]}]}"#,
        ),
    ] {
        agent.run(&format!("plugin new {module} --yang {module}")).ok();
        write(
            &agent,
            &format!("{module}/tests/data.toml"),
            format!("[[step]]\nmerge = '/{module}:{path}'\njson = '{value}'"),
        );
        let built = agent.run(&format!("plugin build {module}"));
        assert!(!built.err.contains("warning"), "{}", built.err);
        assert!(built.ok().contains(&format!("{module}/dist/{module}.wasm")));
        assert!(agent.run(&format!("plugin test {module}")).ok().contains("2 passed"));
    }
}

#[test]
fn new_gathers_imports_and_asks_for_what_the_yang_reaches() {
    let agent = OVERPANE.init(&[]);
    write(
        &agent,
        "models/shade.yang",
        "module shade { namespace shade; prefix s;\n import units { prefix u; } import ietf-interfaces { prefix if; } include part; feature dim;\n augment /if:interfaces/if:interface { leaf depth { type u:percent; } } }",
    );
    write(&agent, "models/part.yang", "submodule part { belongs-to shade { prefix s; } }");
    write(&agent, "models/unrelated.yang", "module unrelated { namespace u; prefix u; }");
    write(
        &agent,
        "library/units.yang",
        "module units { namespace units; prefix u; typedef percent { type uint8; } }",
    );
    agent
        .run("plugin new blind --yang models/shade.yang")
        .fails_with(&["shade.yang:2", "cannot find the module units"]);
    assert!(!agent.outside("blind").exists());

    agent.run("plugin new blind --yang models/shade.yang -p library").ok();
    let present = ["shade", "part", "units", "unrelated", "ietf-interfaces"]
        .map(|name| agent.outside(&format!("blind/yang/{name}.yang")).exists());
    assert_eq!(present, [true, true, true, false, false]);
    agent.run("plugin pack blind --component agent/plugins/thermostat.wasm").ok();
    let shown = agent.run("plugin inspect blind/dist/blind.wasm").ok();
    for line in [
        "blind 0.1.0",
        "shade with dim",
        "`augment` on the module ietf-interfaces",
        "augment /ietf-interfaces:interfaces/interface:",
        "+--rw depth?   percent",
        "signer     none",
    ] {
        assert!(shown.contains(line), "no {line:?} in:\n{shown}");
    }
    agent.run("plugin new blind --yang models/shade.yang").fails_with(&["is not empty"]);
    agent
        .run("plugin new other --yang nothing.yang")
        .fails_with(&["neither a file nor a standard module"]);
}

#[test]
fn each_mistake_gets_an_error_that_says_what_to_do() {
    let agent = with_lamp("lamp");
    for (file, old, new, phrases) in [
        (
            "lamp/plugin.toml",
            "version",
            "verison",
            ["plugin.toml: line 2", "unknown field `verison`, expected one of"],
        ),
        ("lamp/yang/lamp.yang", "uint8", "uint9", ["lamp/yang/lamp.yang:3", "uint9"]),
        (
            "lamp/yang/lamp.yang",
            " leaf",
            " import gone { prefix g; } leaf",
            ["lamp.yang:3", "cannot find the module gone"],
        ),
        (
            "lamp/yang/lamp.yang",
            "type",
            "ephemeral true; type",
            ["lamp.yang:3", "write `i2rs:ephemeral \"true\";`"],
        ),
        (
            "lamp/src/lib.rs",
            "{change:?}\")",
            "{}\", matches!(change, Change::Levle { .. }))",
            ["no variant named `Levle`", "did not compile"],
        ),
        (
            "lamp/src/lib.rs",
            "{change:?}\")",
            "{}\", matches!(change, Change::Level { new: Some(\"x\"), .. }))",
            ["mismatched types", "did not compile"],
        ),
    ] {
        edit(&agent, file, old, new);
        agent.run("plugin build lamp").fails_with(&phrases);
        edit(&agent, file, new, old);
    }
    agent.run("plugin build .").fails_with(&["has no plugin.toml", "overpane plugin new"]);
    write(&agent, "core.wasm", b"\0asm\x01\0\0\0");
    for command in [
        "plugin pack lamp --component core.wasm",
        "plugin install core.wasm",
        "plugin inspect core.wasm",
    ] {
        agent.run(command).fails_with(&["core WebAssembly module", "wasm-tools component new"]);
    }
    write(&agent, "empty.wasm", b"\0asm\x0d\0\x01\0");
    agent
        .run("plugin pack lamp --component empty.wasm")
        .fails_with(&["does not export overpane:plugin/handler@1.0.0"]);
}

#[test]
fn dev_reloads_at_each_save_and_outlives_a_mistake() {
    struct Watching(std::process::Child);
    impl Drop for Watching {
        fn drop(&mut self) {
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }
    let agent = with_lamp("torch");
    let (admin, log) = (agent.admin(), agent.outside("dev.log"));
    let mut command = agent.command("plugin dev torch");
    let _watching = Watching(
        command.stdout(Stdio::null()).stderr(fs::File::create(&log).unwrap()).spawn().unwrap(),
    );
    rogue::await_loads(&admin, "torch", 1);
    admin.send("PATCH", RUNNING, json!({"lamp:level": 1})).ok();

    edit(&agent, "torch/yang/lamp.yang", "uint8", "uint9");
    overpane_harness::eventually("the error", || {
        fs::read_to_string(&log).unwrap().contains("uint9").then_some(())
    });
    edit(&agent, "torch/yang/lamp.yang", "uint9", "uint16");
    rogue::await_loads(&admin, "torch", 2);
    admin.send("PATCH", RUNNING, json!({"lamp:level": 1000})).ok();
}

#[test]
fn the_python_example_works_in_the_sandbox_and_logs_a_traceback() {
    let agent = OVERPANE.init(&[]);
    Run::of(
        OVERPANE
            .shell(&agent.outside(""))
            .args(["-c", "cp -r \"$0\" greeter"])
            .arg(root().join("examples/python-greeter")),
    )
    .ok();
    edit(&agent, "greeter/plugin.py", "taken = {", "1 / len(name)\n        taken = {");
    let steps = "[[step]]\ncall = '/greeter:check-in'\nvalue = { name = '' }\nerror = { app-tag = 'plugin-trapped' }";
    write(&agent, "greeter/tests/trap.toml", steps);
    // So many changes are judged and applied batch by batch.
    let crowd = |last: Value| {
        let guests = (0..300).map(|seat| json!({"name": seat.to_string(), "seat": seat}));
        json!({"guest": guests.chain([last]).collect::<Vec<_>>()})
    };
    let steps = format!(
        "[[step]]\nmerge = '/greeter:guests'\njson = '{}'\nerror = {{ app-tag = 'late' }}\n\
         [[step]]\nmerge = '/greeter:guests'\njson = '{}'\nerror = {{ app-tag = 'barred' }}\n\
         [[step]]\nmerge = '/greeter:guests'\njson = '{}'\n\
         [[step]]\nread = '/greeter:seats-taken'\nexpect = 301",
        crowd(json!({"name": "late", "seat": 300})),
        crowd(json!({"name": "barred", "seat": 300})),
        crowd(json!({"name": "last", "seat": 300})),
    );
    write(&agent, "greeter/tests/crowd.toml", steps);
    for (method, name) in [("validate", "barred"), ("apply", "late")] {
        let head = format!("def {method}(self, change: Change, view: View) -> None:\n");
        let refusal = format!(
            "        if change.new == {{'name': '{name}', 'seat': 300}}:\n            \
             raise Error.invalid_value('no', app_tag='{name}')\n"
        );
        edit(&agent, "greeter/plugin.py", &head, &format!("{head}{refusal}"));
    }
    let run = agent.run("plugin test greeter");
    assert!(run.err.contains("ZeroDivisionError") && run.err.contains("plugin.py"), "{}", run.err);
    assert!(run.ok().contains("3 passed"));
}

#[test]
fn the_bundled_plugins_need_only_the_public_sdk() {
    for plugin in ["interfaces", "rib", "thermostat", "topology"]
        .map(|name| root().join("plugins").join(name))
    {
        let manifest = fs::read_to_string(plugin.join("Cargo.toml")).unwrap();
        let ours =
            manifest.lines().filter(|line| line.contains("overpane") || line.contains("path"));
        assert_eq!(ours.collect::<Vec<_>>(), [r#"overpane-sdk = { path = "../../sdk/rust" }"#]);
        let sources = fs::read_dir(plugin.join("src")).unwrap().map(|entry| entry.unwrap().path());
        for text in sources
            .filter(|file| !file.ends_with("model.rs"))
            .map(|file| fs::read_to_string(file).unwrap())
        {
            assert!(!text.contains("bindings") && !text.contains("guest::"));
        }
    }
    assert!(include_str!("../../../plugins/thermostat/src/lib.rs").lines().count() < 80);
}
