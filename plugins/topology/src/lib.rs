//! Layer 3 topology (RFC 8345 and RFC 8346). It reports this node as a network, and
//! announces changes to every layer 3 network.

mod local;
mod model;

use model::{
    Change, L3EventType, L3LinkEvent, L3NodeEvent, L3PrefixEvent, L3UnicastTopology, Prefix,
    TerminationPointEvent, at,
};
use overpane_sdk::model::Notification;
use overpane_sdk::{Handler, Result, View, host, links};

#[derive(Default)]
struct Topology;

/// What happened to a node, and its latest value.
fn event<T>(old: Option<T>, new: Option<T>) -> (Option<L3EventType>, Option<T>) {
    let kind = match (&old, &new) {
        (None, _) => L3EventType::Add,
        (_, None) => L3EventType::Remove,
        _ => L3EventType::Update,
    };
    (Some(kind), new.or(old))
}

/// `make` gets the network's id and its type.
fn announce<N: Notification<Parent = at::Root>>(
    view: &View,
    network_id: String,
    make: impl FnOnce(Option<String>, Option<L3UnicastTopology>) -> N,
) -> Result<()> {
    let place = at::Network { network_id };
    let network =
        view.get(&place)?.map_or_else(|| view.before().get(&place), |network| Ok(Some(network)))?;
    if let Some(kind) = network.and_then(|network| network.network_types?.l3_unicast_topology) {
        // A write must not fail because it makes more events than the plugin's rate allows.
        let _ = host::notify(&at::Root, &make(Some(place.network_id), Some(kind)));
    }
    Ok(())
}

impl Handler for Topology {
    type Change = Change;

    fn apply(&mut self, change: Change, view: &View) -> Result<()> {
        match change {
            Change::Node { at, old, new, .. } => {
                announce(view, at.network_network_id, |network_ref, l3_unicast_topology| {
                    let (l3_event_type, node) = event(old, new);
                    let l3_node_attributes = node.and_then(|node| node.l3_node_attributes);
                    L3NodeEvent {
                        l3_event_type,
                        node_ref: Some(at.node_id),
                        network_ref,
                        l3_unicast_topology,
                        l3_node_attributes,
                    }
                })
            }
            Change::Link { at, old, new, .. } => {
                announce(view, at.network_network_id, |network_ref, l3_unicast_topology| {
                    let (l3_event_type, link) = event(old, new);
                    let l3_link_attributes = link.and_then(|link| link.l3_link_attributes);
                    L3LinkEvent {
                        l3_event_type,
                        link_ref: Some(at.link_id),
                        network_ref,
                        l3_unicast_topology,
                        l3_link_attributes,
                    }
                })
            }
            Change::Prefix { at, old, new, .. } => {
                announce(view, at.network_network_id, |network_ref, l3_unicast_topology| {
                    let (l3_event_type, entry) = event(old, new);
                    let prefix = entry.map(|entry| Prefix {
                        prefix: Some(entry.prefix),
                        metric: entry.metric,
                        flag: entry.flag,
                    });
                    L3PrefixEvent {
                        l3_event_type,
                        node_ref: Some(at.node_node_id),
                        network_ref,
                        l3_unicast_topology,
                        prefix,
                    }
                })
            }
            Change::TerminationPoint { at, old, new, .. } => {
                announce(view, at.network_network_id, |network_ref, l3_unicast_topology| {
                    let (l3_event_type, point) = event(old, new);
                    let l3_termination_point_attributes =
                        point.and_then(|point| point.l3_termination_point_attributes);
                    let (tp_ref, node_ref) = (Some(at.tp_id), Some(at.node_node_id));
                    TerminationPointEvent {
                        l3_event_type,
                        tp_ref,
                        node_ref,
                        network_ref,
                        l3_unicast_topology,
                        l3_termination_point_attributes,
                    }
                })
            }
            _ => Ok(()),
        }
    }

    fn activate(&mut self, view: &View) -> Result<()> {
        self.links_changed(view)
    }

    fn links_changed(&mut self, _: &View) -> Result<()> {
        local::learned(&links::all()?).publish()
    }
}

overpane_sdk::export!(Topology);
