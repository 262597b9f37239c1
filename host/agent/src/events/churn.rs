//! Changes that cancel out, which an on-change update must still show (RFC 8641, 3.3).
//!
//! They are found once for all subscriptions. The memory is bounded, so those of a bulk write, and
//! the oldest, go unreported.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use overpane_data::{Path, patch};

use super::subscription::Subscription;
use super::terms::{Target, Trigger};
use crate::{Datastore, Snapshot};

const MAX_PER_WRITE: usize = 256;
const MAX_REMEMBERED: usize = 16_384;

#[derive(Default)]
struct Record {
    /// The version that last changed each node.
    last: BTreeMap<Path, u64>,
    /// The nodes that changed again, each with both versions and the second operation.
    repeats: VecDeque<(Path, [u64; 2], &'static str)>,
}

#[derive(Default)]
pub(super) struct Churn {
    seen: Option<Arc<Snapshot>>,
    records: Vec<(Datastore, Record)>,
}

impl Churn {
    pub(super) fn follow(
        &mut self,
        versions: Vec<Arc<Snapshot>>,
        subscriptions: &[Arc<Subscription>],
    ) {
        let watched = subscriptions.iter().filter_map(|one| match one.terms.load().target {
            Target::Datastore(datastore, Trigger::OnChange { .. }) => Some(datastore),
            _ => None,
        });
        let watched: Vec<_> = watched.collect();
        self.records.retain(|(datastore, _)| watched.contains(datastore));
        self.seen.take_if(|_| watched.is_empty());
        for datastore in watched {
            if self.records.iter().all(|(known, _)| *known != datastore) {
                self.records.push((datastore, Record::default()));
            }
        }
        for after in versions {
            let before = self
                .seen
                .replace(after.clone())
                .filter(|before| Arc::ptr_eq(before.model(), after.model()));
            for (datastore, record) in &mut self.records {
                match &before {
                    Some(before) => record.add(*datastore, before, &after),
                    None => *record = Record::default(),
                }
            }
        }
    }

    /// The nodes that have changed more than once since a version, in the schema of `now`, each with
    /// its last operation.
    pub(super) fn since(
        &self,
        datastore: Datastore,
        version: u64,
        now: &Snapshot,
    ) -> BTreeMap<&Path, &'static str> {
        let is_current =
            self.seen.as_ref().is_some_and(|seen| Arc::ptr_eq(seen.model(), now.model()));
        let records =
            self.records.iter().filter(move |(known, _)| is_current && *known == datastore);
        let recent = records.flat_map(move |(_, record)| {
            record.repeats.iter().rev().take_while(move |(_, [_, second], _)| *second > version)
        });
        let mut last = BTreeMap::new();
        for (path, _, operation) in recent.filter(|(_, [first, _], _)| *first > version) {
            last.entry(path).or_insert(*operation);
        }
        last
    }
}

impl Record {
    fn add(&mut self, datastore: Datastore, before: &Snapshot, after: &Snapshot) {
        if self.last.len() > MAX_REMEMBERED {
            self.last.clear();
        }
        let (edits, _) = patch::between(
            after.model(),
            before.configuration(datastore),
            after.configuration(datastore),
            MAX_PER_WRITE,
        );
        for edit in edits {
            if let Some(earlier) = self.last.insert(edit.target.clone(), after.version) {
                self.repeats.push_back((edit.target, [earlier, after.version], edit.operation));
            }
        }
        self.repeats.drain(..self.repeats.len().saturating_sub(MAX_REMEMBERED));
    }
}
