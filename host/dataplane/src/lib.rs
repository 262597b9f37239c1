//! What plugins' capabilities drive: forwarding tables and links, kept in memory.
//!
//! Everything in it belongs to the plugin that put it there, and no other can change it. This crate
//! depends on no other part of Overpane.

mod fib;
mod links;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use fib::{Action, Fib, NextHop, RouteChanges, RouteKey};
pub use links::{Link, LinkChanges, LinkSettings, Links};

/// The name of the plugin that something belongs to.
pub type Owner = ustr::Ustr;

/// The forwarding tables and the links.
#[derive(Default)]
pub struct Dataplane {
    /// The forwarding tables.
    pub fib: Fib,
    /// The links.
    pub links: Links,
}

/// Why a change was refused. None of its batch was made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Another plugin has a route to that prefix.
    #[error("the route to {} in table {} belongs to the plugin {}", .0.prefix, .0.table, .1)]
    RouteTaken(RouteKey, Owner),
    /// Another plugin has settings for that link.
    #[error("the link {0} is configured by the plugin {1}")]
    LinkTaken(String, Owner),
    /// There is no such link.
    #[error("there is no link called {0:?}")]
    NoLink(String),
}

/// An address and a prefix length that fits it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Prefix {
    address: IpAddr,
    length: u8,
}

impl Prefix {
    /// None if the length is too great for the address.
    pub fn new(address: IpAddr, length: u8) -> Option<Self> {
        (length <= if address.is_ipv4() { 32 } else { 128 }).then_some(Self { address, length })
    }

    /// The address and the length.
    pub fn parts(self) -> (IpAddr, u8) {
        (self.address, self.length)
    }

    /// With the host bits cleared.
    pub fn network(self) -> Self {
        let length = self.length.into();
        let address = match self.address {
            IpAddr::V4(address) => {
                Ipv4Addr::from_bits(address.to_bits() & !u32::MAX.checked_shr(length).unwrap_or(0))
                    .into()
            }
            IpAddr::V6(address) => {
                Ipv6Addr::from_bits(address.to_bits() & !u128::MAX.checked_shr(length).unwrap_or(0))
                    .into()
            }
        };
        Self { address, ..self }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}
