//! Cuts a run of changes into the batches that a guest gets.

use std::ops::Range;
use std::sync::{Arc, mpsc};

use overpane_agent::{Change, Origin, Views};
use overpane_data::Position;

use crate::guest::Charter;
use crate::wire::{self, handler};

/// A batch ends at this many changes, or once its JSON has this many bytes.
const BATCH_CHANGES: usize = 256;
const BATCH_BYTES: usize = 256 << 10;

impl Charter {
    /// Calls `take` with each batch and its place among `changes`, until it fails. The batches of a
    /// long run are written on another thread, while the guest reads.
    pub(crate) fn each_batch<E>(
        &self,
        views: &Views,
        changes: &[Change],
        mut take: impl FnMut(&handler::Batch, Range<usize>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut end = 0;
        let mut batches = std::iter::from_fn(move || {
            let (start, batch) = (end, self.batch(views, &changes[end..])?);
            end += batch.changes.len();
            Some((batch, start..end))
        });
        if changes.len() <= 4 * BATCH_CHANGES {
            return batches.try_for_each(|(batch, range)| take(&batch, range));
        }
        std::thread::scope(|scope| {
            let ((written, to_read), (read, to_free)) = (mpsc::sync_channel(16), mpsc::channel());
            scope.spawn(move || {
                batches.try_for_each(|batch| {
                    to_free.try_iter().for_each(drop);
                    written.send(batch).ok()
                })
            });
            to_read
                .into_iter()
                .try_for_each(|(batch, range)| take(&batch, range).map(|()| drop(read.send(batch))))
        })
    }

    /// The longest run from the start of `changes` that makes one batch.
    fn batch(&self, views: &Views, changes: &[Change]) -> Option<handler::Batch> {
        let (model, first) = (views.model(), changes.first()?);
        let json = |side: &Option<_>| side.as_ref().map(|(node, _)| self.json(views, node));
        let (mut lowered, mut size) = (Vec::with_capacity(changes.len().min(BATCH_CHANGES)), 0);
        for change in changes.iter().take(BATCH_CHANGES) {
            if size > BATCH_BYTES
                || change.step.id != first.step.id
                || !Arc::ptr_eq(&change.parent, &first.parent)
            {
                break;
            }
            let source =
                change.after.as_ref().or(change.before.as_ref()).map(|(_, source)| *source);
            let (owner, priority) = source.and_then(|source| source.owner).unzip();
            let (before, after) = (json(&change.before), json(&change.after));
            size += before.iter().chain(&after).map(String::len).sum::<usize>();
            lowered.push(handler::Change {
                keys: wire::lower_key(change.step.key.as_ref()),
                before,
                after,
                origin: match source.map(|source| source.origin) {
                    Some(Origin::Ephemeral) => handler::Origin::Ephemeral,
                    Some(Origin::Learned) => handler::Origin::Learned,
                    _ => handler::Origin::Local,
                },
                owner: owner.map(|owner| owner.name().to_owned()),
                priority: priority.unwrap_or_default().0,
                position: change.position.as_ref().and_then(|sides| sides[1].as_ref()).map(
                    |position| match position {
                        Position::After(key) => {
                            handler::Position::After(wire::lower_key(Some(key)))
                        }
                        _ => handler::Position::First,
                    },
                ),
            });
        }
        Some(handler::Batch {
            parent: wire::lower_path(model, &first.parent),
            node: wire::name(model, first.step.id),
            changes: lowered,
        })
    }
}
