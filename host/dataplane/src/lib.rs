//! What plugins' capabilities drive: forwarding tables and links, in memory or in Linux.
//!
//! Everything in it belongs to the plugin that put it there, and no other can change it. This crate
//! depends on no other part of Overpane.

mod fib;
mod links;
mod linux;
mod memory;
mod table;
mod undo;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fmt, io};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use fib::{Action, Fib, NextHop, Refusal, RouteChanges, RouteKey};
pub use links::{Counters, Counts, Link, LinkChanges, LinkKind, LinkSettings, Links};

/// How long a burst of changes in the system gets to end.
const SETTLE: Duration = Duration::from_millis(10);
/// How soon the system is looked at again if that failed.
const RETRY: Duration = Duration::from_secs(1);

/// The name of the plugin that something belongs to.
pub type Owner = ustr::Ustr;

/// What forwards the packets. Errors are in the system's own words.
trait System: Send + Sync {
    fn links(&self) -> io::Result<Vec<Link>>;
    fn counters(&self, index: u32) -> io::Result<Counters>;
    fn set_link(&self, index: u32, up: Option<bool>, mtu: Option<u32>) -> io::Result<()>;
    fn set_address(&self, index: u32, address: Prefix, is_present: bool) -> io::Result<()>;
}

/// A reason to look at the system again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Signal {
    Links,
    /// Routes may be missing too.
    Everything,
}

/// What plugins must hear of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// A link or an address has changed.
    Links,
    /// There are [refusals](Fib::take_refusals).
    Routes,
}

/// The forwarding tables and the links.
pub struct Dataplane {
    /// The forwarding tables.
    pub fib: Fib,
    /// The links.
    pub links: Links,
    signals: Mutex<Option<mpsc::Receiver<Signal>>>,
}

impl Dataplane {
    /// Tables and links that exist only here.
    pub fn memory() -> Self {
        let (signal, signals) = mpsc::channel();
        let links =
            Links::new(Arc::new(memory::Memory::default()), undo::Record::default(), signal);
        Self { fib: Fib::default(), links, signals: Some(signals).into() }
    }

    /// The network namespace of this process. What an earlier run left in it stays until
    /// [`sweep`](Self::sweep). `undo` is a file for what was done to links.
    pub fn linux(undo: &Path) -> io::Result<Self> {
        let (signal, signals) = mpsc::channel();
        let kernel = Arc::new(linux::Kernel::open(signal.clone())?);
        let links = Links::new(kernel.clone(), undo::Record::open(undo)?, signal);
        Ok(Self { fib: Fib::adopting(kernel)?, links, signals: Some(signals).into() })
    }

    /// Removes what an earlier run left and no plugin has claimed.
    pub fn sweep(&self) {
        self.fib.reconcile(Owner::default(), &RouteChanges::default());
        self.links.sweep();
    }

    /// Keeps the system as plugins want it, and tells them what has happened to it.
    pub fn watch(self: &Arc<Self>, tell: impl Fn(Event) + Send + 'static) {
        let (Some(signals), this, mut told) =
            (self.signals.lock().take(), Arc::downgrade(self), self.links.all())
        else {
            return;
        };
        std::thread::spawn(move || {
            let mut owed = None;
            while let Some(first) = owed.take().or_else(|| signals.recv().ok()) {
                std::thread::sleep(SETTLE);
                let Some(this) = this.upgrade() else { return };
                let signal = signals.try_iter().fold(first, |worst, next| {
                    if next == Signal::Everything { next } else { worst }
                });
                if let Err(error) = this.follow(signal, &mut told, &tell) {
                    tracing::warn!("cannot read the system's links and routes: {error}");
                    owed = Some(signal);
                    std::thread::sleep(RETRY);
                }
            }
        });
    }

    /// Plugins move their routes off a link that is down before the lost ones are tried again.
    fn follow(&self, signal: Signal, told: &mut Vec<Link>, tell: &dyn Fn(Event)) -> io::Result<()> {
        self.links.repair()?;
        let now = self.links.all();
        if std::mem::replace(told, now) != *told {
            tell(Event::Links);
        }
        if signal == Signal::Everything && self.fib.repair()? {
            tell(Event::Routes);
        }
        Ok(())
    }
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
    /// The system would not have a link so.
    #[error("the link {0} cannot be configured: {1}")]
    Refused(String, String),
}

/// An address and a prefix length that fits it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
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
