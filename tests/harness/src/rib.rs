//! Routes of `ietf-i2rs-rib`, and what the forwarding table makes of them.

use std::net::Ipv4Addr;
use std::ops::Range;

use serde_json::{Value, json};

use crate::Client;

/// The path of the RIB called `main`, after `data/` or a datastore.
pub const MAIN: &str = "ietf-i2rs-rib:routing-instance/rib-list=main";

/// An IPv4 route.
pub fn route(index: u64, prefix: &str, gateway: &str) -> Value {
    json!({
        "route-index": index.to_string(),
        "match": {"ipv4": {"dest-ipv4-prefix": prefix}},
        "nexthop": {"nexthop-base": {"ipv4-address": gateway}},
        "route-attributes": {"route-preference": 10, "local-only": false},
    })
}

/// The benchmark's route of this index: consecutive /24 prefixes, over 250 gateways.
pub fn numbered(index: u64) -> Value {
    let network = Ipv4Addr::from_bits((10 << 24) + (index as u32) * 256);
    route(index, &format!("{network}/24"), &format!("192.0.2.{}", index % 250 + 1))
}

/// A `routing-instance` document with the IPv4 RIB `main`, and these numbered routes in it.
pub fn table(indexes: Range<u64>) -> String {
    let routes: Vec<_> = indexes.map(|index| numbered(index).to_string()).collect();
    let rib = r#""name":"main","address-family":"ietf-i2rs-rib:ipv4-address-family""#;
    format!(
        r#"{{"ietf-i2rs-rib:routing-instance":{{"rib-list":[{{{rib},"route-list":[{}]}}]}}}}"#,
        routes.join(",")
    )
}

/// Calls `route-add` on `main`, and returns its output.
#[track_caller]
pub fn add(client: &Client, routes: &[Value]) -> Value {
    let input = json!({"return-failure-detail": true, "rib-name": "main", "routes": {"route-list": routes}});
    client.call("ietf-i2rs-rib:route-add", input).value()
}

/// Calls `route-delete` on `main`, and returns its output.
#[track_caller]
pub fn delete(client: &Client, indexes: &[u64]) -> Value {
    let routes: Vec<_> =
        indexes.iter().map(|index| json!({"route-index": index.to_string()})).collect();
    let input = json!({"return-failure-detail": true, "rib-name": "main", "routes": {"route-list": routes}});
    client.call("ietf-i2rs-rib:route-delete", input).value()
}

/// The gateway that the main table has for a prefix, or null.
#[track_caller]
pub fn installed(client: &Client, prefix: &str) -> Value {
    client.read(&format!("data/overpane-agent:fib/table=254/route={}", prefix.replace('/', "%2F")))
        [0]["next-hop"][0]["address"]
        .clone()
}

fn counter(client: &Client, url: &str) -> u64 {
    client.read(url).as_str().map_or(0, |count| count.parse().unwrap())
}

/// How many routes the main table has.
pub fn count(client: &Client) -> u64 {
    counter(client, "data/overpane-agent:fib/table=254/route-count")
}

/// How many operations the forwarding tables have seen.
pub fn operations(client: &Client) -> u64 {
    counter(client, "data/overpane-agent:fib/operations")
}
