//! This node as a network: a termination point for each link that is running, and a node for each
//! subnet that it is on, as RFC 8345 models a link that has many ends.

use std::collections::BTreeSet;
use std::net::IpAddr;

use overpane_sdk::links::{self, Kind};
use overpane_sdk::{Learned, Prefix};

use crate::model::{
    Destination, L3NodeAttributes, L3NodeAttributesPrefix, L3TerminationPointAttributes,
    L3UnicastTopology, Link, Network, NetworkTypes, Node, Source, TerminationPoint, at,
};

// The model's ids are URIs, so each has a scheme.
const NETWORK: &str = "network:local";
const SELF: &str = "node:self";

fn is_routable(own: &&Prefix) -> bool {
    !own.address.is_loopback()
        && !matches!(own.address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn link(from: (&str, Option<&str>), to: (&str, Option<&str>)) -> Link {
    let name = |(node, point): (&str, Option<&str>)| {
        point.map_or_else(|| node.to_owned(), |point| format!("{node}/{point}"))
    };
    Link {
        link_id: format!("link:{},{}", name(from), name(to)),
        source: Some(Source {
            source_node: Some(from.0.to_owned()),
            source_tp: from.1.map(str::to_owned),
        }),
        destination: Some(Destination {
            dest_node: Some(to.0.to_owned()),
            dest_tp: to.1.map(str::to_owned),
        }),
        ..Link::default()
    }
}

pub(crate) fn learned(all: &[links::Link]) -> Learned {
    let (mut points, mut links, mut prefixes, mut subnets) =
        (Vec::new(), Vec::new(), BTreeSet::new(), BTreeSet::new());
    for port in all.iter().filter(|port| port.running) {
        let own = || port.addresses.iter().filter(is_routable);
        let ip_address: Vec<_> =
            own().map(|own| own.address.to_string()).collect::<BTreeSet<_>>().into_iter().collect();
        let interface_name = ip_address.is_empty().then(|| port.name.clone());
        let attributes =
            L3TerminationPointAttributes { ip_address, interface_name, unnumbered_id: None };
        let point = format!("interface:{}", port.name);
        points.push(TerminationPoint {
            tp_id: point.clone(),
            l3_termination_point_attributes: Some(attributes),
            ..TerminationPoint::default()
        });
        for subnet in own().map(|own| own.network().to_string()).collect::<BTreeSet<_>>() {
            if port.kind != Kind::Loopback {
                let node = format!("subnet:{subnet}");
                let ends = [(SELF, Some(point.as_str())), (node.as_str(), None)];
                links.extend([link(ends[0], ends[1]), link(ends[1], ends[0])]);
                subnets.insert(node);
            }
            prefixes.insert(subnet);
        }
    }
    let prefix = prefixes
        .into_iter()
        .map(|prefix| L3NodeAttributesPrefix { prefix, metric: None, flag: Vec::new() })
        .collect();
    let l3_node_attributes = Some(L3NodeAttributes { prefix, ..L3NodeAttributes::default() });
    let this = Node {
        node_id: SELF.to_owned(),
        l3_node_attributes,
        termination_point: points,
        ..Node::default()
    };
    let network = Network {
        network_id: NETWORK.to_owned(),
        network_types: Some(NetworkTypes { l3_unicast_topology: Some(L3UnicastTopology {}) }),
        node: subnets
            .into_iter()
            .map(|node_id| Node { node_id, ..Node::default() })
            .chain([this])
            .collect(),
        link: links,
        ..Network::default()
    };
    let mut learned = Learned::default();
    learned.put(&at::Network { network_id: NETWORK.to_owned() }, &network);
    learned
}
