//! Constraints that can be broken in `effective`: those that a lower level of validation let
//! through, and those that look at state.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use overpane_data::validate::Violation;
use overpane_data::{ArcStr, Error, Node, Path, Tag, Value, filter};
use overpane_schema::{Level, NodeId};

use crate::write::units::{find_held, holders};
use crate::{Agent, Caller, Client, Datastore, Refusal, Snapshot};

/// How many errors `validate` lists. Writers are told of all.
const MAX_ERRORS: usize = 100;

/// The write that left a constraint broken.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tracking {
    pub(crate) client: Client,
    pub(crate) operation: ArcStr,
    pub(crate) serial: u64,
}

impl Snapshot {
    /// Refuses a level that the model, for this node or as `vouched` for the operation, or the
    /// operator does not allow.
    pub(crate) fn check_level(
        &self,
        id: NodeId,
        vouched: Level,
        asked: Level,
    ) -> Result<(), Error> {
        let by_model = self.model()[id].marks.validation.unwrap_or_default().max(vouched);
        let limits =
            [("the model", by_model), ("the operator's policy", self.knobs(id).lowest_level)];
        limits.into_iter().find(|(_, lowest)| asked > *lowest).map_or(Ok(()), |(who, lowest)| {
            let message = format!("{who} allows no lower validation than {} here", lowest.name());
            Err(Error::new(Tag::AccessDenied, message).with_app_tag("validation-level-denied"))
        })
    }

    /// The clients that hold something at, around or under a path.
    fn concerned(&self, path: &Path) -> BTreeSet<Client> {
        let mut clients = BTreeSet::new();
        let around = (1..path.len()).filter_map(|depth| self.ephemeral.get(&path[..depth]));
        clients
            .extend(around.filter(|node| self.model()[node.id()].marks.atomic).flat_map(holders));
        self.ephemeral.get(path).and_then(|node| {
            find_held(node, &mut |unit| {
                clients.extend(holders(unit));
                None::<()>
            })
        });
        clients
    }
}

impl Agent {
    /// Checks the constraints on state of the nodes that differ from `earlier`.
    pub(crate) fn violations_against_state(
        &self,
        snapshot: &Snapshot,
        earlier: Option<&Node>,
    ) -> Vec<Violation> {
        let (model, mut tree) = (snapshot.model(), snapshot.effective.tree.clone());
        let paths = model.constrained_by_state(earlier, &tree);
        if paths.is_empty() {
            return Vec::new();
        }
        let scopes = model.state_in_constraints().iter().map(|&id| {
            let outward = std::iter::successors(Some(id), |&id| Some(model[id].data_parent));
            let mut ids: Vec<_> = outward.take_while(|&id| id != NodeId::ROOT).collect();
            ids.reverse();
            ids.truncate(
                ids.iter()
                    .position(|&id| model[id].list.is_some())
                    .map_or(usize::MAX, |list| list + 1),
            );
            ids.into_iter().map(Into::into).collect()
        });
        for scope in filter::outermost(scopes.collect()) {
            self.add_state(snapshot, &scope, None, &mut tree)
                .unwrap_or_else(|error| tracing::warn!("{:?}", error.to_string()));
        }
        model.validate_against_state(&tree, paths)
    }

    /// Tells holders of the constraints on state that have stopped holding since the last call.
    pub fn watch_state(&self) {
        let (mut told, snapshot) = (self.told.lock(), self.snapshot());
        let (mut now, mut news) = (HashSet::new(), BTreeMap::new());
        for Violation { path, error, .. } in self.violations_against_state(&snapshot, None) {
            if !told.contains(&error.to_string()) {
                for client in snapshot.concerned(&path) {
                    news.entry((client, error.message.clone()))
                        .or_insert_with(Vec::new)
                        .extend(error.path.clone());
                }
            }
            now.insert(error.to_string());
        }
        *told = now;
        for ((client, reason), units) in news {
            self.tell("constraint-violated", client, &units, &[("reason", reason.as_str().into())]);
        }
    }

    /// Checks in full what lies in `scopes`, and tells each writer what it has broken. With
    /// `is_linked` it lists instead what a commit of `candidate` would evict.
    pub fn validate_ephemeral(
        &self,
        caller: &Caller,
        scopes: &[Path],
        is_linked: bool,
    ) -> Result<(), Refusal> {
        let snapshot = self.snapshot();
        let errors =
            if is_linked { self.evictions(caller)? } else { self.report(&snapshot, scopes) };
        let errors: Vec<_> = errors
            .into_iter()
            .take(MAX_ERRORS)
            .map(|error| snapshot.discreet(caller.client, Datastore::Effective, error))
            .collect();
        if errors.is_empty() { Ok(()) } else { Err(Refusal(errors)) }
    }

    fn evictions(&self, caller: &Caller) -> Result<Vec<Error>, Refusal> {
        let evicted = self.plan_commit(caller)?.into_iter().flat_map(|plan| plan.notices.evicted);
        let errors = evicted.flat_map(|(holder, (units, _))| {
            let error = Error::new(
                Tag::OperationFailed,
                format!("a commit would evict this data of {holder}"),
            )
            .with_app_tag("would-evict");
            units
                .into_iter()
                .map(move |unit| error.clone().with_info("overpane-i2rs:owner", holder).at(unit))
        });
        Ok(errors.take(MAX_ERRORS).collect())
    }

    fn report(&self, snapshot: &Snapshot, scopes: &[Path]) -> Vec<Error> {
        let is_wanted =
            |violation: &&Violation| scopes.iter().any(|scope| scope.contains(&violation.path));
        let (mut errors, mut news) = (Vec::new(), BTreeMap::new());
        for Violation { error, .. } in snapshot.effective.index.violations().filter(is_wanted) {
            let Some(write) = snapshot.unchecked.get(&error.to_string()) else { continue };
            let told = snapshot.discreet(write.client, Datastore::Effective, error.clone());
            news.entry(write)
                .or_insert_with(|| (Vec::new(), told.message.clone()))
                .0
                .extend(told.path.clone());
            errors.push(error.clone().with_info("overpane-i2rs:owner", write.client));
        }
        for (write, (units, reason)) in news {
            let about = [
                ("reason", reason.as_str().into()),
                ("rpc", write.operation.as_str().into()),
                ("write-id", Value::Uint64(write.serial)),
            ];
            self.tell("constraint-violated", write.client, &units, &about);
        }
        errors.extend(
            self.violations_against_state(snapshot, None)
                .iter()
                .filter(is_wanted)
                .map(|violation| violation.error.clone()),
        );
        errors
    }
}
