//! The forwarding tables.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::{Error, Owner, Prefix};

/// Which route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RouteKey {
    /// The table.
    pub table: u32,
    /// The destination.
    pub prefix: Prefix,
}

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

/// Routes to install, and with no action to remove. Many routes share each action.
pub type RouteChanges = HashMap<RouteKey, Option<Arc<Action>>>;

/// The tables.
#[derive(Default)]
pub struct Fib(RwLock<Tables>);

#[derive(Default)]
struct Tables {
    tables: BTreeMap<u32, HashMap<Prefix, (Owner, Arc<Action>)>>,
    counts: HashMap<Owner, usize>,
    operations: u64,
}

impl Tables {
    fn get(&self, key: &RouteKey) -> Option<&(Owner, Arc<Action>)> {
        self.tables.get(&key.table)?.get(&key.prefix)
    }

    fn rival(&self, owner: Owner, key: &RouteKey) -> Option<Owner> {
        self.get(key).map(|(theirs, _)| *theirs).filter(|theirs| *theirs != owner)
    }

    /// Leaves the old action in `action`. Setting a route to what it is, is no operation.
    fn exchange(&mut self, owner: Owner, key: &RouteKey, action: &mut Option<Arc<Action>>) {
        let table = self.tables.entry(key.table).or_default();
        let old = match action.clone() {
            Some(action) => table.insert(key.prefix, (owner, action)),
            None => table.remove(&key.prefix),
        };
        let old = old.map(|(_, action)| action);
        let count = self.counts.entry(owner).or_default();
        *count = *count + usize::from(action.is_some()) - usize::from(old.is_some());
        self.operations += u64::from(old != *action);
        *action = old;
    }
}

impl Fib {
    /// Fails if one of the routes to install is another plugin's.
    pub fn check(&self, owner: Owner, changes: &RouteChanges) -> Result<(), Error> {
        let tables = self.0.read();
        let mut installs = changes.iter().filter(|(_, action)| action.is_some());
        installs
            .find_map(|(key, _)| Some(Error::RouteTaken(*key, tables.rival(owner, key)?)))
            .map_or(Ok(()), Err)
    }

    /// Makes the changes, except to other plugins' routes, and leaves in their place those that
    /// undo them.
    pub fn exchange(&self, owner: Owner, changes: &mut RouteChanges) {
        let mut tables = self.0.write();
        for (key, action) in changes {
            if tables.rival(owner, key).is_none() {
                tables.exchange(owner, key, action);
            }
        }
    }

    /// How many routes a plugin has.
    pub fn count(&self, owner: Owner) -> usize {
        self.0.read().counts.get(&owner).copied().unwrap_or(0)
    }

    /// Makes the owner's routes exactly those in `wanted`, and touches none that is right already.
    pub fn reconcile(&self, owner: Owner, wanted: &RouteChanges) {
        let (mut changes, mut right) = (RouteChanges::default(), 0);
        for (&table, routes) in &self.0.read().tables {
            for (&prefix, (_, action)) in routes.iter().filter(|(_, (theirs, _))| *theirs == owner)
            {
                let key = RouteKey { table, prefix };
                match wanted.get(&key).and_then(Option::as_ref) {
                    Some(wanted) if wanted == action => right += 1,
                    other => drop(changes.insert(key, other.cloned())),
                }
            }
        }
        if right < wanted.len() {
            let tables = self.0.read();
            changes.extend(
                wanted
                    .iter()
                    .filter(|(key, _)| tables.get(key).is_none())
                    .map(|(key, action)| (*key, action.clone())),
            );
        }
        self.exchange(owner, &mut changes);
    }

    /// How many routes have been added, replaced or removed.
    pub fn operations(&self) -> u64 {
        self.0.read().operations
    }

    /// Each table that has routes, and how many.
    pub fn tables(&self) -> Vec<(u32, usize)> {
        let tables = self.0.read();
        tables
            .tables
            .iter()
            .map(|(&id, routes)| (id, routes.len()))
            .filter(|(_, count)| *count > 0)
            .collect()
    }

    /// The routes of a table, or its one route to `only`.
    pub fn routes(&self, table: u32, only: Option<Prefix>) -> Vec<(Prefix, Arc<Action>)> {
        let tables = self.0.read();
        let route =
            |(prefix, (_, action)): (&Prefix, &(Owner, Arc<Action>))| (*prefix, action.clone());
        match (tables.tables.get(&table), only) {
            (Some(routes), Some(only)) => {
                routes.get_key_value(&only).map(route).into_iter().collect()
            }
            (routes, _) => routes.into_iter().flatten().map(route).collect(),
        }
    }
}
