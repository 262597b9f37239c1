//! What a route and a next hop of the model mean, and which make sense.

use std::net::IpAddr;

use overpane_sdk::fib::Action;
use overpane_sdk::model::{Value, from_json, to_json};
use overpane_sdk::{Error, Prefix, Result};

use crate::model::{
    AddressFamily, EgressInterfaceIpv4Address, EgressInterfaceIpv6Address, Ipv4, Ipv6, Match,
    Nexthop, NexthopBase, RouteList, SpecialNexthop,
};

/// A next hop as it was asked for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Spec {
    Special(Action),
    Via {
        gateway: Option<IpAddr>,
        link: Option<String>,
    },
    /// One that `nh-add` has made.
    Named(u32),
    /// Such ones, with their weights.
    Balance(Vec<(u32, u8)>),
    /// Such ones, the preferred first.
    Protect(Vec<u32>),
}

/// The model repeats its groupings, and each use is a type of its own with the same JSON.
pub(crate) fn recast<T: Value>(value: &impl Value) -> Result<T> {
    from_json(&to_json(value))
}

impl Spec {
    pub(crate) fn read(hop: Option<&Nexthop>) -> Result<Self> {
        match hop {
            Some(Nexthop { nexthop_base: Some(base), .. }) => Self::base(base),
            Some(Nexthop { nexthop_lb: Some(group), .. }) => Ok(Self::Balance(
                group
                    .nexthop_list
                    .iter()
                    .map(|one| (one.nexthop_member_id, one.nexthop_lb_weight))
                    .collect(),
            )),
            Some(Nexthop { nexthop_protection: Some(group), .. }) => {
                let mut members: Vec<_> = group.nexthop_list.iter().collect();
                members.sort_by_key(|one| one.nexthop_preference);
                Ok(Self::Protect(members.iter().map(|one| one.nexthop_member_id).collect()))
            }
            Some(Nexthop { nexthop_id: Some(id), .. }) => Ok(Self::Named(*id)),
            _ => Err(Error::invalid_value("there is no next hop")),
        }
    }

    fn base(base: &NexthopBase) -> Result<Self> {
        let (gateway, link) = match base {
            NexthopBase { special: Some(special), .. } => {
                return Ok(Self::Special(match special {
                    SpecialNexthop::Discard => Action::Discard,
                    SpecialNexthop::DiscardWithError => Action::Reject,
                    SpecialNexthop::Receive => Action::Receive,
                    other => {
                        return Err(Error::not_supported(format!(
                            "the next hop {} is not supported",
                            other.as_str()
                        )));
                    }
                }));
            }
            NexthopBase { nexthop_ref: Some(id), .. } => return Ok(Self::Named(*id)),
            NexthopBase { ipv4_address: Some(address), .. }
            | NexthopBase { ipv6_address: Some(address), .. } => (Some(address), None),
            NexthopBase { outgoing_interface: Some(link), .. } => (None, Some(link)),
            NexthopBase { egress_interface_ipv4_address: Some(both), .. } => {
                (Some(&both.ipv4_address), Some(&both.outgoing_interface))
            }
            NexthopBase { egress_interface_ipv6_address: Some(both), .. } => {
                (Some(&both.ipv6_address), Some(&both.outgoing_interface))
            }
            NexthopBase { rib_name: Some(_), .. } => {
                return Err(Error::not_supported("the next hop rib-name is not supported"));
            }
            _ => {
                return Err(Error::not_supported(
                    "the next hop egress-interface-mac-address is not supported",
                ));
            }
        };
        let parse = |address: &String| {
            address.parse().map_err(|_| {
                Error::not_supported(format!("{address} has a zone; name the interface instead"))
            })
        };
        Ok(Self::Via { gateway: gateway.map(parse).transpose()?, link: link.cloned() })
    }

    /// The address that must be looked up, if there is one.
    pub(crate) fn gateway(&self) -> Option<IpAddr> {
        match self {
            Self::Via { gateway, link: None } => *gateway,
            _ => None,
        }
    }

    /// A single next hop in the model's terms.
    pub(crate) fn describe(&self) -> Option<NexthopBase> {
        let (Self::Via { gateway, link }, mut base) = (self.clone(), NexthopBase::default()) else {
            return None;
        };
        match (gateway, link) {
            (Some(IpAddr::V4(address)), None) => base.ipv4_address = Some(address.to_string()),
            (Some(address), None) => base.ipv6_address = Some(address.to_string()),
            (Some(IpAddr::V4(address)), Some(outgoing_interface)) => {
                base.egress_interface_ipv4_address = Some(EgressInterfaceIpv4Address {
                    outgoing_interface,
                    ipv4_address: address.to_string(),
                })
            }
            (Some(address), Some(outgoing_interface)) => {
                base.egress_interface_ipv6_address = Some(EgressInterfaceIpv6Address {
                    outgoing_interface,
                    ipv6_address: address.to_string(),
                })
            }
            (None, link) => base.outgoing_interface = link,
        }
        Some(base)
    }
}

/// A route as it was asked for.
pub(crate) struct Wish {
    pub(crate) prefix: Prefix,
    pub(crate) preference: u32,
    pub(crate) local_only: bool,
    pub(crate) spec: Spec,
}

impl Wish {
    pub(crate) fn read(route: &RouteList) -> Result<Self> {
        let destination =
            route.r#match.as_ref().ok_or_else(|| Error::invalid_value("the route has no match"))?;
        let (prefix, attributes) = (prefix(destination)?, &route.route_attributes);
        Ok(Self {
            prefix,
            preference: attributes.route_preference,
            local_only: attributes.local_only,
            spec: Spec::read(route.nexthop.as_ref())?,
        })
    }

    /// The model does not tie a route's match to its RIB's family.
    pub(crate) fn check_family(&self, rib: &str, family: &AddressFamily) -> Result<()> {
        let message = match self.spec {
            _ if family_of(self.prefix) != *family => format!(
                "{} does not belong in the RIB {rib}, which is of {}",
                self.prefix,
                family.as_str()
            ),
            Spec::Via { gateway: Some(IpAddr::V4(gateway)), .. }
                if self.prefix.address.is_ipv6() =>
            {
                format!("{} cannot be reached through {gateway}", self.prefix)
            }
            _ => return Ok(()),
        };
        Err(Error::invalid_value(message).with_app_tag("wrong-address-family"))
    }
}

pub(crate) fn family_of(prefix: Prefix) -> AddressFamily {
    if prefix.address.is_ipv4() {
        AddressFamily::Ipv4AddressFamily
    } else {
        AddressFamily::Ipv6AddressFamily
    }
}

pub(crate) fn match_of(prefix: Prefix) -> Match {
    let text = Some(prefix.to_string());
    match prefix.address {
        IpAddr::V4(_) => Match {
            ipv4: Some(Ipv4 { dest_ipv4_prefix: text, ..Ipv4::default() }),
            ..Match::default()
        },
        IpAddr::V6(_) => Match {
            ipv6: Some(Ipv6 { dest_ipv6_prefix: text, ..Ipv6::default() }),
            ..Match::default()
        },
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
