//! The next hops of one RIB. A table has few distinct ones, so its routes share them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Index;

use hashbrown::HashMap;
use overpane_sdk::Prefix;
use overpane_sdk::fib::Action;

use crate::spec::Spec;

pub(crate) struct Hop {
    pub(crate) spec: Spec,
    /// What it comes to, if it is resolved.
    pub(crate) action: Option<Action>,
    users: u32,
}

/// What `nh-add` has made.
#[derive(Clone, Copy)]
pub(crate) struct Named {
    pub(crate) hop: u32,
    pub(crate) is_shared: bool,
}

#[derive(Default)]
pub(crate) struct Hops {
    all: Vec<Hop>,
    free: Vec<u32>,
    by_spec: HashMap<Spec, u32>,
    gateways: BTreeSet<IpAddr>,
    pub(crate) named: BTreeMap<u32, Named>,
}

impl Index<u32> for Hops {
    type Output = Hop;

    fn index(&self, id: u32) -> &Hop {
        &self.all[id as usize]
    }
}

impl Hops {
    pub(crate) fn find(&self, spec: &Spec) -> Option<u32> {
        self.by_spec.get(spec).copied()
    }

    pub(crate) fn ids(&self) -> Vec<u32> {
        self.by_spec.values().copied().collect()
    }

    /// Counts one more user. Says whether the next hop is new, and so has yet to be resolved.
    pub(crate) fn acquire(&mut self, spec: Spec) -> (u32, bool) {
        if let Some(id) = self.find(&spec) {
            self.all[id as usize].users += 1;
            return (id, false);
        }
        self.gateways.extend(spec.gateway());
        let (hop, id) = (
            Hop { spec: spec.clone(), action: None, users: 1 },
            self.free.pop().unwrap_or(self.all.len() as u32),
        );
        match self.all.get_mut(id as usize) {
            Some(place) => *place = hop,
            None => self.all.push(hop),
        }
        self.by_spec.insert(spec, id);
        (id, true)
    }

    pub(crate) fn release(&mut self, id: u32) {
        let hop = &mut self.all[id as usize];
        hop.users -= 1;
        if hop.users == 0 {
            hop.spec.gateway().map(|gateway| self.gateways.remove(&gateway));
            self.by_spec.remove(&hop.spec);
            self.free.push(id);
        }
    }

    pub(crate) fn set_action(&mut self, id: u32, action: Option<Action>) {
        self.all[id as usize].action = action;
    }

    /// Whether a route to this prefix could change what some next hop comes to.
    pub(crate) fn may_depend_on(&self, prefix: Prefix) -> bool {
        self.gateways
            .range(prefix.address..)
            .next()
            .is_some_and(|&gateway| prefix.contains(gateway))
    }
}
