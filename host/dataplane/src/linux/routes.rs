//! Routes.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHop, RouteNextHopFlags,
    RouteScope, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Request};

use super::socket::BATCH;
use super::{Kernel, METRIC, PROTOCOL};
use crate::{Action, NextHop, Prefix, Refusal, RouteKey};

const LOOPBACK: u32 = 1;

/// One change to the kernel's tables.
pub(crate) struct Order {
    pub(crate) key: RouteKey,
    pub(crate) action: Option<Arc<Action>>,
    /// Whether the route that is there is ours. Otherwise it must not be replaced.
    pub(crate) replaces: bool,
}

pub(super) fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

/// A message that names our route to a prefix, and can match no one else's.
fn ours(RouteKey { table, prefix }: RouteKey) -> RouteMessage {
    let mut route = RouteMessage::default();
    (route.header.address_family, route.header.destination_prefix_length) =
        (family(prefix.address), prefix.length);
    (route.header.protocol, route.header.scope) = (PROTOCOL.into(), RouteScope::NoWhere);
    route.attributes.reserve_exact(5);
    route.attributes.extend([
        RouteAttribute::Destination(prefix.address.into()),
        RouteAttribute::Table(table),
        RouteAttribute::Priority(METRIC),
    ]);
    route
}

fn request(
    order: &Order,
    index_of: &mut impl FnMut(&str) -> Result<u32, String>,
) -> Result<(Request, u16), String> {
    let (mut route, own) = (ours(order.key), order.key.prefix.address);
    let Some(action) = &order.action else { return Ok((Request::DelRoute(route), 0)) };
    let gateway = |hop: &NextHop| {
        hop.gateway.map(|address| {
            if family(address) == family(own) {
                RouteAttribute::Gateway(address.into())
            } else {
                RouteAttribute::Via(address.into())
            }
        })
    };
    // Whoever names both says that the gateway is on that link.
    let is_on_link = |hop: &NextHop| hop.gateway.is_some() && hop.link.is_some();
    (route.header.kind, route.header.scope) = match &**action {
        Action::Discard => (RouteType::BlackHole, RouteScope::Universe),
        Action::Reject => (RouteType::Unreachable, RouteScope::Universe),
        Action::Receive => (RouteType::Local, RouteScope::Host),
        Action::Forward(hops) if hops.iter().all(|hop| hop.gateway.is_none()) => {
            (RouteType::Unicast, RouteScope::Link)
        }
        Action::Forward(_) => (RouteType::Unicast, RouteScope::Universe),
    };
    match &**action {
        Action::Receive => route.attributes.push(RouteAttribute::Oif(LOOPBACK)),
        Action::Forward(hops) if let [hop] = &hops[..] => {
            route.header.flags.set(RouteFlags::Onlink, is_on_link(hop));
            route.attributes.extend(
                gateway(hop)
                    .into_iter()
                    .chain(hop.link.as_deref().map(index_of).transpose()?.map(RouteAttribute::Oif)),
            );
        }
        Action::Forward(hops) => {
            let paths = hops.iter().map(|hop| {
                let mut path = RouteNextHop::default();
                path.flags.set(RouteNextHopFlags::Onlink, is_on_link(hop));
                (path.hops, path.interface_index) = (
                    hop.weight.saturating_sub(1),
                    hop.link.as_deref().map_or(Ok(0), &mut *index_of)?,
                );
                path.attributes.extend(gateway(hop));
                Ok(path)
            });
            route.attributes.push(RouteAttribute::MultiPath(paths.collect::<Result<_, String>>()?));
        }
        _ => {}
    }
    Ok((
        Request::NewRoute(route),
        NLM_F_CREATE | if order.replaces { NLM_F_REPLACE } else { NLM_F_EXCL },
    ))
}

fn address(attribute: &RouteAttribute) -> Option<IpAddr> {
    use RouteAttribute::{Destination, Gateway, Via};
    match *attribute {
        Destination(RouteAddress::Inet(address))
        | Gateway(RouteAddress::Inet(address))
        | Via(RouteVia::Inet(address)) => Some(address.into()),
        Destination(RouteAddress::Inet6(address))
        | Gateway(RouteAddress::Inet6(address))
        | Via(RouteVia::Inet6(address)) => Some(address.into()),
        _ => None,
    }
}

fn read(
    RouteMessage { header, attributes, .. }: RouteMessage,
    names: &HashMap<u32, String>,
) -> Option<(RouteKey, Action)> {
    let any = if header.address_family == AddressFamily::Inet {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let (mut destination, mut table, mut metric, mut hops) =
        (any, header.table.into(), 0, Vec::new());
    let mut only = NextHop { gateway: None, link: None, weight: 1 };
    for attribute in &attributes {
        match attribute {
            RouteAttribute::Destination(_) => destination = address(attribute)?,
            RouteAttribute::Table(id) => table = *id,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Oif(index) => only.link = names.get(index).cloned(),
            RouteAttribute::MultiPath(paths) => hops.extend(paths.iter().map(|path| NextHop {
                gateway: path.attributes.iter().find_map(address),
                link: names.get(&path.interface_index).cloned(),
                weight: path.hops.saturating_add(1),
            })),
            other => only.gateway = only.gateway.or(address(other)),
        }
    }
    let action = match header.kind {
        RouteType::BlackHole => Action::Discard,
        RouteType::Unreachable => Action::Reject,
        RouteType::Local => Action::Receive,
        _ => Action::Forward(if hops.is_empty() { vec![only] } else { hops }),
    };
    let key =
        RouteKey { table, prefix: Prefix::new(destination, header.destination_prefix_length)? };
    (u8::from(header.protocol) == PROTOCOL && metric == METRIC).then_some((key, action))
}

impl Kernel {
    /// Asks to delete a route from a table that cannot have it.
    pub(super) fn check_rights(&self) -> io::Result<()> {
        let nothing = ours(RouteKey {
            table: u32::MAX - 1,
            prefix: Prefix { address: Ipv4Addr::BROADCAST.into(), length: 32 },
        });
        match self.0.lock().change(Request::DelRoute(nothing), 0) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(io::Error::new(
                error.kind(),
                "it needs CAP_NET_ADMIN; give the agent that capability, or use --dataplane memory",
            )),
            _ => Ok(()),
        }
    }

    /// Our routes in every table.
    pub(crate) fn routes(&self) -> io::Result<HashMap<RouteKey, Arc<Action>>> {
        let names = self.bare_links()?.into_iter().map(|link| (link.index, link.name)).collect();
        let (mut routes, mut actions) = (HashMap::default(), HashSet::<Arc<Action>>::default());
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut all = RouteMessage::default();
            (all.header.address_family, all.header.protocol) = (family, PROTOCOL.into());
            routes.extend(self.0.lock().dump(&Request::GetRoute(all), |message| {
                let Request::NewRoute(route) = message else { return None };
                let (key, action) = read(route, &names)?;
                let shared = actions.get(&action).cloned().unwrap_or_else(|| action.into());
                actions.insert(shared.clone());
                Some((key, shared))
            })?);
        }
        Ok(routes)
    }

    /// Returns those that the kernel refused.
    pub(crate) fn carry_out(&self, orders: &mut [Order]) -> Vec<Refusal> {
        // The kernel's trie takes neighbours quicker than strangers.
        orders.sort_unstable_by_key(|order| (order.key.table, order.key.prefix));
        let (mut links, mut refused) = (None, Vec::new());
        let mut index_of = |name: &str| {
            let links = links.get_or_insert_with(|| self.bare_links().unwrap_or_default());
            links
                .iter()
                .find(|link| link.name == name)
                .map(|link| link.index)
                .ok_or_else(|| format!("there is no link called {name}"))
        };
        for orders in orders.chunks(BATCH) {
            let (mut sent, mut requests) = (Vec::new(), Vec::new());
            for order in orders {
                match request(order, &mut index_of) {
                    Ok(request) => {
                        sent.push(order);
                        requests.push(request);
                    }
                    Err(reason) => refused.push((order.key, reason.into())),
                }
            }
            let failures = if sent.is_empty() {
                Ok(Vec::new())
            } else {
                self.0.lock().batch(requests.into_iter(), |_, _| {})
            };
            let failures = failures.unwrap_or_else(|error| {
                (0..sent.len()).map(|at| (at, 0, error.to_string())).collect()
            });
            let is_gone_already =
                |at: usize, code| sent[at].action.is_none() && code == libc::ESRCH;
            refused.extend(
                failures
                    .into_iter()
                    .filter(|&(at, code, _)| !is_gone_already(at, code))
                    .map(|(at, _, reason)| (sent[at].key, reason.into())),
            );
        }
        refused
    }
}
