//! Forwarding tables. The manifest must ask for `fib-tables`.
//!
//! Writes are part of the transaction, and only their net effect reaches the table. After a reload
//! the agent keeps the routes that the new instance sets again, and removes the others.

use std::net::IpAddr;

use crate::imports::fib as wire;
use crate::{Error, Prefix, Result, ip, sys};

/// A table's number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Table(pub u32);

/// Where to send packets.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct NextHop {
    /// The gateway.
    pub gateway: Option<IpAddr>,
    /// The outgoing link.
    pub link: Option<String>,
    /// Its share among a route's next hops.
    pub weight: u8,
}

/// What a route does with packets.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Action {
    /// Sends them on.
    Forward(Vec<NextHop>),
    /// Drops them silently.
    Discard,
    /// Drops them and tells the sender.
    Reject,
    /// Delivers them to this host.
    Receive,
}

/// A route that the data plane would not take or has lost. The table has what it had for that
/// prefix before, or nothing if that is lost.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The table.
    pub table: Table,
    /// The destination.
    pub prefix: Prefix,
    /// The data plane's own words.
    pub reason: String,
}

impl Refusal {
    pub(crate) fn lift(wire::Refusal { table, prefix, reason }: wire::Refusal) -> Self {
        Self { table: Table(table), prefix: Prefix::lift(&prefix), reason }
    }
}

/// Whether the tables forward no packets, so that any gateway will do.
pub fn is_simulated() -> bool {
    sys::fib::simulated()
}

impl Table {
    /// The granted table that the operator gave this name. `main` is table 254.
    pub fn named(name: &str) -> Option<Self> {
        sys::fib::table(name).map(Self)
    }

    /// Installs or replaces the plugin's route to a prefix.
    pub fn install(self, prefix: Prefix, action: &Action) -> Result<()> {
        let hop = |hop: &NextHop| wire::NextHop {
            gateway: hop.gateway.map(ip::lower),
            link: hop.link.clone(),
            weight: hop.weight,
        };
        let action = match action {
            Action::Forward(hops) => wire::Action::Forward(hops.iter().map(hop).collect()),
            Action::Discard => wire::Action::Discard,
            Action::Reject => wire::Action::Reject,
            Action::Receive => wire::Action::Receive,
        };
        sys::fib::set(self.0, prefix.lower(), Some(&action)).map_err(Error)
    }

    /// Removes the plugin's route to a prefix, if it has one.
    pub fn remove(self, prefix: Prefix) -> Result<()> {
        sys::fib::set(self.0, prefix.lower(), None).map_err(Error)
    }
}
