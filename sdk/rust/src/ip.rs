use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use crate::Error;
use crate::imports::ip;

/// An address and a prefix length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Prefix {
    /// The address.
    pub address: IpAddr,
    /// How many of its bits name the network.
    pub length: u8,
}

impl FromStr for Prefix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parts = text
            .split_once('/')
            .and_then(|(address, length)| Some((address.parse().ok()?, length.parse().ok()?)));
        let (address, length) =
            parts.ok_or_else(|| Error::invalid_value(format!("{text} is not a prefix")))?;
        Ok(Self { address, length })
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

pub(crate) fn lower(address: IpAddr) -> ip::Address {
    match address {
        IpAddr::V4(address) => ip::Address::V4(address.to_bits()),
        IpAddr::V6(address) => {
            ip::Address::V6(((address.to_bits() >> 64) as u64, address.to_bits() as u64))
        }
    }
}

pub(crate) fn lift(address: ip::Address) -> IpAddr {
    match address {
        ip::Address::V4(bits) => Ipv4Addr::from_bits(bits).into(),
        ip::Address::V6((high, low)) => {
            Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).into()
        }
    }
}

impl Prefix {
    /// With the host bits cleared.
    pub fn network(self) -> Self {
        let length = self.length.into();
        let address = match self.address {
            IpAddr::V4(address) => {
                (address & Ipv4Addr::from_bits(!u32::MAX.checked_shr(length).unwrap_or(0))).into()
            }
            IpAddr::V6(address) => {
                (address & Ipv6Addr::from_bits(!u128::MAX.checked_shr(length).unwrap_or(0))).into()
            }
        };
        Self { address, ..self }
    }

    /// Whether an address is in its network.
    pub fn contains(self, address: IpAddr) -> bool {
        Self { address, ..self }.network() == self.network()
    }

    pub(crate) fn lower(&self) -> ip::Prefix {
        ip::Prefix { address: lower(self.address), length: self.length }
    }

    pub(crate) fn lift(prefix: &ip::Prefix) -> Self {
        Self { address: lift(prefix.address), length: prefix.length }
    }
}
