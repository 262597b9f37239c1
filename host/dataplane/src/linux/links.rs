//! Links and addresses.

use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Request;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};

use super::Kernel;
use super::routes::family;
use crate::{Counters, Counts, Link, LinkKind, Prefix, System};

fn link(message: Request) -> Option<Link> {
    let Request::NewLink(LinkMessage { header, attributes, .. }) = message else { return None };
    let mut link = Link {
        name: String::new(),
        index: header.index,
        kind: match header.link_layer_type {
            LinkLayerType::Ether => LinkKind::Ethernet,
            LinkLayerType::Loopback => LinkKind::Loopback,
            _ => LinkKind::Other,
        },
        up: header.flags.contains(LinkFlags::Up),
        running: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp)
            && !header.flags.contains(LinkFlags::Dormant),
        mtu: 0,
        hardware_address: Vec::new(),
        addresses: Vec::new(),
        foreign: Vec::new(),
    };
    for attribute in attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Address(bytes) => link.hardware_address = bytes,
            _ => {}
        }
    }
    Some(link)
}

/// On a point-to-point link `Address` is the peer's, and `Local` is ours.
fn address(message: Request) -> Option<(u32, Prefix)> {
    let Request::NewAddress(AddressMessage { header, attributes, .. }) = message else {
        return None;
    };
    let ranked = attributes.into_iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(address) => Some((1, address)),
        AddressAttribute::Address(address) => Some((0, address)),
        _ => None,
    });
    Some((header.index, Prefix::new(ranked.max()?.1, header.prefix_len)?))
}

fn about(index: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message
}

impl Kernel {
    pub(super) fn bare_links(&self) -> io::Result<Vec<Link>> {
        self.0.lock().dump(&Request::GetLink(LinkMessage::default()), link)
    }
}

impl System for Kernel {
    fn links(&self) -> io::Result<Vec<Link>> {
        let mut links = self.bare_links()?;
        links.sort_by_key(|link| link.index);
        for (index, address) in
            self.0.lock().dump(&Request::GetAddress(AddressMessage::default()), address)?
        {
            if let Ok(at) = links.binary_search_by_key(&index, |link| link.index) {
                links[at].addresses.push(address);
            }
        }
        Ok(links)
    }

    fn counters(&self, index: u32) -> io::Result<Counters> {
        let mut counters = Counters::default();
        self.0.lock().request(Request::GetLink(about(index)), 0, |message, _| {
            let Request::NewLink(link) = message else { return };
            for attribute in link.attributes {
                if let LinkAttribute::Stats64(all) = attribute {
                    counters = Counters {
                        received: Counts {
                            bytes: all.rx_bytes,
                            packets: all.rx_packets,
                            errors: all.rx_errors,
                            drops: all.rx_dropped,
                        },
                        multicast: all.multicast,
                        sent: Counts {
                            bytes: all.tx_bytes,
                            packets: all.tx_packets,
                            errors: all.tx_errors,
                            drops: all.tx_dropped,
                        },
                    };
                }
            }
        })?;
        Ok(counters)
    }

    fn set_link(&self, index: u32, up: Option<bool>, mtu: Option<u32>) -> io::Result<()> {
        let mut message = about(index);
        message.header.change_mask.set(LinkFlags::Up, up.is_some());
        message.header.flags.set(LinkFlags::Up, up == Some(true));
        message.attributes.extend(mtu.map(LinkAttribute::Mtu));
        self.0.lock().change(Request::SetLink(message), 0)
    }

    fn set_address(
        &self,
        index: u32,
        Prefix { address, length }: Prefix,
        is_present: bool,
    ) -> io::Result<()> {
        let mut message = AddressMessage::default();
        (message.header.family, message.header.prefix_len, message.header.index) =
            (family(address), length, index);
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        let result = match is_present {
            true => self.0.lock().change(Request::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL),
            false => self.0.lock().change(Request::DelAddress(message), 0),
        };
        // Taking the link down, or removing another address, may have removed it already.
        result.or_else(|error| {
            if !is_present && error.kind() == io::ErrorKind::AddrNotAvailable {
                Ok(())
            } else {
                Err(error)
            }
        })
    }
}
