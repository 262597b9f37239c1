//! The links: what plugins want of them, and how to give that and take it back.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use crate::undo::{Record, Undo};
use crate::{Error, Owner, Prefix, Signal, System};

/// What a link is made of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum LinkKind {
    Ethernet,
    Loopback,
    Other,
}

/// A link as it is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Link {
    /// Its name.
    pub name: String,
    /// The system's number for it.
    pub index: u32,
    /// Its kind.
    pub kind: LinkKind,
    /// Whether it is administratively up.
    pub up: bool,
    /// Whether it can carry packets.
    pub running: bool,
    /// Its MTU.
    pub mtu: u32,
    /// Its link-layer address.
    pub hardware_address: Vec<u8>,
    /// Its addresses.
    pub addresses: Vec<Prefix>,
    /// Those of them that the agent did not add.
    pub foreign: Vec<Prefix>,
}

/// Traffic in one direction.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Counts {
    pub bytes: u64,
    pub packets: u64,
    pub errors: u64,
    pub drops: u64,
}

/// A link's traffic.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counters {
    /// What came in.
    pub received: Counts,
    /// How many of those packets were multicast.
    pub multicast: u64,
    /// What went out.
    pub sent: Counts,
}

/// What a plugin wants of a link.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LinkSettings {
    /// Whether it is to be up.
    pub up: Option<bool>,
    /// Its MTU.
    pub mtu: Option<u32>,
    /// Addresses to add.
    pub addresses: Vec<Prefix>,
}

/// Settings by link, where none takes them back.
pub type LinkChanges = BTreeMap<String, Option<LinkSettings>>;

/// The links, and who has configured which.
pub struct Links {
    state: Mutex<State>,
    signal: mpsc::Sender<Signal>,
}

struct State {
    system: Arc<dyn System>,
    /// As they last were.
    links: Vec<Link>,
    wanted: BTreeMap<String, (Owner, LinkSettings)>,
    /// The admin state and the MTU that each link was last given, by its index. They are not given
    /// again, so that an operator can take a link down by hand.
    given: BTreeMap<u32, (Option<bool>, Option<u32>)>,
    record: Record,
}

impl State {
    fn refresh(&mut self) -> io::Result<()> {
        self.links = self.system.links()?;
        self.given.retain(|index, _| self.links.iter().any(|link| link.index == *index));
        Ok(())
    }

    fn undo_of(&self, link: &Link) -> Undo {
        let known = self.record.links.get(&link.name).filter(|undo| undo.index == link.index);
        known.cloned().unwrap_or(Undo { index: link.index, ..Undo::default() })
    }

    /// Makes a link as it is wanted, or else as it was. How to undo each step is recorded first.
    fn converge(&mut self, name: &str) -> io::Result<()> {
        let Some(link) = self.links.iter().find(|link| link.name == name).cloned() else {
            self.record.set(name, &Undo::default());
            return Ok(());
        };
        let wanted =
            self.wanted.get(name).map(|(_, settings)| settings.clone()).unwrap_or_default();
        let (mut undo, given) =
            (self.undo_of(&link), self.given.get(&link.index).copied().unwrap_or_default());
        let missing: Vec<_> = wanted
            .addresses
            .iter()
            .filter(|address| !link.addresses.contains(address))
            .copied()
            .collect();
        undo.added.retain(|address| link.addresses.contains(address));
        undo.added.extend(&missing);
        (undo.up, undo.mtu) =
            (undo.up.or(wanted.up.and(Some(link.up))), undo.mtu.or(wanted.mtu.and(Some(link.mtu))));
        self.record.set(name, &undo);

        let up = wanted
            .up
            .or(undo.up)
            .filter(|&up| up != link.up && (wanted.up.is_none() || wanted.up != given.0));
        let mtu = wanted
            .mtu
            .or(undo.mtu)
            .filter(|&mtu| mtu != link.mtu && (wanted.mtu.is_none() || wanted.mtu != given.1));
        if up.is_some() || mtu.is_some() {
            self.system.set_link(link.index, up, mtu)?;
        }
        self.given.insert(link.index, (wanted.up, wanted.mtu));
        for address in undo
            .added
            .extract_if(.., |address| !wanted.addresses.contains(address))
            .collect::<Vec<_>>()
        {
            self.system.set_address(link.index, address, false)?;
        }
        missing
            .into_iter()
            .try_for_each(|address| self.system.set_address(link.index, address, true))?;
        self.record
            .set(name, &Undo { up: wanted.up.and(undo.up), mtu: wanted.mtu.and(undo.mtu), ..undo });
        Ok(())
    }

    fn converge_or_log(&mut self, name: &str) {
        self.converge(name).unwrap_or_else(|error| {
            tracing::warn!("the link {name:?} cannot be configured: {error}")
        });
    }

    /// Leaves the old settings in place of the new.
    fn swap(&mut self, owner: Owner, changes: &mut LinkChanges) {
        for (name, settings) in changes {
            if self.wanted.get(name).is_none_or(|(theirs, _)| *theirs == owner) {
                let old = self.wanted.remove(name).map(|(_, settings)| settings);
                self.wanted.extend(
                    std::mem::replace(settings, old)
                        .map(|settings| (name.clone(), (owner, settings))),
                );
            }
        }
    }
}

impl Links {
    pub(crate) fn new(
        system: Arc<dyn System>,
        record: Record,
        signal: mpsc::Sender<Signal>,
    ) -> Self {
        let links = system.links().unwrap_or_default();
        Self {
            state: Mutex::new(State {
                system,
                links,
                wanted: BTreeMap::new(),
                given: BTreeMap::new(),
                record,
            }),
            signal,
        }
    }

    /// Every link.
    pub fn all(&self) -> Vec<Link> {
        let state = self.state.lock();
        let with_foreign = |link: &Link| {
            let added = state.undo_of(link).added;
            Link {
                foreign: link
                    .addresses
                    .iter()
                    .filter(|address| !added.contains(address))
                    .copied()
                    .collect(),
                ..link.clone()
            }
        };
        state.links.iter().map(with_foreign).collect()
    }

    /// A link's traffic up to now, if it exists.
    pub fn counters(&self, name: &str) -> Option<Counters> {
        let state = self.state.lock();
        state.system.counters(state.links.iter().find(|link| link.name == name)?.index).ok()
    }

    /// Fails if the link is another plugin's.
    pub fn check(&self, owner: Owner, name: &str) -> Result<(), Error> {
        let theirs = self
            .state
            .lock()
            .wanted
            .get(name)
            .map(|(theirs, _)| *theirs)
            .filter(|theirs| *theirs != owner);
        theirs.map_or(Ok(()), |theirs| Err(Error::LinkTaken(name.to_owned(), theirs)))
    }

    /// Makes the changes, except to other plugins' links, and leaves in their place those that undo
    /// them. If the system refuses one, none is made.
    pub fn exchange(&self, owner: Owner, changes: &mut LinkChanges) -> Result<(), Error> {
        if changes.is_empty() {
            return Ok(());
        }
        self.change(|state| {
            state.swap(owner, changes);
            let result = changes.keys().try_for_each(|name| {
                state
                    .converge(name)
                    .map_err(|error| Error::Refused(name.clone(), error.to_string()))
            });
            if result.is_err() {
                state.swap(owner, changes);
                let _ = state.refresh();
                changes.keys().for_each(|name| state.converge_or_log(name));
            }
            result
        })
    }

    /// Makes the owner's settings exactly those in `wanted`, as far as the system will have them.
    pub fn reconcile(&self, owner: Owner, wanted: &LinkChanges) {
        let own = self
            .state
            .lock()
            .wanted
            .iter()
            .filter(|(_, (theirs, _))| *theirs == owner)
            .map(|(name, _)| (name.clone(), None))
            .collect::<Vec<_>>();
        let mut changes: LinkChanges = own.into_iter().chain(wanted.clone()).collect();
        if !changes.is_empty() {
            self.change(|state| {
                state.swap(owner, &mut changes);
                changes.keys().for_each(|name| state.converge_or_log(name));
            });
        }
    }

    pub(crate) fn sweep(&self) {
        self.change(|state| {
            state
                .record
                .links
                .keys()
                .cloned()
                .collect::<Vec<_>>()
                .iter()
                .for_each(|name| state.converge_or_log(name))
        });
    }

    /// Gives new links their settings, and puts back addresses that have gone.
    pub(crate) fn repair(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        state.refresh()?;
        state
            .wanted
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .iter()
            .for_each(|name| state.converge_or_log(name));
        state.refresh()
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        // If the links cannot be read now, the signal has them read again.
        let (_, result, _) = (state.refresh(), change(&mut state), state.refresh());
        let _ = self.signal.send(Signal::Links);
        result
    }
}
