//! The forwarding tables.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::linux::{Kernel, Order};
use crate::table::Table;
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

/// A route that the kernel would not take or has lost, and its reason.
pub type Refusal = (RouteKey, Arc<str>);

/// The tables. With a kernel, they hold just what it has taken.
#[derive(Default)]
pub struct Fib {
    tables: RwLock<Tables>,
    kernel: Option<Arc<Kernel>>,
    refusals: Mutex<HashMap<Owner, Vec<Refusal>>>,
}

/// A route from an earlier run has the empty name for its owner, and anyone may claim it.
type Route = (Owner, Arc<Action>);

#[derive(Default)]
struct Tables {
    tables: BTreeMap<u32, Table<Route>>,
    counts: HashMap<Owner, usize>,
    operations: u64,
}

impl Tables {
    fn get(&self, key: &RouteKey) -> Option<&Route> {
        self.tables.get(&key.table)?.get(key.prefix)
    }

    fn rival(&self, owner: Owner, key: &RouteKey) -> Option<Owner> {
        self.get(key)
            .map(|(theirs, _)| *theirs)
            .filter(|theirs| *theirs != owner && !theirs.is_empty())
    }

    fn has_others(&self, owner: Owner) -> bool {
        self.counts.iter().any(|(theirs, count)| *theirs != owner && *count > 0)
    }

    fn all(&self) -> impl Iterator<Item = (RouteKey, &Route)> {
        self.tables.iter().flat_map(|(&table, routes)| {
            routes.iter().map(move |(prefix, route)| (RouteKey { table, prefix }, route))
        })
    }

    /// A table that doubles its way to a large size touches twice the memory.
    fn make_room(&mut self, changes: &RouteChanges) {
        let mut installs = BTreeMap::new();
        for (key, _) in changes.iter().filter(|(_, action)| action.is_some()) {
            *installs.entry((key.table, key.prefix.address.is_ipv4())).or_default() += 1;
        }
        for ((table, is_ipv4), count) in installs {
            self.tables.entry(table).or_default().make_room(is_ipv4, count);
        }
    }

    fn set(&mut self, key: &RouteKey, route: Option<Route>) -> Option<Route> {
        let table = self.tables.entry(key.table).or_default();
        route.as_ref().inspect(|(owner, _)| *self.counts.entry(*owner).or_default() += 1);
        let old = table.set(key.prefix, route);
        old.inspect(|(owner, _)| *self.counts.entry(*owner).or_default() -= 1)
    }
}

impl Action {
    /// Whether this, as the kernel reports it, is what `wanted` asks for. The kernel fills in links.
    fn fulfils(&self, wanted: &Self) -> bool {
        let (Self::Forward(found), Self::Forward(wanted)) = (self, wanted) else {
            return self == wanted;
        };
        let fits = |found_hop: &NextHop, hop: &NextHop| {
            found_hop.gateway == hop.gateway
                && (hop.link.is_none() || found_hop.link == hop.link)
                && (found.len() == 1 || found_hop.weight == hop.weight.max(1))
        };
        found.len() == wanted.len()
            && wanted.iter().all(|hop| found.iter().any(|found| fits(found, hop)))
    }
}

impl Fib {
    pub(crate) fn adopting(kernel: Arc<Kernel>) -> io::Result<Self> {
        let mut tables = Tables::default();
        for (key, action) in kernel.routes()? {
            tables.set(&key, Some((Owner::default(), action)));
        }
        Ok(Self { tables: tables.into(), kernel: Some(kernel), refusals: Mutex::default() })
    }

    /// Whether the tables forward no packets.
    pub fn is_simulated(&self) -> bool {
        self.kernel.is_none()
    }

    /// Fails if one of the routes to install is another plugin's.
    pub fn check(&self, owner: Owner, changes: &RouteChanges) -> Result<(), Error> {
        let tables = self.tables.read();
        let mut installs = changes
            .iter()
            .take_while(|_| tables.has_others(owner))
            .filter(|(_, action)| action.is_some());
        installs
            .find_map(|(key, _)| Some(Error::RouteTaken(*key, tables.rival(owner, key)?)))
            .map_or(Ok(()), Err)
    }

    /// Makes the changes, except to other plugins' routes, and leaves in their place those that
    /// undo them. Setting a route to what it is, is no operation. One that the kernel refuses stays
    /// as it was, and is kept for [`take_refusals`](Self::take_refusals).
    pub fn exchange(&self, owner: Owner, changes: &mut RouteChanges) {
        if changes.is_empty() {
            return;
        }
        let (mut tables, mut orders) = (self.tables.write(), Vec::new());
        let has_others = tables.has_others(owner);
        tables.make_room(changes);
        for (key, action) in changes.iter_mut() {
            if has_others && tables.rival(owner, key).is_some() {
                continue;
            }
            let old = tables.set(key, action.clone().map(|action| (owner, action)));
            let is_same = match (&old, &*action) {
                (Some((theirs, old)), Some(new)) => {
                    old == new || theirs.is_empty() && old.fulfils(new)
                }
                (old, new) => old.is_none() && new.is_none(),
            };
            let new = std::mem::replace(action, old.map(|(_, action)| action));
            tables.operations += u64::from(!is_same);
            orders.extend((self.kernel.is_some() && !is_same).then(|| Order {
                key: *key,
                action: new,
                replaces: action.is_some(),
            }));
        }
        for (key, reason) in self.kernel.iter().flat_map(|kernel| kernel.carry_out(&mut orders)) {
            tables.set(&key, changes[&key].clone().map(|old| (owner, old)));
            self.refusals.lock().entry(owner).or_default().push((key, reason));
        }
    }

    /// What a plugin has yet to hear of.
    pub fn take_refusals(&self, owner: Owner) -> Vec<Refusal> {
        self.refusals.lock().remove(&owner).unwrap_or_default()
    }

    /// Makes the kernel's routes ours again. Says whether it refused any.
    pub(crate) fn repair(&self) -> io::Result<bool> {
        let (Some(kernel), mut tables) = (&self.kernel, self.tables.write()) else {
            return Ok(false);
        };
        let (mut found, mut orders) = (kernel.routes()?, Vec::new());
        for (key, (_, action)) in tables.all() {
            let there = found.remove(&key);
            if there.as_ref().is_none_or(|there| !there.fulfils(action)) {
                orders.push(Order { key, action: Some(action.clone()), replaces: there.is_some() });
            }
        }
        orders.extend(found.into_keys().map(|key| Order { key, action: None, replaces: true }));
        tables.operations += orders.len() as u64;
        let refused = kernel.carry_out(&mut orders);
        let mut remnants: Vec<_> =
            refused.iter().map(|&(key, _)| Order { key, action: None, replaces: true }).collect();
        kernel.carry_out(&mut remnants);
        for (key, reason) in refused {
            tables.set(&key, None).inspect(|(owner, _)| {
                self.refusals.lock().entry(*owner).or_default().push((key, reason))
            });
        }
        Ok(!remnants.is_empty())
    }

    /// How many routes a plugin has.
    pub fn count(&self, owner: Owner) -> usize {
        self.tables.read().counts.get(&owner).copied().unwrap_or(0)
    }

    /// Makes the owner's routes exactly those in `wanted`, and touches none that is right already.
    pub fn reconcile(&self, owner: Owner, wanted: &RouteChanges) {
        let (tables, mut changes, mut right) = (self.tables.read(), RouteChanges::default(), 0);
        let has_any = tables.counts.get(&owner).is_some_and(|&count| count > 0);
        for (key, (_, action)) in
            tables.all().take_while(|_| has_any).filter(|(_, (theirs, _))| *theirs == owner)
        {
            match wanted.get(&key).and_then(Option::as_ref) {
                Some(wanted) if wanted == action => right += 1,
                other => drop(changes.insert(key, other.cloned())),
            }
        }
        if right < wanted.len() {
            let is_new = |key| tables.get(key).is_none_or(|(theirs, _)| theirs.is_empty());
            changes.extend(
                wanted
                    .iter()
                    .filter(|(key, _)| is_new(key))
                    .map(|(key, action)| (*key, action.clone())),
            );
        }
        drop(tables);
        self.exchange(owner, &mut changes);
    }

    /// How many routes have been added, replaced or removed.
    pub fn operations(&self) -> u64 {
        self.tables.read().operations
    }

    /// Each table that has routes, and how many.
    pub fn tables(&self) -> Vec<(u32, usize)> {
        let tables = self.tables.read();
        tables
            .tables
            .iter()
            .map(|(&id, routes)| (id, routes.len()))
            .filter(|(_, count)| *count > 0)
            .collect()
    }

    /// The routes of a table, or its one route to `only`.
    pub fn routes(&self, table: u32, only: Option<Prefix>) -> Vec<(Prefix, Arc<Action>)> {
        let tables = self.tables.read();
        let route = |(prefix, (_, action)): (Prefix, &Route)| (prefix, action.clone());
        match (tables.tables.get(&table), only) {
            (Some(routes), Some(only)) => {
                routes.get(only).map(|found| route((only, found))).into_iter().collect()
            }
            (routes, _) => routes.into_iter().flat_map(Table::iter).map(route).collect(),
        }
    }
}
