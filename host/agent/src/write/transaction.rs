//! Takes the handlers through one transaction, in order.

use std::sync::Arc;

use overpane_data::Node;

use crate::changes::{self, ChangeSet};
use crate::{Failure, Handler, Outcome, Snapshot, Transaction, Views};

/// Past this many changes, a handler may apply each batch as soon as it has judged it, which saves
/// writing and reading them all twice.
const MANY: usize = 256;

/// What each handler has to hear about the step from one snapshot to the next.
pub(crate) struct Changes {
    effective: (Views, Vec<ChangeSet>),
    /// The change to local configuration alone, where the ephemeral pane makes that differ.
    local: Option<(Views, Vec<ChangeSet>)>,
}

impl Changes {
    pub(crate) fn between(
        before: &Snapshot,
        after: &Snapshot,
        wanted: &dyn Fn(usize) -> bool,
    ) -> Self {
        let of = |sides: [&Snapshot; 2]| {
            let views = Views::between(sides[0], sides[1]);
            let sets = changes::between(&views, sides, wanted);
            (views, sets)
        };
        let alone = |side: &Snapshot| Snapshot {
            ephemeral: Node::root(),
            learned: Node::root(),
            effective: side.running.clone(),
            ..side.clone()
        };
        let is_overlaid = [before, after].iter().any(|side| side.is_overlaid());
        let differs = is_overlaid && !before.running.tree.is_same(&after.running.tree);
        Self {
            effective: of([before, after]),
            local: differs.then(|| of([&alone(before), &alone(after)])),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.effective.1.iter().map(ChangeSet::len).sum()
    }
}

/// The handlers that have seen the transaction. Each of them learns how it ended, exactly once.
pub(crate) struct Participants<'h> {
    handlers: &'h [Arc<dyn Handler>],
    begun: Vec<Option<Box<dyn Transaction + 'h>>>,
}

impl<'h> Participants<'h> {
    pub(crate) fn new(handlers: &'h [Arc<dyn Handler>]) -> Self {
        Self { handlers, begun: handlers.iter().map(|_| None).collect() }
    }

    fn get(&mut self, at: usize) -> Result<&mut Box<dyn Transaction + 'h>, Failure> {
        Ok(match &mut self.begun[at] {
            Some(transaction) => transaction,
            empty => empty.insert(self.handlers[at].begin()?),
        })
    }

    /// Local configuration must be acceptable even where ephemeral values hide it, or it could not
    /// be applied when they go.
    pub(crate) fn validate_local(&mut self, changes: &Changes) -> Result<(), Vec<Failure>> {
        changes.local.as_ref().map_or(Ok(()), |local| self.judge(local, false))
    }

    pub(crate) fn validate(
        &mut self,
        changes: &Changes,
        is_apply_next: bool,
    ) -> Result<(), Vec<Failure>> {
        self.judge(&changes.effective, is_apply_next)
    }

    fn judge(
        &mut self,
        (views, sets): &(Views, Vec<ChangeSet>),
        is_apply_next: bool,
    ) -> Result<(), Vec<Failure>> {
        for (at, set) in sets.iter().enumerate().filter(|(_, set)| set.len() > 0) {
            let transaction = self.get(at).map_err(|failure| vec![failure])?;
            let may_apply = is_apply_next && set.len() > MANY;
            transaction.validate(views, &set.removals, may_apply)?;
            transaction.validate(views, &set.others, may_apply)?;
        }
        Ok(())
    }

    /// Removals go first, dependants before what they depend on; then the rest, the other way.
    pub(crate) fn apply(&mut self, changes: &Changes) -> Result<(), Failure> {
        let (views, sets) = &changes.effective;
        let removals = sets.iter().map(|set| &set.removals).enumerate().rev();
        let others = sets.iter().map(|set| &set.others).enumerate();
        for (at, changes) in removals.chain(others).filter(|(_, changes)| !changes.is_empty()) {
            self.get(at)?.apply(views, changes)?;
        }
        self.begun.iter_mut().flatten().try_for_each(|transaction| transaction.prepare())
    }

    pub(crate) fn finish(mut self, outcome: Outcome) {
        if outcome == Outcome::Aborted {
            self.begun.reverse();
        }
        self.begun.into_iter().flatten().for_each(|transaction| transaction.finish(outcome));
    }
}
