//! Signatures and registries.

use std::fs;

use overpane_harness::rogue::{self, digest};
use overpane_harness::{Agent, Registry, Run};

use crate::OVERPANE;

/// An agent with no plugins, beside two key pairs and the thermostat as `plugin.wasm`.
fn with_keys() -> Agent {
    let mut agent = OVERPANE.init(&[]);
    fs::rename(agent.file("plugins/thermostat.wasm"), agent.outside("plugin.wasm")).unwrap();
    fs::remove_file(agent.file("plugins/rib.wasm")).unwrap();
    shell(&agent, "for key in vendor stranger; do ssh-keygen -q -t ed25519 -N '' -f $key; done")
        .ok();
    agent.start();
    agent
}

fn shell(agent: &Agent, script: &str) -> Run {
    Run::of(OVERPANE.shell(&agent.outside("")).args(["-ec", script]))
}

fn find(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).rposition(|window| window == text.as_bytes()).unwrap()
}

#[test]
fn one_changed_byte_in_code_yang_or_manifest_is_refused() {
    let agent = with_keys();
    agent.run("plugin sign plugin.wasm --key vendor").ok();
    let signed = fs::read(agent.outside("plugin.wasm")).unwrap();
    for required in [false, true] {
        if required {
            agent.run("plugin trust vendor.pub --require").ok();
        }
        for at in [
            signed.len() / 2,
            find(&signed, "is above the limit"),
            find(&signed, "leaf desired-temp") + 5,
            find(&signed, "0.1.0"),
        ] {
            let mut changed = signed.clone();
            changed[at] ^= 1;
            agent
                .install("changed.wasm", changed)
                .fails_with(&["changed after it was signed", "sign it again"]);
        }
    }
    let mut renamed = signed.clone();
    renamed[find(&signed, "overpane:signature") + 9] ^= 1;
    agent.install("changed.wasm", renamed).fails_with(&["it is not signed"]);
    agent
        .install("changed.wasm", [&signed[..], b"\0\x02\x01x"].concat())
        .fails_with(&["changed after it was signed"]);
    agent.run("plugin install plugin.wasm").ok();
}

#[test]
fn the_policy_refuses_all_but_trusted_keys() {
    let agent = with_keys();
    let admin = agent.admin();
    agent.run("plugin install plugin.wasm").ok();
    agent.run("plugin trust vendor").fails_with(&["not an OpenSSH public key"]);
    agent
        .run("plugin sign plugin.wasm --key vendor.pub")
        .fails_with(&["cannot sign", "ssh-keygen"]);
    agent.run("plugin trust vendor.pub --require").ok();
    rogue::await_status(&admin, "thermostat", "state", "stopped");
    agent
        .run("plugin install plugin.wasm")
        .fails_with(&["it is not signed", "overpane plugin sign"]);
    agent.run("plugin sign plugin.wasm --key stranger").ok();
    agent
        .run("plugin install plugin.wasm")
        .fails_with(&["not a trusted key", "overpane plugin trust"]);
    agent.run("plugin sign plugin.wasm --key vendor").ok();
    agent.run("plugin install plugin.wasm").ok();
    let status = rogue::await_status(&admin, "thermostat", "state", "running");
    assert!(
        shell(&agent, "ssh-keygen -l -f vendor.pub")
            .ok()
            .contains(status["signer"].as_str().unwrap())
    );

    admin.delete("data/overpane-agent:plugins/signing/trusted-key=vendor").ok();
    rogue::await_status(&admin, "thermostat", "state", "stopped");
}

#[test]
fn openssh_verifies_our_signatures() {
    let agent = with_keys();
    fs::copy(agent.outside("plugin.wasm"), agent.outside("unsigned.wasm")).unwrap();
    agent.run("plugin sign plugin.wasm --key vendor").ok();
    let signed = fs::read(agent.outside("plugin.wasm")).unwrap();
    fs::write(agent.outside("signature"), &signed[find(&signed, "-----BEGIN SSH SIGNATURE")..])
        .unwrap();
    shell(&agent, "echo vendor $(cat vendor.pub) > signers\nssh-keygen -Y verify -f signers -I vendor -n overpane-plugin -s signature < unsigned.wasm").ok();
}

#[test]
fn a_plugin_comes_back_from_a_registry_by_tag_and_by_digest() {
    let (agent, registry) = (with_keys(), Registry::start(""));
    let (name, original) = (
        format!("{}/acme/thermostat", registry.address()),
        fs::read(agent.outside("plugin.wasm")).unwrap(),
    );
    let pushed = agent.run(&format!("plugin push plugin.wasm {name}:1")).ok();
    let by_digest = pushed.trim().strip_prefix("Pushed ").unwrap();
    agent.run("plugin sign plugin.wasm --key vendor").ok();
    agent.run(&format!("plugin push plugin.wasm {name}:1")).ok();

    assert!(
        agent
            .run(&format!("plugin pull {name}:1"))
            .ok()
            .contains("thermostat.wasm: thermostat 0.1.0, signed by SHA256:")
    );
    agent.run(&format!("plugin pull {by_digest} -o old.wasm")).ok();
    assert!(fs::read(agent.outside("old.wasm")).unwrap() == original);

    agent.run(&format!("plugin pull {name}:2")).fails_with(&["cannot pull", "manifest unknown"]);
    agent.run(&format!("plugin push plugin.wasm {by_digest}")).fails_with(&["push to a tag"]);
    agent.run(&format!("plugin push vendor {name}:1")).fails_with(&["not a WebAssembly component"]);
    let mut changed = original.clone();
    changed[original.len() / 2] ^= 1;
    fs::write(registry.blob(&digest(&original)), changed).unwrap();
    agent.run(&format!("plugin pull {by_digest} -o bad.wasm")).fails_with(&["igest"]);
    assert!(!agent.outside("bad.wasm").exists());
}

#[test]
fn a_registry_can_ask_for_tls_and_a_login() {
    let agent = with_keys();
    // The bcrypt hash of "secret".
    fs::write(
        agent.outside("users"),
        "vendor:$2b$04$abcdefghijklmnopqrstuu2r9OfJnfCsdneAXAGHnS4UpFFP8WIrW\n",
    )
    .unwrap();
    let [certificate, key, users] =
        [agent.file("pki/agent.pem"), agent.file("pki/agent-key.pem"), agent.outside("users")]
            .map(|file| file.display().to_string());
    let registry = Registry::start(&format!(
        "  tls:\n    certificate: {certificate}\n    key: {key}\nauth:\n  htpasswd:\n    realm: test\n    path: {users}"
    ));
    let push = |password: &str, authority: &str| {
        let mut command = agent.command(&format!(
            "plugin push plugin.wasm {}/thermostat:1 --ca {authority}",
            registry.address()
        ));
        Run::of(
            command
                .env("OVERPANE_REGISTRY_USER", "vendor")
                .env("OVERPANE_REGISTRY_PASSWORD", password),
        )
    };
    push("wrong", "agent/pki/ca.pem").fails_with(&["cannot push"]);
    push("secret", "agent/clients/admin/cert.pem").fails_with(&["certificate"]);
    push("secret", "agent/pki/ca.pem").ok();
}
