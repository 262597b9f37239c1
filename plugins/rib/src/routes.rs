//! The routes of one RIB, packed, and found by index or by prefix.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use hashbrown::{DefaultHashBuilder, HashTable};
use overpane_sdk::Prefix;

/// Routes are kept in blocks, since a vector that doubles leaves its old memory behind.
const BLOCK: usize = 1024;
const NONE: Slot = Slot::MAX;

/// Where a route is kept. It stays the same until the route goes.
pub(crate) type Slot = u32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    /// The slot holds no route.
    Absent,
    /// It has just been written, and has yet to be judged.
    Written,
    /// Its next hop is unresolved, or the data plane has refused it.
    Inactive,
    /// A better route is installed, or the RIB has no table.
    Standby,
    Installed,
}

#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(crate) index: u64,
    pub(crate) prefix: Prefix,
    pub(crate) preference: u32,
    pub(crate) priority: u32,
    pub(crate) hop: u32,
    pub(crate) local_only: bool,
    pub(crate) status: Status,
}

impl Route {
    fn rank(&self) -> impl Ord + use<> {
        (self.preference, Reverse(self.priority), self.index)
    }
}

#[derive(Default)]
pub(crate) struct Routes {
    /// Each route, and the slot of the next best to its prefix.
    blocks: Vec<Vec<(Route, Slot)>>,
    free: Vec<Slot>,
    by_index: HashTable<Slot>,
    /// The best route to each prefix.
    by_prefix: HashTable<Slot>,
    hasher: DefaultHashBuilder,
}

fn at(blocks: &[Vec<(Route, Slot)>], slot: Slot) -> &(Route, Slot) {
    &blocks[slot as usize / BLOCK][slot as usize % BLOCK]
}

impl Index<Slot> for Routes {
    type Output = Route;

    fn index(&self, slot: Slot) -> &Route {
        &at(&self.blocks, slot).0
    }
}

impl IndexMut<Slot> for Routes {
    fn index_mut(&mut self, slot: Slot) -> &mut Route {
        &mut self.cell(slot).0
    }
}

impl Routes {
    fn cell(&mut self, slot: Slot) -> &mut (Route, Slot) {
        &mut self.blocks[slot as usize / BLOCK][slot as usize % BLOCK]
    }

    pub(crate) fn find(&self, index: u64) -> Option<Slot> {
        self.by_index.find(self.hasher.hash_one(index), |&slot| self[slot].index == index).copied()
    }

    pub(crate) fn best(&self, prefix: Prefix) -> Option<Slot> {
        self.by_prefix
            .find(self.hasher.hash_one(prefix), |&slot| self[slot].prefix == prefix)
            .copied()
    }

    /// The next best route to the same prefix.
    pub(crate) fn after(&self, slot: Slot) -> Option<Slot> {
        Some(at(&self.blocks, slot).1).filter(|&next| next != NONE)
    }

    /// The routes to a prefix: the lowest preference first, then the highest client priority.
    pub(crate) fn to(&self, prefix: Prefix) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.best(prefix), |&slot| self.after(slot))
    }

    pub(crate) fn from(&self, first: Slot) -> impl Iterator<Item = (Slot, &Route)> {
        let start = first as usize / BLOCK;
        let all = ((start * BLOCK) as Slot..)
            .zip(self.blocks.iter().skip(start).flatten())
            .skip(first as usize % BLOCK);
        all.map(|(slot, (route, _))| (slot, route))
            .filter(|(_, route)| route.status != Status::Absent)
    }

    pub(crate) fn insert(&mut self, route: Route) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            if self.blocks.last().is_none_or(|block| block.len() == BLOCK) {
                self.blocks.push(Vec::new());
            }
            let last = self.blocks.len() - 1;
            self.blocks[last].push((route, NONE));
            (last * BLOCK + self.blocks[last].len() - 1) as Slot
        });
        let (best, mut before) = (self.best(route.prefix), None);
        let next = std::iter::successors(best, |&other| self.after(other)).find(|&other| {
            let is_worse = self[other].rank() > route.rank();
            before = if is_worse { before } else { Some(other) };
            is_worse
        });
        *self.cell(slot) = (route, next.unwrap_or(NONE));
        let Self { blocks, by_index, by_prefix, hasher, .. } = self;
        by_index.insert_unique(hasher.hash_one(route.index), slot, |&other| {
            hasher.hash_one(at(blocks, other).0.index)
        });
        match (before, best) {
            (Some(before), _) => self.cell(before).1 = slot,
            (None, Some(best)) => self.replace_best(route.prefix, best, Some(slot)),
            (None, None) => {
                by_prefix.insert_unique(hasher.hash_one(route.prefix), slot, |&other| {
                    hasher.hash_one(at(blocks, other).0.prefix)
                });
            }
        }
        slot
    }

    fn replace_best(&mut self, prefix: Prefix, old: Slot, new: Option<Slot>) {
        match (self.by_prefix.find_entry(self.hasher.hash_one(prefix), |&slot| slot == old), new) {
            (Ok(mut entry), Some(new)) => *entry.get_mut() = new,
            (Ok(entry), None) => drop(entry.remove()),
            (Err(_), _) => {}
        }
    }

    pub(crate) fn remove(&mut self, slot: Slot) -> Route {
        let (route, next) = (self[slot], self.after(slot));
        let before = self.to(route.prefix).take_while(|&other| other != slot).last();
        match before {
            Some(before) => self.cell(before).1 = next.unwrap_or(NONE),
            None => self.replace_best(route.prefix, slot, next),
        }
        if let Ok(entry) =
            self.by_index.find_entry(self.hasher.hash_one(route.index), |&other| other == slot)
        {
            entry.remove();
        }
        self[slot].status = Status::Absent;
        self.free.push(slot);
        route
    }
}
