use std::fmt;
use std::marker::PhantomData;

use crate::model::{Config, Path, Value, to_json};
use crate::wire::{self, Operation};
use crate::{Error, Result};

pub use wire::Datastore;

pub(crate) type Continuation = Box<dyn FnOnce(Vec<EditFailure>) -> Result<Reply>>;

/// What becomes of a call: made by [`Responder::send`] or [`Edits::then`].
#[must_use]
pub struct Reply(pub(crate) Next);

pub(crate) enum Next {
    Done(String),
    Edit(wire::Edits, Continuation),
}

/// Comes with a call, and takes only that operation's output.
pub struct Responder<Output>(PhantomData<Output>);

impl<Output: Value> Responder<Output> {
    /// One for a call that was taken [as JSON](crate::Handler::invoke_json).
    pub const NEW: Self = Self(PhantomData);

    /// Ends the call.
    pub fn send(self, output: &Output) -> Result<Reply> {
        Ok(Reply(Next::Done(to_json(output))))
    }
}

impl<Output> fmt::Debug for Responder<Output> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Responder")
    }
}

/// An edit that was left out.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct EditFailure {
    /// Its position among the edits, from 0.
    pub index: usize,
    /// Why.
    pub error: Error,
}

/// Edits for the agent to make in the caller's name, so that the caller's rights and priority
/// apply. They reach only the plugin's own modules.
pub struct Edits(wire::Edits);

impl Edits {
    /// Edits that are all made, or else fail the call.
    pub fn together(datastore: Datastore) -> Self {
        Self(wire::Edits { datastore, independent: false, under: Vec::new(), edits: Vec::new() })
    }

    /// Edits that each stand or fall alone.
    pub fn independent(datastore: Datastore) -> Self {
        Self(wire::Edits { datastore, independent: true, under: Vec::new(), edits: Vec::new() })
    }

    fn push(&mut self, mut path: Path, operation: Operation) {
        let wire::Edits { under, edits, .. } = &mut self.0;
        if edits.is_empty() {
            under.extend(path.split_last().into_iter().flat_map(|(_, parent)| parent).cloned());
        }
        let shared = under.iter().zip(&path).take_while(|(one, other)| one == other).count();
        if shared < under.len() {
            let rest = under.split_off(shared);
            edits.iter_mut().for_each(|edit| drop(edit.path.splice(..0, rest.iter().cloned())));
        }
        edits.push(wire::Edit { path: path.split_off(shared), operation });
    }

    /// Writes a node that must not exist.
    pub fn create<N: Config>(&mut self, node: &N, value: &N::Value) {
        self.push(node.path(), Operation::Create(to_json(value)));
    }

    /// Writes a node that the caller must not have written already. It may take another client's.
    pub fn add<N: Config>(&mut self, node: &N, value: &N::Value) {
        self.add_json(node.path(), to_json(value));
    }

    /// [`add`](Self::add), with RFC 7951 JSON at any path.
    pub fn add_json(&mut self, path: Path, json: String) {
        self.push(path, Operation::Add(json));
    }

    /// Lays a value over a node.
    pub fn merge<N: Config>(&mut self, node: &N, value: &N::Value) {
        self.merge_json(node.path(), to_json(value));
    }

    /// Lays RFC 7951 JSON over the node at any path.
    pub fn merge_json(&mut self, path: Path, json: String) {
        self.push(path, Operation::Merge(json));
    }

    /// Puts a value in place of a node.
    pub fn replace<N: Config>(&mut self, node: &N, value: &N::Value) {
        self.push(node.path(), Operation::Replace(to_json(value)));
    }

    /// Takes out a node that must exist.
    pub fn delete(&mut self, node: &impl Config) {
        self.push(node.path(), Operation::Delete);
    }

    /// Takes out a node if it exists.
    pub fn remove(&mut self, node: &impl Config) {
        self.push(node.path(), Operation::Remove);
    }

    /// Has the edits made, and goes on with those that failed.
    pub fn then(
        self,
        then: impl FnOnce(Vec<EditFailure>) -> Result<Reply> + 'static,
    ) -> Result<Reply> {
        Ok(Reply(Next::Edit(self.0, Box::new(then))))
    }
}
