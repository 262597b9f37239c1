//! `init`, `serve` and `validate`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::OVERPANE;

#[test]
fn init_makes_private_keys_and_never_overwrites() {
    let agent = OVERPANE.init(&["a:1"]);
    for file in [
        "pki/ca-key.pem",
        "pki/agent-key.pem",
        "clients/a/key.pem",
        "clients/a/ssh_key",
        "clients/admin/key.pem",
    ] {
        assert_eq!(
            fs::metadata(agent.file(file)).unwrap().permissions().mode() & 0o077,
            0,
            "{file}"
        );
    }
    agent.run("init agent").fails_with(&["is not empty"]);
    agent.run("init other --client a:1 --client a:2").fails_with(&["given twice"]);
    assert!(agent.run("init other --client ../a:1").err.contains("a name has"));
    assert!(!agent.outside("other").exists());
}

#[test]
fn serve_says_why_it_cannot_start() {
    let mut agent = OVERPANE.start(&[]);
    agent.run("serve agent --restconf 127.0.0.1:0").fails_with(&["in use by another agent"]);
    assert!(agent.file("run/endpoints.json").exists());
    agent.run("serve .").fails_with(&["not an agent folder", "overpane init"]);
    OVERPANE
        .init(&[])
        .run(&format!("serve agent --restconf {}", agent.address()))
        .fails_with(&["cannot listen on"]);
    agent.stop();
    assert!(!agent.file("run/endpoints.json").exists());
    fs::write(agent.file("overpane.toml"), "\nrestconv = \"127.0.0.1:0\"").unwrap();
    agent.run("serve agent").fails_with(&["overpane.toml", "line 2", "restconv"]);
}

#[test]
fn validate_prints_canonical_json_or_says_what_is_wrong() {
    let folder = tempfile::tempdir().unwrap();
    let validate = |file: &str, content: &str| {
        fs::write(folder.path().join(file), content).unwrap();
        OVERPANE.run(folder.path(), ["validate", "campus.yang", file])
    };
    fs::write(folder.path().join("campus.yang"), include_str!("yang/campus.yang")).unwrap();
    let xml = "\u{feff}<campus xmlns='urn:example:campus'>\r\n<network><resolver>2001:DB8:0::1</resolver><floor>+01</floor></network></campus>";
    let printed: Value = serde_json::from_str(&validate("a.xml", xml).ok()).unwrap();
    assert_eq!(
        printed,
        json!({"campus:campus": {"network": {"floor": 1, "resolver": ["2001:db8::1"]}}})
    );

    validate("b.json", "{\"campus:campus\":\n{\"floors\": 300}}").fails_with(&[
        "b.json",
        "line 2",
        "/campus:campus/floors",
        "invalid-value",
    ]);
    validate("c.json", r#"{"campus:campus": {"network": {"home": "x"}}}"#)
        .fails_with(&["/campus:campus/network/home", "instance-required"]);
    validate("d.yang", "module d {\n namespace d; prefix d;\n import e { prefix e; }\n}")
        .fails_with(&["d.yang:3", "cannot find the module e"]);
}
