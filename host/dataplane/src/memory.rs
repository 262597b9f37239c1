//! Simulated links: a loopback and two Ethernet ports, which carry nothing.

use std::io;

use parking_lot::Mutex;

use crate::{Counters, Link, LinkKind, Prefix, System};

pub(crate) struct Memory(Mutex<[Link; 3]>);

impl Default for Memory {
    fn default() -> Self {
        let links = [
            (1, "lo", LinkKind::Loopback, 65536),
            (2, "eth0", LinkKind::Ethernet, 1500),
            (3, "eth1", LinkKind::Ethernet, 1500),
        ];
        Self(Mutex::new(links.map(|(index, name, kind, mtu)| Link {
            name: name.to_owned(),
            index,
            kind,
            up: true,
            running: true,
            mtu,
            hardware_address: vec![2, 0, 0, 0, 0, index as u8],
            addresses: Vec::new(),
            foreign: Vec::new(),
        })))
    }
}

impl System for Memory {
    fn links(&self) -> io::Result<Vec<Link>> {
        Ok(self.0.lock().to_vec())
    }

    fn counters(&self, _: u32) -> io::Result<Counters> {
        Ok(Counters::default())
    }

    fn set_link(&self, index: u32, up: Option<bool>, mtu: Option<u32>) -> io::Result<()> {
        let link = &mut self.0.lock()[index as usize - 1];
        if mtu > Some(65535) && link.kind == LinkKind::Ethernet {
            return Err(io::Error::other("mtu greater than device maximum"));
        }
        (link.up, link.mtu) = (up.unwrap_or(link.up), mtu.unwrap_or(link.mtu));
        link.running = link.up;
        Ok(())
    }

    fn set_address(&self, index: u32, address: Prefix, is_present: bool) -> io::Result<()> {
        let addresses = &mut self.0.lock()[index as usize - 1].addresses;
        addresses.retain(|other| *other != address);
        addresses.extend(is_present.then_some(address));
        Ok(())
    }
}
