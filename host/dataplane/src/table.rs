//! A map by prefix. Most routes are IPv4, and take a third less room with keys of their own.

use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;

use crate::Prefix;

pub(crate) struct Table<T> {
    four: HashMap<(Ipv4Addr, u8), T>,
    six: HashMap<Prefix, T>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { four: HashMap::default(), six: HashMap::default() }
    }
}

fn short(prefix: Prefix) -> Option<(Ipv4Addr, u8)> {
    match prefix.address {
        IpAddr::V4(address) => Some((address, prefix.length)),
        IpAddr::V6(_) => None,
    }
}

impl<T> Table<T> {
    pub(crate) fn len(&self) -> usize {
        self.four.len() + self.six.len()
    }

    /// Grows in one step to hold this many routes of a family.
    pub(crate) fn make_room(&mut self, is_ipv4: bool, routes: usize) {
        match is_ipv4 {
            true => self.four.reserve(routes.saturating_sub(self.four.len())),
            false => self.six.reserve(routes.saturating_sub(self.six.len())),
        }
    }

    pub(crate) fn get(&self, prefix: Prefix) -> Option<&T> {
        short(prefix).map_or_else(|| self.six.get(&prefix), |key| self.four.get(&key))
    }

    /// Sets or removes a value, and returns the old one.
    pub(crate) fn set(&mut self, prefix: Prefix, value: Option<T>) -> Option<T> {
        match (short(prefix), value) {
            (Some(key), Some(value)) => self.four.insert(key, value),
            (Some(key), None) => self.four.remove(&key),
            (None, Some(value)) => self.six.insert(prefix, value),
            (None, None) => self.six.remove(&prefix),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Prefix, &T)> {
        let four = self
            .four
            .iter()
            .map(|(&(address, length), value)| (Prefix { address: address.into(), length }, value));
        four.chain(self.six.iter().map(|(&prefix, value)| (prefix, value)))
    }
}
