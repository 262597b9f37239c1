//! The protocol: discovery, methods, encodings and errors.

use overpane_harness::Client;
use serde_json::json;

use crate::arbitration::{merge, network};
use crate::{EFFECTIVE, EPHEMERAL, OVERPANE, RUNNING, campus};

const CAMPUS: &str = "data/campus:campus";

#[test]
fn a_client_finds_its_way_from_host_meta() {
    let agent = campus();
    let client = agent.client("low");
    assert!(
        client
            .request("GET", "/.well-known/host-meta", &[], "")
            .is(200)
            .text
            .contains("href=\"/restconf\"")
    );
    assert_eq!(client.read("/restconf")["yang-library-version"], "2019-01-04");
    assert_eq!(client.read("operations")["ietf-i2rs-rib:route-add"], json!([null]));
    let capabilities =
        client.read("data/ietf-restconf-monitoring:restconf-state/capabilities/capability");
    assert!(
        capabilities
            .as_array()
            .unwrap()
            .contains(&"urn:overpane:capability:ephemeral-datastore:1.0".into())
    );

    let library = client.read("data/ietf-yang-library:yang-library");
    let modules = library["module-set"][0]["module"].as_array().unwrap();
    let module = |name: &str| modules.iter().find(|module| module["name"] == name).unwrap();
    assert_eq!(module("ietf-i2rs-rib")["revision"], "2018-09-13");
    assert_eq!(module("ietf-i2rs-rib")["deviation"], json!(["overpane-rib-deviations"]));
    assert_eq!(module("campus")["namespace"], "urn:example:campus");
    for datastore in library["datastore"].as_array().unwrap() {
        client.get(&format!("ds/{}", datastore["name"].as_str().unwrap())).is(200);
    }
    assert_eq!(
        client.read("data/ietf-yang-library:modules-state/module-set-id"),
        library["content-id"]
    );
}

#[test]
fn each_method_does_what_rfc_8040_says() {
    let agent = campus();
    let admin = agent.admin();
    let url = format!("{CAMPUS}/building=a%2Fb%2Cc");
    let created =
        admin.send("POST", CAMPUS, json!({"campus:building": [{"name": "a/b,c"}]})).is(201);
    assert_eq!(created.header("location"), format!("https://{}/restconf/{url}", agent.address()));
    admin.send("POST", CAMPUS, json!({"building": [{"name": "a/b,c"}]})).error(409, "data-exists");
    admin.send("PATCH", &url, json!({"building": [{"lights": true}]})).is(204);
    assert_eq!(
        admin.get(&url).json(),
        json!({"campus:building": [{"name": "a/b,c", "lights": true}]})
    );
    admin.send("PUT", &url, json!({"building": [{"name": "other"}]})).error(400, "invalid-value");
    admin.send("PUT", &url, json!({"building": [{"name": "a/b,c"}]})).is(204);
    admin.get(&format!("{url}/lights")).error(404, "invalid-value");
    assert_eq!(admin.request("HEAD", &url, &[], "").is(200).text, "");
    assert!(admin.request("OPTIONS", &url, &[], "").is(200).header("allow").contains("DELETE"));

    admin.delete(&url).is(204);
    admin.delete(&url).error(409, "data-missing");
    admin.send("PATCH", &url, json!({"building": [{"lights": true}]})).error(404, "invalid-value");
    assert_eq!(
        admin.read(&format!("{CAMPUS}/floors")),
        3,
        "a leaf that is asked for gives its default"
    );
    admin
        .send("PUT", &format!("{EFFECTIVE}/campus:campus/motto"), json!({"motto": "x"}))
        .error(405, "operation-not-supported");
    admin
        .send("PUT", "data/thermostat:actual-temp", json!({"actual-temp": 1}))
        .error(405, "operation-not-supported");
}

#[test]
fn the_three_spellings_of_the_ephemeral_datastore_are_one() {
    let agent = OVERPANE.start(&[]);
    let urls = [
        "data/thermostat:desired-temp?context=ephemeral",
        "data/thermostat:desired-temp?datastore=ephemeral&",
        &format!("{EPHEMERAL}/thermostat:desired-temp"),
    ];
    for (degrees, url) in (60..).zip(urls) {
        agent.admin().send("PUT", url, json!({"desired-temp": degrees})).ok();
        assert_eq!(urls.map(|url| agent.admin().read(url)), [degrees; 3]);
    }
    assert_eq!(
        agent.admin().read("data?content=nonconfig")["thermostat:desired-temp"],
        json!(null)
    );
    assert_eq!(agent.admin().read("data?content=config")["thermostat:actual-temp"], json!(null));
}

#[test]
fn text_stays_text_between_xml_and_json_and_across_a_restart() {
    let mut agent = campus();
    let motto = "<é> & \"it's\"\r\n]]>";
    agent.admin().send("PUT", &format!("{CAMPUS}/motto"), json!({"motto": motto})).ok();
    let notes = r#"<notes xmlns="urn:example:campus"><a xmlns="urn:x" b="c">d</a></notes>"#;
    agent.admin().send_xml("PUT", &format!("{CAMPUS}/network/notes"), notes).is(201);
    let xml = agent.admin().send_xml("GET", CAMPUS, "").is(200);
    assert_eq!(xml.header("content-type"), "application/yang-data+xml");
    agent.admin().delete(CAMPUS).ok();
    agent.admin().send_xml("PUT", CAMPUS, &xml.text).is(201);
    agent.stop();
    agent.start();
    assert_eq!(agent.admin().read(&format!("{CAMPUS}/motto")), motto);
    assert_eq!(agent.admin().send_xml("GET", &format!("{CAMPUS}/network/notes"), "").text, notes);
}

#[test]
fn the_order_of_a_list_is_the_users_and_survives_a_restart() {
    let mut agent = campus();
    let point = "&point=%2Fcampus%3Acampus%2Fnetwork%2Frule%3Db";
    for (id, query) in [
        ("b", "last".to_owned()),
        ("d", "first".to_owned()),
        ("a", format!("after{point}")),
        ("c", format!("before{point}")),
    ] {
        agent
            .admin()
            .send(
                "POST",
                &format!("{CAMPUS}/network?insert={query}"),
                json!({"rule": [{"id": id}]}),
            )
            .is(201);
    }
    agent.kill();
    agent.start();
    assert_eq!(
        network(&agent.admin(), RUNNING)["rule"],
        json!(["d", "c", "b", "a"].map(|id| json!({"id": id})))
    );
}

#[test]
fn a_bad_request_names_its_cause_and_place_and_changes_nothing() {
    let agent = campus();
    let admin = agent.admin();
    merge(&admin, RUNNING, json!({"floor": 1})).ok();
    let before = admin.read(EFFECTIVE);
    for (members, status, tag, place) in [
        (json!({"mode": "tagged", "tag": 5000}), 400, "invalid-value", "/tag"),
        (
            json!({"subnet": [{"label": 5, "prefix": "10.0.0.0/8"}]}),
            400,
            "invalid-value",
            "/subnet[prefix='10.0.0.0/8']/label",
        ),
        (json!({"subnet": [{"vlan": 5}]}), 400, "missing-element", "/subnet"),
        (json!({"floor": 2, "colour": "red"}), 400, "unknown-element", ""),
        (json!({"fibre": "a", "radio": "b"}), 400, "bad-element", "/radio"),
        (json!({"floor": 2, "home": "nowhere"}), 409, "data-missing", "/home"),
        (json!({"ceiling": 0}), 412, "operation-failed", "/ceiling"),
    ] {
        for datastore in [RUNNING, EPHEMERAL] {
            let error = merge(&admin, datastore, members.clone()).error(status, tag);
            assert_eq!(error["error-path"], format!("/campus:campus/network{place}"));
        }
    }
    admin.send("PATCH", CAMPUS, "{\"campus\": {").error(400, "malformed-message");
    admin.send("PUT", CAMPUS, "").error(400, "invalid-value");
    for url in [
        "data?depth=x",
        "data?content=all&content=all",
        "data/campus:campus/building/lights",
        "data/campus:campus/building=%zz",
    ] {
        admin.get(url).error(400, "invalid-value");
    }
    assert!(
        admin.get("data/campus").error(404, "invalid-value")["error-message"]
            .as_str()
            .unwrap()
            .contains("campus:campus")
    );
    let form = admin.request(
        "PATCH",
        CAMPUS,
        &[("Content-Type", "application/x-www-form-urlencoded")],
        "{}",
    );
    assert!(
        form.error(415, "invalid-value")["error-message"]
            .as_str()
            .unwrap()
            .contains("application/yang-data+json")
    );
    admin.request("GET", CAMPUS, &[("Accept", "text/html")], "").error(406, "invalid-value");
    assert_eq!(admin.read(EFFECTIVE), before);
    merge(&admin, RUNNING, json!({"floor": 2})).ok();
}

#[test]
fn errors_and_events_come_in_xml_too() {
    let agent = OVERPANE.start(&["low:1", "high:2"]);
    let put = |name, degrees| {
        let body =
            format!("<desired-temp xmlns=\"urn:overpane:thermostat\">{degrees}</desired-temp>");
        agent.client(name).send_xml("PUT", &format!("{EPHEMERAL}/thermostat:desired-temp"), &body)
    };
    let mut events = agent.client("low").subscribe("xml");
    put("low", 60).ok();
    put("high", 61).ok();
    let path = "xmlns:thermostat=\"urn:overpane:thermostat\">/thermostat:desired-temp<";
    let event = events.text().unwrap();
    assert!(
        event.contains("<preempted xmlns=\"urn:overpane:i2rs\">") && event.contains(path),
        "{event}"
    );
    let error = put("low", 60).is(409).text;
    assert!(error.contains("<error-tag>in-use</error-tag>") && error.contains(path), "{error}");
}

#[test]
fn only_listed_clients_connect_and_only_the_administrator_writes_running() {
    let (agent, other) = (campus(), OVERPANE.init(&[]));
    let low = agent.client("low");
    merge(&low, RUNNING, json!({"floor": 1})).error(403, "access-denied");
    low.call("overpane-agent:remove-plugin", json!({"name": "rib"})).error(403, "access-denied");
    low.send(
        "PUT",
        &format!("{EPHEMERAL}/overpane-agent:clients/client=low/priority"),
        json!({"priority": 99}),
    )
    .error(403, "access-denied");

    let stranger =
        Client::new(agent.address(), &agent.file("pki/ca.pem"), &other.file("clients/admin"));
    assert!(stranger.open("GET", "data", &[], &[]).is_err());

    let mut events = low.subscribe("json");
    agent.admin().delete("data/overpane-agent:clients/client=low").ok();
    assert_eq!(events.text(), None);
    low.get("data").error(401, "access-denied");
}
