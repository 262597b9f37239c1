//! The entries of a list or a leaf-list, by key, and in the user's order where there is one.

use std::fmt;
use std::ops::Bound::{Excluded, Unbounded};

use imbl::OrdMap;

use crate::{Key, Node};

/// An entry's place in a user-ordered list. Ranks are spread out, so that an insertion rarely
/// changes any but its own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub i64);

const FIRST: i64 = 1 << 62;
const GAP: i64 = 1 << 24;

impl Rank {
    /// The same place among entries that all go before those with ordinary ranks.
    pub fn ahead(self) -> Self {
        Self(self.0 | i64::MIN)
    }

    /// The same place among entries that go after those that are [ahead](Self::ahead), and before
    /// the others.
    pub fn between(self) -> Self {
        Self(self.0 - FIRST)
    }
}

/// Where an entry of a user-ordered list is to go.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Position {
    /// At the start.
    First,
    /// At the end.
    Last,
    /// Just before this entry.
    Before(Key),
    /// Just after this entry.
    After(Key),
}

/// Entries by key.
#[derive(Clone)]
pub struct List {
    pub(crate) entries: OrdMap<Key, Entry>,
    order: Option<OrdMap<Rank, Key>>,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) node: Node,
    pub(crate) rank: Rank,
}

/// Shallow, which is what lets a diff skip the entries that two versions share.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.rank == other.rank && self.node.is_same(&other.node)
    }
}

impl List {
    /// An empty list for this schema node.
    pub fn of(node: &overpane_schema::Node) -> Self {
        Self {
            entries: OrdMap::new(),
            order: (node.is_user_ordered() && !node.is_positional()).then(OrdMap::new),
        }
    }

    /// A list of these entries, or the key that is among them twice.
    pub(crate) fn packed(
        node: &overpane_schema::Node,
        mut entries: Vec<(Key, Node)>,
    ) -> Result<Self, Key> {
        let (mut list, mut between) = (Self::of(node), Vec::new());
        // Keys that come in order leave the map's leaves half full, so every other one goes in later.
        if list.order.is_none() && entries.len() > 2 {
            entries.sort_unstable_by(|one, other| one.0.cmp(&other.0));
            let mut is_odd = true;
            between.extend(entries.extract_if(.., |_| {
                is_odd = !is_odd;
                is_odd
            }));
        }
        for (key, node) in entries.into_iter().chain(between) {
            list.insert(key.clone(), node).map_or(Ok(()), |_| Err(key))?;
        }
        Ok(list)
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it has no entries.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// One entry.
    pub fn get(&self, key: &Key) -> Option<&Node> {
        self.entries.get(key).map(|entry| &entry.node)
    }

    pub(crate) fn get_mut(&mut self, key: &Key) -> Option<&mut Node> {
        self.entries.get_mut(key).map(|entry| &mut entry.node)
    }

    /// An entry's rank, if the user orders this list.
    pub fn rank(&self, key: &Key) -> Option<Rank> {
        self.order.as_ref()?;
        self.entries.get(key).map(|entry| entry.rank)
    }

    /// The key of the entry before the one with this rank.
    pub fn before(&self, rank: Rank) -> Option<&Key> {
        let (_, key) = self.order.as_ref()?.range(..rank).next_back()?;
        Some(key)
    }

    /// The entries, in the user's order or else by key.
    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Node)> {
        self.ranked().map(|(key, entry)| (key, &entry.node))
    }

    /// The entries whose keys come after `key`, by key.
    pub fn after(&self, key: Option<&Key>) -> impl Iterator<Item = &Node> {
        let from = key.map_or(Unbounded, Excluded);
        self.entries.range::<_, Key>((from, Unbounded)).map(|(_, entry)| &entry.node)
    }

    pub(crate) fn ranked(&self) -> impl Iterator<Item = (&Key, &Entry)> {
        let by_key = self.order.is_none().then(|| self.entries.iter());
        let by_rank = self.order.iter().flat_map(OrdMap::values);
        (by_key.into_iter().flatten())
            .chain(by_rank.filter_map(|key| self.entries.get_key_value(key)))
    }

    /// Adds an entry at the end, or replaces one in its place and returns it.
    pub fn insert(&mut self, key: Key, node: Node) -> Option<Node> {
        self.insert_ranked(key, node, None)
    }

    /// Like [`insert`](Self::insert), at a rank if one is given.
    pub fn insert_ranked(&mut self, key: Key, node: Node, rank: Option<Rank>) -> Option<Node> {
        let mut entry = Entry { node, rank: Rank::default() };
        if let Some(order) = &mut self.order {
            let old = self.entries.get(&key).map(|old| old.rank);
            let last = || Rank(order.get_max().map_or(FIRST, |(last, _)| last.0 + GAP));
            entry.rank = rank.or(old).unwrap_or_else(last);
            if let Some(old) = old {
                release(order, old, &key);
            }
            order.insert(entry.rank, key.clone());
        }
        self.entries.insert(key, entry).map(|old| old.node)
    }

    /// Takes an entry out.
    pub fn remove(&mut self, key: &Key) -> Option<Node> {
        let old = self.entries.remove(key)?;
        if let Some(order) = &mut self.order {
            release(order, old.rank, key);
        }
        Some(old.node)
    }

    /// Moves an entry. It fails if the entry, or the one that it is to go beside, is missing.
    pub(crate) fn reposition(&mut self, key: &Key, position: &Position) -> Option<()> {
        if matches!(position, Position::Before(point) | Position::After(point) if point == key) {
            return self.get(key).map(drop);
        }
        let node = self.remove(key)?;
        let order = self.order.as_ref()?;
        let low = match position {
            Position::First => None,
            Position::Last => order.get_max().map(|(rank, _)| *rank),
            Position::After(point) => Some(self.rank(point)?),
            Position::Before(point) => {
                order.range(..self.rank(point)?).next_back().map(|(rank, _)| *rank)
            }
        };
        let rank = match (low, order.get_min()) {
            (Some(low), _) => self.room_after(low)?,
            (None, Some((first, _))) => Rank(first.0 - GAP),
            (None, None) => Rank(FIRST),
        };
        self.insert_ranked(key.clone(), node, Some(rank));
        Some(())
    }

    /// A free rank just after `low`. Where there is none, it spreads out the shortest run of
    /// followers that leaves gaps wider than the run is long, which keeps the amortised cost low.
    fn room_after(&mut self, low: Rank) -> Option<Rank> {
        let mut crowded = Vec::new();
        let mut gap = GAP;
        for (rank, key) in self.order.as_ref()?.range((Excluded(low), Unbounded)) {
            let count = crowded.len() as i64;
            let even = (rank.0 - low.0) / (count + 2);
            if even > count {
                gap = even;
                break;
            }
            crowded.push(key.clone());
        }
        for (place, key) in (2..).zip(crowded) {
            let node = self.get(&key)?.clone();
            self.insert_ranked(key, node, Some(Rank(low.0 + gap * place)));
        }
        Some(Rank(low.0 + gap))
    }
}

/// While several entries move, one may take a rank that another has yet to leave.
fn release(order: &mut OrdMap<Rank, Key>, rank: Rank, key: &Key) {
    if order.get(&rank) == Some(key) {
        order.remove(&rank);
    }
}

impl fmt::Debug for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
