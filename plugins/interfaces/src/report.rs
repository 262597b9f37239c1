//! The links as they are: learned configuration, and state.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use jiff::Timestamp;
use overpane_sdk::links::{self, Counters, Kind, Link};
use overpane_sdk::{Learned, Result, StateRequest, host};

use crate::model::{
    Address, AddressState, AdminStatus, Interface, InterfaceState, InterfaceType, IpAddressOrigin,
    Ipv4, Ipv6, Ipv6Address, Ipv6AddressState, OperStatus, Statistics, at,
};

struct Seen {
    running: bool,
    first: Duration,
    changed: Option<Duration>,
}

/// What has been seen of each link, by its index, once the plugin serves.
#[derive(Default)]
pub(crate) struct Report(Option<BTreeMap<u32, Seen>>);

pub(crate) fn type_of(link: &Link) -> InterfaceType {
    match link.kind {
        Kind::Ethernet => InterfaceType::EthernetCsmacd,
        Kind::Loopback => InterfaceType::SoftwareLoopback,
        Kind::Other => InterfaceType::Other,
    }
}

fn date(time: Duration) -> Option<String> {
    Some(Timestamp::from_second(time.as_secs() as i64).ok()?.to_string())
}

fn learned(link: &Link) -> Interface {
    let (mut v4, mut v6) = (Ipv4::default(), Ipv6::default());
    // One address may be there with two lengths, and the model has room for one.
    for (address, length) in link
        .foreign
        .iter()
        .map(|prefix| (prefix.address, prefix.length))
        .collect::<BTreeMap<_, _>>()
    {
        match address {
            IpAddr::V4(_) => {
                v4.address.push(Address { ip: address.to_string(), prefix_length: Some(length) })
            }
            IpAddr::V6(_) => {
                v6.address.push(Ipv6Address { ip: address.to_string(), prefix_length: length })
            }
        }
    }
    let (ipv4, ipv6) = (
        Some(v4).filter(|v4| !v4.address.is_empty()),
        Some(v6).filter(|v6| !v6.address.is_empty()),
    );
    Interface {
        name: link.name.clone(),
        description: None,
        r#type: type_of(link),
        enabled: None,
        ipv4,
        ipv6,
    }
}

fn statistics(
    Counters { received, multicast, sent }: Counters,
    since: Option<Duration>,
) -> Statistics {
    Statistics {
        discontinuity_time: since.and_then(date),
        in_octets: Some(received.bytes),
        in_unicast_pkts: Some(received.packets.saturating_sub(multicast)),
        in_multicast_pkts: Some(multicast),
        // These counters have 32 bits, and wrap.
        in_discards: Some(received.drops as u32),
        in_errors: Some(received.errors as u32),
        out_octets: Some(sent.bytes),
        out_unicast_pkts: Some(sent.packets),
        out_discards: Some(sent.drops as u32),
        out_errors: Some(sent.errors as u32),
        ..Statistics::default()
    }
}

impl Report {
    pub(crate) fn is_active(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn learn(&mut self, links: &[Link]) -> Result<()> {
        let (seen, now, mut all) =
            (self.0.get_or_insert_default(), host::wall_time(), Learned::default());
        seen.retain(|index, _| links.iter().any(|link| link.index == *index));
        for link in links {
            let seen = seen.entry(link.index).or_insert(Seen {
                running: link.running,
                first: now,
                changed: None,
            });
            if std::mem::replace(&mut seen.running, link.running) != link.running {
                seen.changed = Some(now);
            }
            all.put(&at::Interface { name: link.name.clone() }, &learned(link));
        }
        all.publish()
    }

    pub(crate) fn state(
        &self,
        name: &str,
        link: Option<&Link>,
        request: &mut StateRequest,
    ) -> Result<()> {
        let place = at::Interface { name: name.to_owned() };
        let Some(link) = link else {
            request.put(
                &place,
                &InterfaceState {
                    oper_status: Some(OperStatus::NotPresent),
                    ..InterfaceState::default()
                },
            );
            return Ok(());
        };
        let seen = self.0.as_ref().and_then(|seen| seen.get(&link.index));
        let octets: Vec<_> =
            link.hardware_address.iter().map(|octet| format!("{octet:02x}")).collect();
        let state = InterfaceState {
            admin_status: Some(if link.up { AdminStatus::Up } else { AdminStatus::Down }),
            oper_status: Some(if link.running { OperStatus::Up } else { OperStatus::Down }),
            last_change: seen.and_then(|seen| date(seen.changed?)),
            if_index: link.index.try_into().ok(),
            phys_address: (!octets.is_empty()).then(|| octets.join(":")),
            statistics: links::counters(name)?
                .map(|counters| statistics(counters, seen.map(|seen| seen.first))),
            ..InterfaceState::default()
        };
        request.put(&place, &state);
        for address in &link.addresses {
            let (interface_name, ip) = (name.to_owned(), address.address.to_string());
            let origin = Some(if link.foreign.contains(address) {
                IpAddressOrigin::Other
            } else {
                IpAddressOrigin::Static
            });
            match address.address {
                IpAddr::V4(_) => {
                    request.put(&at::Address { interface_name, ip }, &AddressState { origin })
                }
                IpAddr::V6(_) => request.put(
                    &at::Ipv6Address { interface_name, ip },
                    &Ipv6AddressState { origin, status: None },
                ),
            }
        }
        Ok(())
    }
}
