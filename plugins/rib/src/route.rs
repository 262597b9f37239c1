//! What a route of the model means, and which routes make sense.

use std::net::IpAddr;

use overpane_sdk::fib::{Action, NextHop};
use overpane_sdk::{Error, Prefix, Result};

use crate::model::{AddressFamily, Match, NexthopBase, RouteList, SpecialNexthop};

pub(crate) struct Route {
    pub(crate) prefix: Prefix,
    pub(crate) preference: u32,
    pub(crate) action: Action,
}

impl Route {
    pub(crate) fn read(route: &RouteList) -> Result<Self> {
        let destination =
            route.r#match.as_ref().ok_or_else(|| Error::invalid_value("the route has no match"))?;
        let next_hop = route.nexthop.as_ref().and_then(|next_hop| next_hop.nexthop_base.as_ref());
        let next_hop = next_hop.ok_or_else(|| Error::invalid_value("the route has no next hop"))?;
        Ok(Self {
            prefix: prefix(destination)?,
            preference: route.route_attributes.route_preference,
            action: action(next_hop)?,
        })
    }

    /// The model does not tie a route's match to its RIB's family.
    pub(crate) fn check_family(&self, rib: &str, family: &AddressFamily) -> Result<()> {
        let own = match self.prefix.address {
            IpAddr::V4(_) => AddressFamily::Ipv4AddressFamily,
            IpAddr::V6(_) => AddressFamily::Ipv6AddressFamily,
        };
        if own == *family {
            return Ok(());
        }
        let message = format!(
            "{} does not belong in the RIB {rib}, which is of {}",
            self.prefix,
            family.as_str()
        );
        Err(Error::invalid_value(message).with_app_tag("wrong-address-family"))
    }
}

fn prefix(destination: &Match) -> Result<Prefix> {
    let v4 = destination.ipv4.as_ref().and_then(|v4| v4.dest_ipv4_prefix.as_ref());
    let v6 = destination.ipv6.as_ref().and_then(|v6| v6.dest_ipv6_prefix.as_ref());
    v4.or(v6)
        .ok_or_else(|| {
            Error::not_supported("a route can match only dest-ipv4-prefix or dest-ipv6-prefix")
        })?
        .parse()
}

fn action(next_hop: &NexthopBase) -> Result<Action> {
    let (gateway, link) = match next_hop {
        NexthopBase { special: Some(special), .. } => {
            return match special {
                SpecialNexthop::Discard => Ok(Action::Discard),
                SpecialNexthop::DiscardWithError => Ok(Action::Reject),
                SpecialNexthop::Receive => Ok(Action::Receive),
                other => Err(Error::not_supported(format!(
                    "the next hop {} is not supported",
                    other.as_str()
                ))),
            };
        }
        NexthopBase { ipv4_address: Some(address), .. }
        | NexthopBase { ipv6_address: Some(address), .. } => (Some(address), None),
        NexthopBase { outgoing_interface: Some(link), .. } => (None, Some(link)),
        NexthopBase { egress_interface_ipv4_address: Some(both), .. } => {
            (Some(&both.ipv4_address), Some(&both.outgoing_interface))
        }
        NexthopBase { egress_interface_ipv6_address: Some(both), .. } => {
            (Some(&both.ipv6_address), Some(&both.outgoing_interface))
        }
        _ => {
            return Err(Error::not_supported(
                "a next hop can be only an address, an interface, both, or special",
            ));
        }
    };
    let gateway = gateway.map(|address| {
        address.parse().map_err(|_| {
            Error::not_supported(format!("{address} has a zone; name the interface instead"))
        })
    });
    Ok(Action::Forward(vec![NextHop {
        gateway: gateway.transpose()?,
        link: link.cloned(),
        weight: 1,
    }]))
}
