//! An in-process stand-in for the agent, for unit tests.
//!
//! It drives a handler as the agent does, and grants it everything. It has no schema and no
//! arbitration, and its clock moves only when told to. `overpane plugin test` has the real thing.

pub(crate) mod fake;

use std::io::{Read, Write};
use std::time::Duration;

use crate::fib::{Action, Table};
use crate::guest::Driver;
use crate::model::{
    At, Config, Notification, Origin, Path, State, Step, Value, from_json, to_json,
};
use crate::wire::{self, Operation, Progress};
use crate::{Error, Handler, Outcome, Prefix, Result, Tag, View};
use fake::{WORLD, World};

/// Hosts one handler. A thread has one at a time.
pub struct Host<H> {
    driver: Driver<H>,
    client: Option<(String, u32)>,
}

impl<H: Handler> Host<H> {
    /// Starts a handler with no configuration, and activates it.
    pub fn start() -> Result<Self> {
        WORLD.set(World::default());
        let mut host = Self { driver: Driver::<H>::default(), client: None };
        host.driver.handler.activate(&View::after())?;
        Ok(host)
    }

    /// The handler.
    pub fn handler(&self) -> &H {
        &self.driver.handler
    }

    /// Makes later writes ephemeral ones by this client. Until then they are local.
    pub fn act_as(&mut self, client: &str, priority: u32) {
        self.client = Some((client.to_owned(), priority));
    }

    /// Writes one node, in a transaction of its own. Entries of lists in it are written apart.
    pub fn set<N: Config>(&mut self, node: &N, value: &N::Value) -> Result<()> {
        self.transact(node.path(), Some(to_json(value)))
    }

    /// Deletes one node, in a transaction of its own.
    pub fn remove(&mut self, node: &impl Config) -> Result<()> {
        self.transact(node.path(), None)
    }

    /// Prepares the batches that would add many entries to one list, given as JSON, and returns what
    /// hands them to the handler. It is for timing one, so the entries do not show in the view.
    pub fn bulk<N: Config>(
        &mut self,
        entries: impl Iterator<Item = (N, String)>,
    ) -> impl FnOnce() -> Result<()> {
        let mut batches: Vec<wire::Batch> = Vec::new();
        for (node, json) in entries {
            let mut next = self.batch(node.path(), None, Some(json));
            match batches.last_mut().filter(|last| last.changes.len() < 256) {
                Some(last) => last.changes.append(&mut next.changes),
                None => batches.push(next),
            }
        }
        move || batches.into_iter().try_for_each(|batch| self.hand_over(batch))
    }

    fn hand_over(&mut self, batch: wire::Batch) -> Result<()> {
        let result = self
            .driver
            .validate_then_apply(batch)
            .unwrap_or_else(|mut refused| Err(refused.swap_remove(0)));
        result.map_err(|failure| Error(failure.error))
    }

    fn batch(
        &self,
        mut parent: Path,
        before: Option<String>,
        after: Option<String>,
    ) -> wire::Batch {
        let (owner, priority) = self.client.clone().unzip();
        let origin = if owner.is_some() { Origin::Ephemeral } else { Origin::Local };
        let (node, keys) = parent.pop().map(|Step { name, keys }| (name, keys)).unwrap_or_default();
        let change = wire::Change {
            keys,
            before,
            after,
            origin,
            owner,
            priority: priority.unwrap_or(0),
            position: None,
        };
        wire::Batch { parent, node, changes: vec![change] }
    }

    fn transact(&mut self, path: Path, after: Option<String>) -> Result<()> {
        let undo = WORLD.with_borrow(|world| world.effects.clone());
        let before = WORLD.with_borrow_mut(|world| world.stage(&path, after.clone()));
        let batch = self.batch(path, before, after);
        let result = self.hand_over(batch);
        WORLD.with_borrow_mut(|world| match result {
            Ok(()) => world.before.clone_from(&world.after),
            Err(_) => (world.after, world.effects) = (world.before.clone(), undo),
        });
        self.driver.handler.finish(if result.is_ok() {
            Outcome::Committed
        } else {
            Outcome::Aborted
        });
        result?;
        self.driver.handler.routes_settled(&[], &View::after())
    }

    /// The state that the handler gives for one node.
    pub fn state<N: State>(&self, node: &N) -> Result<Option<N::Value>> {
        let (path, mut cursor) = (node.path(), None);
        loop {
            let page = self.driver.state(path.clone(), cursor)?;
            if let Some(fragment) = page.fragments.iter().find(|fragment| fragment.path == path) {
                return from_json(&fragment.value).map(Some);
            }
            let Some(next) = page.next else {
                return Ok(None);
            };
            cursor = Some(next);
        }
    }

    /// Calls the operation `name` in `parent`; an RPC is `module:name` in `at::Root`. Each edit
    /// that the handler asks for is a transaction of its own, and a merge replaces.
    pub fn call<Output: Value>(
        &mut self,
        parent: &impl At,
        name: &str,
        input: &impl Value,
    ) -> Result<Output> {
        let mut path = parent.path();
        path.push(Step { name: name.to_owned(), keys: Vec::new() });
        let client = self.client.clone().map_or("admin".to_owned(), |(name, _)| name);
        let mut progress = self.driver.invoke(&path, to_json(input), &client)?;
        loop {
            let edits = match progress {
                Progress::Done(output) => return from_json(output.as_deref().unwrap_or("{}")),
                Progress::Edit(edits) => edits,
            };
            let mut failures = Vec::new();
            for (index, mut edit) in (0..).zip(edits.edits) {
                edit.path.splice(..0, edits.under.iter().cloned());
                match self.edit(edit) {
                    Err(error) if edits.independent => {
                        failures.push(wire::Failure { index, error: error.0 })
                    }
                    result => result?,
                }
            }
            progress = self.driver.resume(failures)?;
        }
    }

    fn edit(&mut self, wire::Edit { path, operation }: wire::Edit) -> Result<()> {
        match (operation, View::after().get_json(&path)?.is_some()) {
            (Operation::Create(_) | Operation::Add(_), true) => {
                Err(Error::new(Tag::DataExists, "it exists already"))
            }
            (Operation::Delete, false) => Err(Error::new(Tag::DataMissing, "it does not exist")),
            (Operation::Remove, false) => Ok(()),
            (Operation::Delete | Operation::Remove, true) => self.transact(path, None),
            (
                Operation::Create(json)
                | Operation::Add(json)
                | Operation::Merge(json)
                | Operation::Replace(json),
                _,
            ) => self.transact(path, Some(json)),
        }
    }

    /// Moves the clock on, and wakes the handler for each timer that falls due.
    pub fn advance(&mut self, time: Duration) -> Result<()> {
        let until = WORLD.with_borrow(|world| world.now + time);
        while let Some(timer) = WORLD.with_borrow_mut(|world| world.run_until(until)) {
            self.driver.handler.wake(timer, &View::after())?;
        }
        Ok(())
    }

    /// What the plugin has learned of a node.
    pub fn learned<N: Config>(&self, node: &N) -> Option<N::Value> {
        let learned = fake::WORLD.with_borrow(|world| world.effects.learned.clone());
        learned
            .iter()
            .find(|(path, _)| *path == node.path())
            .and_then(|(_, json)| crate::model::from_json(json).ok())
    }

    /// The route that the handler has installed for a prefix.
    pub fn route(&self, table: Table, prefix: Prefix) -> Option<Action> {
        WORLD.with_borrow(|world| world.effects.routes.get(&(table, prefix)).cloned())
    }

    /// The notifications of one type that the handler has sent.
    pub fn notifications<N: Notification>(&self) -> Result<Vec<N>> {
        WORLD.with_borrow(|world| {
            let sent = world.effects.notifications.iter().filter(|(name, _)| name == N::NAME);
            sent.map(|(_, json)| from_json(json)).collect()
        })
    }

    /// Gives the handler's next connection of this name a peer, such as one end of a socket pair.
    pub fn connect(&mut self, name: &str, peer: impl Read + Write + 'static) {
        WORLD.with_borrow_mut(|world| world.peers.push((name.to_owned(), Box::new(peer))));
    }
}
