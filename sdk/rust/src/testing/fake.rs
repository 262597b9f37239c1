//! The host's imports, in memory.
// These have the signatures of the real imports.
#![allow(clippy::result_large_err)]

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::time::Duration;

use crate::Prefix;
use crate::fib::{Action, Table};
use crate::imports::links::Settings;
use crate::imports::types::Error;
use crate::model::{Path, Step};

thread_local!(pub(super) static WORLD: RefCell<World> = RefCell::default());

pub(super) trait Peer: Read + Write {}

impl<T: Read + Write> Peer for T {}

#[derive(Default)]
pub(super) struct World {
    pub(super) before: Vec<(Path, String)>,
    pub(super) after: Vec<(Path, String)>,
    pub(super) effects: Effects,
    pub(super) now: Duration,
    pub(super) peers: Vec<(String, Box<dyn Peer>)>,
}

/// What an aborted transaction takes back.
#[derive(Default, Clone)]
pub(super) struct Effects {
    pub(super) routes: BTreeMap<(Table, Prefix), Action>,
    pub(super) notifications: Vec<(String, String)>,
    pub(super) learned: Vec<(Path, String)>,
    timers: BTreeMap<u32, Duration>,
    store: BTreeMap<String, Vec<u8>>,
    links: BTreeMap<String, Settings>,
}

impl World {
    /// Sets a node in the view after the transaction, and returns what it was.
    pub(super) fn stage(&mut self, path: &Path, json: Option<String>) -> Option<String> {
        let old =
            self.after.iter().position(|(at, _)| at == path).map(|at| self.after.remove(at).1);
        self.after.extend(json.map(|json| (path.clone(), json)));
        old
    }

    /// Moves the clock to the next timer and returns it, or else to `until`.
    pub(super) fn run_until(&mut self, until: Duration) -> Option<u32> {
        let next = self
            .effects
            .timers
            .iter()
            .map(|(&id, &due)| (due, id))
            .min()
            .filter(|(due, _)| *due <= until);
        self.now = next.map_or(until, |(due, _)| due);
        let (_, id) = next?;
        self.effects.timers.remove(&id);
        Some(id)
    }
}

fn effect<T>(change: impl FnOnce(&mut Effects) -> T) -> Result<T, Error> {
    Ok(WORLD.with_borrow_mut(|world| change(&mut world.effects)))
}

fn assign<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

pub(crate) mod host {
    use super::{Duration, Error, Path, Step, WORLD, assign, effect};
    use crate::imports::host::{Level, Side};
    use crate::model::Key;

    fn nodes(side: Side) -> Vec<(Path, String)> {
        WORLD.with_borrow(|world| {
            if side == Side::Before { &world.before } else { &world.after }.clone()
        })
    }

    pub(crate) fn log(level: Level, message: &str) {
        eprintln!("{level:?}: {message}");
    }

    pub(crate) fn wall_time() -> u64 {
        monotonic_time()
    }

    pub(crate) fn monotonic_time() -> u64 {
        WORLD.with_borrow(|world| world.now.as_nanos() as u64)
    }

    pub(crate) fn set_timer(id: u32, milliseconds: u32) -> Result<(), Error> {
        let due = WORLD.with_borrow(|world| world.now)
            + Duration::from_millis(milliseconds.max(1).into());
        effect(|effects| assign(&mut effects.timers, id, Some(due)))
    }

    pub(crate) fn cancel_timer(id: u32) -> Result<(), Error> {
        effect(|effects| assign(&mut effects.timers, id, None))
    }

    pub(crate) fn get(side: Side, path: &[Step]) -> Result<Option<String>, Error> {
        Ok(nodes(side).into_iter().find(|(at, _)| at == path).map(|(_, json)| json))
    }

    pub(crate) fn entries(
        side: Side,
        list: &[Step],
        after: Option<&[Key]>,
        limit: u32,
    ) -> Result<Vec<String>, Error> {
        let mut found = nodes(side);
        found.retain(|(at, _)| {
            let lasts = at.split_last().zip(list.split_last());
            lasts.is_some_and(|((entry, above), (list, parent))| {
                entry.name == list.name && above == parent
            })
        });
        let start = found.iter().position(|(at, _)| at.last().map(|step| &step.keys[..]) == after);
        Ok(found
            .into_iter()
            .skip(start.map_or(0, |at| at + 1))
            .take(limit as usize)
            .map(|(_, json)| json)
            .collect())
    }

    pub(crate) fn notify(path: &[Step], json: &str) -> Result<(), Error> {
        effect(|effects| {
            effects
                .notifications
                .extend(path.last().map(|step| (step.name.clone(), json.to_owned())))
        })
    }
}

pub(crate) mod store {
    use super::{Error, assign, effect};

    pub(crate) fn get(key: &str) -> Result<Option<Vec<u8>>, Error> {
        effect(|effects| effects.store.get(key).cloned())
    }

    pub(crate) fn set(key: &str, value: Option<&[u8]>) -> Result<(), Error> {
        effect(|effects| assign(&mut effects.store, key.to_owned(), value.map(Vec::from)))
    }

    pub(crate) fn keys() -> Result<Vec<String>, Error> {
        effect(|effects| effects.store.keys().cloned().collect())
    }
}

pub(crate) mod learned {
    use super::{Error, Path, effect};

    pub(crate) fn set(nodes: &[(Path, String)]) -> Result<(), Error> {
        effect(|effects| effects.learned = nodes.to_vec())
    }
}

pub(crate) mod fib {
    use super::{Action, Error, Prefix, Table, assign, effect};
    use crate::fib::NextHop;
    use crate::imports::fib as wire;
    use crate::ip;

    pub(crate) fn simulated() -> bool {
        true
    }

    pub(crate) fn table(name: &str) -> Option<u32> {
        (name == "main").then_some(254)
    }

    pub(crate) fn set(
        table: u32,
        prefix: wire::Prefix,
        action: Option<&wire::Action>,
    ) -> Result<(), Error> {
        let hop = |hop: &wire::NextHop| NextHop {
            gateway: hop.gateway.map(ip::lift),
            link: hop.link.clone(),
            weight: hop.weight,
        };
        let action = action.map(|action| match action {
            wire::Action::Forward(hops) => Action::Forward(hops.iter().map(hop).collect()),
            wire::Action::Discard => Action::Discard,
            wire::Action::Reject => Action::Reject,
            wire::Action::Receive => Action::Receive,
        });
        effect(|effects| assign(&mut effects.routes, (Table(table), Prefix::lift(&prefix)), action))
    }
}

pub(crate) mod links {
    use super::{Error, Settings, assign, effect};
    use crate::imports::links::{Counters, Kind, Link};

    /// Every link that has been given settings exists.
    pub(crate) fn all() -> Result<Vec<Link>, Error> {
        let link = |((name, settings), index): ((&String, &Settings), u32)| Link {
            index,
            kind: Kind::Ethernet,
            running: settings.up.unwrap_or(true),
            hardware_address: Vec::new(),
            foreign: Vec::new(),
            name: name.clone(),
            up: settings.up.unwrap_or(true),
            mtu: settings.mtu.unwrap_or(1500),
            addresses: settings.addresses.clone(),
        };
        effect(|effects| effects.links.iter().zip(1..).map(link).collect())
    }

    pub(crate) fn count(_: &str) -> Result<Option<Counters>, Error> {
        Ok(None)
    }

    pub(crate) fn set(name: &str, settings: Option<&Settings>) -> Result<(), Error> {
        effect(|effects| assign(&mut effects.links, name.to_owned(), settings.cloned()))
    }
}

pub(crate) mod net {
    use super::{Error, Peer, RefCell, WORLD};

    pub(crate) struct Connection(RefCell<Box<dyn Peer>>);

    impl Connection {
        pub(crate) fn open(name: &str) -> Result<Self, Error> {
            WORLD.with_borrow_mut(|world| {
                match world.peers.iter().position(|(known, _)| known == name) {
                    Some(at) => Ok(Self(RefCell::new(world.peers.remove(at).1))),
                    None => {
                        Err(crate::Error::failed(format!("the test gave no peer for {name}")).0)
                    }
                }
            })
        }

        pub(crate) fn read(&self, most: u32) -> Result<Vec<u8>, Error> {
            let mut bytes = vec![0; most as usize];
            let length = self
                .0
                .borrow_mut()
                .read(&mut bytes)
                .map_err(|error| crate::Error::from(error).0)?;
            bytes.truncate(length);
            Ok(bytes)
        }

        pub(crate) fn write(&self, bytes: &[u8]) -> Result<(), Error> {
            self.0.borrow_mut().write_all(bytes).map_err(|error| crate::Error::from(error).0)
        }
    }
}
