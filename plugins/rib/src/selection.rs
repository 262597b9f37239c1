//! Chooses among the routes to each prefix, and keeps the forwarding table in step.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;
use std::rc::Rc;

use overpane_sdk::fib::{Action, Table};
use overpane_sdk::{Prefix, Result};

use crate::model::{RouteInstalledState, RouteListState, RouteState, RouteStatusState};
use crate::route::Route;

/// Sorts the best route to a prefix first: the lowest preference, then the highest client
/// priority, then the lowest index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    prefix: Prefix,
    preference: u32,
    priority: Reverse<u32>,
    index: u64,
}

pub(crate) struct Rib {
    /// None if the operator has given no table this RIB's name.
    table: Option<Table>,
    by_index: BTreeMap<u64, Candidate>,
    candidates: BTreeMap<Candidate, Rc<Action>>,
    /// A table has few distinct next hops, so routes share them.
    actions: HashSet<Rc<Action>>,
}

impl Rib {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            table: Table::named(name),
            by_index: BTreeMap::new(),
            candidates: BTreeMap::new(),
            actions: HashSet::new(),
        }
    }

    /// Adds, replaces or removes a route. If the table refuses, nothing has changed.
    pub(crate) fn set(&mut self, index: u64, route: Option<Route>, priority: u32) -> Result<()> {
        let new = route.map(|Route { prefix, preference, action }| {
            (
                Candidate { prefix, preference, priority: Reverse(priority), index },
                self.share(action),
            )
        });
        let new_prefix = new.as_ref().map(|(candidate, _)| candidate.prefix);
        let old = self.exchange(index, new);
        let old_prefix = old
            .as_ref()
            .map(|(candidate, _)| candidate.prefix)
            .filter(|&old| Some(old) != new_prefix);
        let result =
            new_prefix.into_iter().chain(old_prefix).try_for_each(|prefix| self.install(prefix));
        let dropped = if result.is_ok() { old } else { self.exchange(index, old) };
        if let Some((_, action)) = dropped.filter(|(_, action)| Rc::strong_count(action) == 2) {
            self.actions.remove(&action);
        }
        result
    }

    fn share(&mut self, action: Action) -> Rc<Action> {
        self.actions.get(&action).cloned().unwrap_or_else(|| {
            let action = Rc::new(action);
            self.actions.insert(action.clone());
            action
        })
    }

    fn exchange(
        &mut self,
        index: u64,
        new: Option<(Candidate, Rc<Action>)>,
    ) -> Option<(Candidate, Rc<Action>)> {
        let old = match &new {
            Some((candidate, _)) => self.by_index.insert(index, *candidate),
            None => self.by_index.remove(&index),
        };
        let old = old.and_then(|old| self.candidates.remove_entry(&old));
        self.candidates.extend(new);
        old
    }

    fn best(&self, prefix: Prefix) -> Option<(&Candidate, &Rc<Action>)> {
        let first = Candidate { prefix, preference: 0, priority: Reverse(u32::MAX), index: 0 };
        self.candidates.range(first..).next().filter(|(best, _)| best.prefix == prefix)
    }

    fn install(&self, prefix: Prefix) -> Result<()> {
        match (self.table, self.best(prefix)) {
            (Some(table), Some((_, action))) => table.install(prefix, action),
            (Some(table), None) => table.remove(prefix),
            (None, _) => Ok(()),
        }
    }

    pub(crate) fn statuses(
        &self,
        indexes: RangeInclusive<u64>,
    ) -> impl Iterator<Item = (u64, RouteListState)> {
        self.by_index.range(indexes).map(|(&index, candidate)| {
            let is_installed = self.table.is_some()
                && self.best(candidate.prefix).is_some_and(|(best, _)| best == candidate);
            let status = RouteStatusState {
                route_state: Some(RouteState::Active),
                route_installed_state: Some(if is_installed {
                    RouteInstalledState::Installed
                } else {
                    RouteInstalledState::Uninstalled
                }),
                route_reason: None,
            };
            (index, RouteListState { route_status: Some(status) })
        })
    }
}

#[cfg(test)]
mod tests {
    use overpane_sdk::testing::Host;

    use super::*;

    #[test]
    fn the_best_route_is_installed_and_the_next_takes_over() -> Result<()> {
        let host = Host::<crate::Ribs>::start()?;
        let (mut rib, prefix) = (Rib::new("main"), "10.0.0.0/8".parse()?);
        let route = |preference, action| Some(Route { prefix, preference, action });
        let installed = || host.route(Table(254), prefix);
        rib.set(1, route(20, Action::Discard), 9)?;
        rib.set(2, route(10, Action::Reject), 1)?;
        rib.set(3, route(10, Action::Receive), 5)?;
        for (index, next) in [(3, Some(Action::Reject)), (2, Some(Action::Discard)), (1, None)] {
            assert_ne!(installed(), next);
            rib.set(index, None, 0)?;
            assert_eq!(installed(), next);
        }
        assert!(rib.actions.is_empty());
        Ok(())
    }
}
