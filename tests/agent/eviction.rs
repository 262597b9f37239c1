//! Ephemeral data never blocks a local commit.

use overpane_harness::rib::{self, MAIN};
use serde_json::json;

use crate::arbitration::{merge, network};
use crate::{EPHEMERAL, OVERPANE, RUNNING, campus};

#[test]
fn deleting_a_local_entry_evicts_what_hung_from_it_or_referred_to_it() {
    let agent = campus();
    let (admin, low) = (agent.admin(), agent.client("low"));
    let mut events = low.subscribe("json");
    admin.send("POST", "data/campus:campus", json!({"building": [{"name": "a"}]})).ok();
    low.send(
        "PUT",
        &format!("{EPHEMERAL}/campus:campus/building=a/lights"),
        json!({"lights": true}),
    )
    .ok();
    merge(&low, EPHEMERAL, json!({"home": "a", "floor": 1})).ok();

    admin.delete("data/campus:campus/building=a").ok();
    assert_eq!(low.read(EPHEMERAL), json!({"campus:campus": {"network": {"floor": 1}}}));
    assert_eq!(
        events.expect("overpane-i2rs:evicted")["path"],
        json!(["/campus:campus/building[name='a']/lights", "/campus:campus/network/home"])
    );
}

#[test]
fn only_the_value_that_breaks_a_constraint_is_evicted() {
    let agent = campus();
    let (admin, low) = (agent.admin(), agent.client("low"));
    merge(&admin, RUNNING, json!({"mode": "tagged"})).ok();
    merge(&low, EPHEMERAL, json!({"floor": 6, "tag": 7, "radio": "west"})).ok();
    merge(&admin, RUNNING, json!({"ceiling": 5})).ok();
    assert_eq!(network(&low, EPHEMERAL), json!({"tag": 7, "radio": "west"}));
    merge(&admin, RUNNING, json!({"mode": "plain"})).ok();
    assert_eq!(network(&low, EPHEMERAL), json!({"radio": "west"}));
}

#[test]
fn a_list_that_overflows_loses_only_as_many_entries_as_it_must() {
    let agent = campus();
    let subnets = |numbers: [u8; 2]| json!({"subnet": numbers.map(|number| json!({"prefix": format!("{number}.0.0.0/8")}))});
    merge(
        &agent.client("high"),
        EPHEMERAL,
        json!({"subnet": [{"prefix": "2.0.0.0/8", "vlan": 2}]}),
    )
    .ok();
    merge(&agent.client("low"), EPHEMERAL, json!({"subnet": [{"prefix": "1.0.0.0/8", "vlan": 1}]}))
        .ok();
    merge(&agent.admin(), RUNNING, subnets([8, 9])).ok();
    assert_eq!(
        network(&agent.admin(), EPHEMERAL),
        json!({"subnet": [{"prefix": "2.0.0.0/8", "vlan": 2}]})
    );
}

#[test]
fn routes_go_when_their_rib_goes_or_a_handler_no_longer_takes_them() {
    let agent = OVERPANE.start(&["low:1"]);
    let (admin, low) = (agent.admin(), agent.client("low"));
    let mut events = low.subscribe("json");
    let rib_url = format!("data/{MAIN}");
    let to_ipv6 = || {
        admin.send(
            "PATCH",
            &rib_url,
            json!({"rib-list": [{"address-family": "ipv6-address-family"}]}),
        )
    };
    for commit in [&to_ipv6 as &dyn Fn() -> _, &|| admin.delete(&rib_url)] {
        admin.send("PATCH", "data", rib::table(0..0)).ok();
        rib::add(&low, &[rib::numbered(1), rib::numbered(2)]);
        assert_eq!(rib::count(&low), 2);
        commit().ok();
        assert_eq!(events.expect("overpane-i2rs:evicted")["path"].as_array().unwrap().len(), 2);
        assert_eq!((low.read(EPHEMERAL), rib::count(&low)), (json!({}), 0));
    }
}
