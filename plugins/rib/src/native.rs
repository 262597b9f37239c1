//! The benchmark's baseline: the handler's own work on a full table, with no sandbox.

use std::net::Ipv4Addr;
use std::time::Instant;

use overpane_sdk::Result;
use overpane_sdk::fib::Table;
use overpane_sdk::model::from_json;
use overpane_sdk::testing::Host;

use crate::model::at;

#[test]
fn a_full_table_is_installed() -> Result<()> {
    let prefix =
        |index: u64| format!("{}/24", Ipv4Addr::from_bits((10 << 24) + index as u32 * 256));
    for _ in 0..5 {
        let mut host = Host::<crate::Ribs>::start()?;
        host.act_as("low", 1);
        host.set(
            &at::RibList { name: "main".to_owned() },
            &from_json(r#"{"name":"main","address-family":"ietf-i2rs-rib:ipv4-address-family"}"#)?,
        )?;
        let routes = (0..100_000).map(|route_index| {
            let json = format!(
                r#"{{"route-index":"{route_index}","match":{{"ipv4":{{"dest-ipv4-prefix":"{}"}}}},"nexthop":{{"nexthop-base":{{"ipv4-address":"192.0.2.{}"}}}},"route-attributes":{{"route-preference":10,"local-only":false}}}}"#,
                prefix(route_index),
                route_index % 250 + 1
            );
            (at::RouteList { rib_list_name: "main".to_owned(), route_index }, json)
        });
        let transaction = host.bulk(routes);
        let started = Instant::now();
        transaction()?;
        println!("microseconds: {}", started.elapsed().as_micros());
        assert!(host.route(Table(254), prefix(99_999).parse()?).is_some());
    }
    Ok(())
}
