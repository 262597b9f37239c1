//! Network links. The manifest must ask for `read-links`, or to configure them for `links`.
//! Writes are part of the transaction.

use crate::imports::links as wire;
use crate::{Error, Prefix, Result, sys};

pub use wire::{Counters, Counts, Kind};

/// A link as it is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// Its name.
    pub name: String,
    /// Whether it is administratively up.
    pub up: bool,
    /// Its MTU.
    pub mtu: u32,
    /// Its addresses.
    pub addresses: Vec<Prefix>,
    /// Those of them that the agent did not add.
    pub foreign: Vec<Prefix>,
    /// The system's number for it.
    pub index: u32,
    /// What it is made of.
    pub kind: Kind,
    /// Whether it can carry packets.
    pub running: bool,
    /// Its link-layer address.
    pub hardware_address: Vec<u8>,
}

/// What a plugin wants of a link. What it leaves out stays as the system has it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Settings {
    /// Whether it is to be up.
    pub up: Option<bool>,
    /// Its MTU.
    pub mtu: Option<u32>,
    /// Addresses to add.
    pub addresses: Vec<Prefix>,
}

/// Every link.
pub fn all() -> Result<Vec<Link>> {
    let lift = |link: wire::Link| Link {
        addresses: link.addresses.iter().map(Prefix::lift).collect(),
        foreign: link.foreign.iter().map(Prefix::lift).collect(),
        index: link.index,
        kind: link.kind,
        running: link.running,
        hardware_address: link.hardware_address,
        name: link.name,
        up: link.up,
        mtu: link.mtu,
    };
    Ok(sys::links::all().map_err(Error)?.into_iter().map(lift).collect())
}

/// A link's traffic up to now, if it exists.
pub fn counters(name: &str) -> Result<Option<Counters>> {
    sys::links::count(name).map_err(Error)
}

/// Replaces the plugin's settings for a link. Those for one that does not exist wait for it.
pub fn configure(name: &str, settings: &Settings) -> Result<()> {
    let addresses = settings.addresses.iter().map(Prefix::lower).collect();
    sys::links::set(name, Some(&wire::Settings { up: settings.up, mtu: settings.mtu, addresses }))
        .map_err(Error)
}

/// Takes the plugin's settings for a link back.
pub fn release(name: &str) -> Result<()> {
    sys::links::set(name, None).map_err(Error)
}
