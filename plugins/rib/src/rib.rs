//! One RIB: it chooses among the routes to each prefix, and keeps its table in step.

use hashbrown::{HashMap, HashSet};
use overpane_sdk::fib::Table;
use overpane_sdk::{Prefix, Result};

use crate::hops::{Hops, Named};
use crate::news::News;
use crate::resolve::{Ground, Resolver};
use crate::routes::{Route, Routes, Slot, Status};
use crate::spec::{Spec, Wish};

pub(crate) struct Rib {
    /// None if the operator has given no table this RIB's name.
    pub(crate) table: Option<Table>,
    pub(crate) routes: Routes,
    pub(crate) hops: Hops,
    /// Why the data plane refused a route. It is tried again when it or its next hop changes.
    pub(crate) refused: HashMap<Slot, String>,
    pub(crate) news: News,
    /// Whether next hops may no longer come to what they did.
    pub(crate) is_stale: bool,
}

impl Rib {
    pub(crate) fn new(name: &str) -> Self {
        let (routes, hops, refused, news) = Default::default();
        Self { table: Table::named(name), routes, hops, refused, news, is_stale: false }
    }

    fn acquire(&mut self, ground: &Ground, spec: Spec) -> u32 {
        let (id, is_new) = self.hops.acquire(spec);
        if is_new {
            self.hops.set_action(id, Resolver::resolve(ground, &self.routes, &self.hops, id));
        }
        id
    }

    /// Adds, replaces or removes a route. If that fails, nothing has changed.
    pub(crate) fn set(
        &mut self,
        ground: &Ground,
        index: u64,
        wish: Option<Wish>,
        priority: u32,
    ) -> Result<()> {
        let new = wish.map(|Wish { prefix, preference, local_only, spec }| Route {
            index,
            prefix,
            preference,
            priority,
            local_only,
            hop: self.acquire(ground, spec),
            status: Status::Written,
        });
        let (old, result) = self.exchange(index, new);
        let dropped = if result.is_ok() { old } else { self.exchange(index, old).0 };
        dropped.inspect(|route| self.hops.release(route.hop));
        result
    }

    fn exchange(&mut self, index: u64, new: Option<Route>) -> (Option<Route>, Result<()>) {
        let old = self.routes.find(index).map(|slot| {
            self.refused.remove(&slot);
            self.routes.remove(slot)
        });
        new.map(|route| self.routes.insert(Route { status: Status::Written, ..route }));
        let was_installed =
            |prefix| old.is_some_and(|old| old.prefix == prefix && old.status == Status::Installed);
        let (new_prefix, old_prefix) =
            (new.map(|route| route.prefix), old.map(|route| route.prefix));
        let result = new_prefix
            .into_iter()
            .chain(old_prefix.filter(|_| old_prefix != new_prefix))
            .try_for_each(|prefix| {
                self.is_stale |= self.hops.may_depend_on(prefix);
                self.select(prefix, was_installed(prefix))
            });
        (old, result)
    }

    pub(crate) fn name_hop(&mut self, ground: &Ground, name: u32, hop: Option<(Spec, bool)>) {
        let old = match hop
            .map(|(spec, is_shared)| Named { hop: self.acquire(ground, spec), is_shared })
        {
            Some(named) => self.hops.named.insert(name, named),
            None => self.hops.named.remove(&name),
        };
        old.inspect(|old| self.hops.release(old.hop));
        self.is_stale = true;
    }

    /// Installs the best active route to a prefix, if that is another than before or `is_dirty`.
    fn select(&mut self, prefix: Prefix, mut is_dirty: bool) -> Result<()> {
        let (mut next, mut winner) = (self.routes.best(prefix), None);
        while let Some(slot) = next {
            let route = self.routes[slot];
            let status =
                match self.hops[route.hop].action.is_some() && !self.refused.contains_key(&slot) {
                    true if winner.is_none() && self.table.is_some() => Status::Installed,
                    true => Status::Standby,
                    false => Status::Inactive,
                };
            if status == Status::Installed {
                winner = Some(route.hop);
            }
            if status != route.status {
                is_dirty |= status == Status::Installed || route.status == Status::Installed;
                // A writer expects its route to be installed, so that is no news.
                if route.status != Status::Written
                    || status == Status::Inactive
                    || status == Status::Standby && self.table.is_some()
                {
                    self.news.changed(&route);
                }
                self.routes[slot].status = status;
            }
            next = self.routes.after(slot);
        }
        match (
            self.table.filter(|_| is_dirty),
            winner.and_then(|hop| self.hops[hop].action.as_ref()),
        ) {
            (Some(table), Some(action)) => table.install(prefix, action),
            (Some(table), None) => table.remove(prefix),
            (None, _) => Ok(()),
        }
    }

    /// Resolves every next hop again if it is stale, and moves the routes of those that have changed.
    pub(crate) fn settle(&mut self, ground: &Ground) -> Result<()> {
        let mut changed = HashSet::new();
        for id in if std::mem::take(&mut self.is_stale) { self.hops.ids() } else { Vec::new() } {
            let action = Resolver::resolve(ground, &self.routes, &self.hops, id);
            if action != self.hops[id].action {
                self.news.resolution(&self.hops[id]);
                self.hops.set_action(id, action);
                changed.insert(id);
            }
        }
        let all = self.routes.from(0).take_while(|_| !changed.is_empty());
        self.retry(
            all.filter(|(_, route)| changed.contains(&route.hop)).map(|(slot, _)| slot).collect(),
        )
    }

    pub(crate) fn retry(&mut self, slots: Vec<Slot>) -> Result<()> {
        slots.iter().for_each(|slot| drop(self.refused.remove(slot)));
        slots.into_iter().try_for_each(|slot| {
            self.select(self.routes[slot].prefix, self.routes[slot].status == Status::Installed)
        })
    }

    /// The next route to the prefix takes over.
    pub(crate) fn refuse(&mut self, prefix: Prefix, reason: &str) -> Result<()> {
        let installed =
            self.routes.to(prefix).find(|&slot| self.routes[slot].status == Status::Installed);
        self.refused.extend(installed.map(|slot| (slot, reason.to_owned())));
        self.select(prefix, false)
    }
}

#[cfg(test)]
mod tests {
    use overpane_sdk::fib::Action;
    use overpane_sdk::testing::Host;

    use super::*;

    #[test]
    fn the_best_route_is_installed_and_the_next_takes_over() -> Result<()> {
        let (host, ground) = (Host::<crate::Ribs>::start()?, Ground::default());
        let (mut rib, prefix) = (Rib::new("main"), "10.0.0.0/8".parse()?);
        let wish = |preference, action| {
            Some(Wish { prefix, preference, local_only: false, spec: Spec::Special(action) })
        };
        let installed = || host.route(Table(254), prefix);
        rib.set(&ground, 1, wish(20, Action::Discard), 9)?;
        rib.set(&ground, 2, wish(10, Action::Reject), 1)?;
        rib.set(&ground, 3, wish(10, Action::Receive), 5)?;
        for (index, next) in [(3, Some(Action::Reject)), (2, Some(Action::Discard)), (1, None)] {
            assert_ne!(installed(), next);
            rib.set(&ground, index, None, 0)?;
            assert_eq!(installed(), next);
        }
        assert!(rib.hops.ids().is_empty());
        Ok(())
    }
}
