//! Short names for the things that a constraint can read.

use std::hash::{BuildHasher, Hash};
use std::sync::LazyLock;

use foldhash::quality::RandomState;
use overpane_schema::NodeId;

use crate::{Key, Value};

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// A hash of where a node is or would be. A collision only makes a constraint run needlessly.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place(u64);

impl Place {
    pub(crate) const ROOT: Self = Self(0);

    fn with(self, kind: u8, part: impl Hash) -> Self {
        Self(HASHER.hash_one((self, kind, part)))
    }

    /// A child's value and existence; for a list, its members and their order; for a choice,
    /// which case is in use.
    pub(crate) fn child(self, id: NodeId) -> Self {
        self.with(0, id)
    }

    /// The existence of one entry of this list.
    pub(crate) fn entry(self, key: &Key) -> Self {
        self.with(1, key)
    }

    /// Every instance of `id`, under whichever entry of this list.
    pub(crate) fn every(self, id: NodeId) -> Self {
        self.with(2, id)
    }

    /// The entries of this list that have these values, as one of their leaves or `unique` rules.
    pub(crate) fn having(self, what: impl Hash, values: &[Value]) -> Self {
        self.with(3, (what, values))
    }
}
