//! Network links. The manifest must ask for `links`. Writes are part of the transaction.

use crate::imports::links as wire;
use crate::{Error, Prefix, Result, sys};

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
        name: link.name,
        up: link.up,
        mtu: link.mtu,
    };
    Ok(sys::links::all().map_err(Error)?.into_iter().map(lift).collect())
}

/// Replaces the plugin's settings for a link.
pub fn configure(name: &str, settings: &Settings) -> Result<()> {
    let addresses = settings.addresses.iter().map(Prefix::lower).collect();
    sys::links::set(name, Some(&wire::Settings { up: settings.up, mtu: settings.mtu, addresses }))
        .map_err(Error)
}

/// Takes the plugin's settings for a link back.
pub fn release(name: &str) -> Result<()> {
    sys::links::set(name, None).map_err(Error)
}
