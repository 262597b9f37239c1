use serde_json::Value;

use crate::fib::Refusal;
use crate::model::Model;
use crate::{Error, Reply, Result, StateRequest, View};

pub use crate::wire::{Outcome, Revision};

/// The logic behind a plugin's modules. Every method has a default.
///
/// A handler's fields are only a cache. At each start and reload, a fresh one is given the whole
/// configuration as changes, and is then [activated](Self::activate).
#[allow(unused_variables)]
pub trait Handler: Default + 'static {
    /// `model::Change`, which brings the rest of the generated types with it.
    type Change: Model;

    /// Judges a change. The schema's own constraints hold already.
    ///
    /// Decide from the change and the view alone: the change may never be applied, and others in
    /// the same transaction may or may not have been.
    fn validate(&self, change: &Self::Change, view: &View) -> Result<()> {
        Ok(())
    }

    /// Carries out a change. If it fails, it must leave nothing done. If the transaction fails
    /// later, it is called again with the inverse change.
    fn apply(&mut self, change: Self::Change, view: &View) -> Result<()> {
        Ok(())
    }

    /// Does work that a run of changes has in common, after the last of them. A large transaction
    /// has many runs. If it fails, so does the transaction.
    fn applied(&mut self, view: &View) -> Result<()> {
        Ok(())
    }

    /// Hears how a transaction ended, once for each that it saw.
    fn finish(&mut self, outcome: Outcome) {}

    /// Takes over: from here on it can open connections and write to folders.
    fn activate(&mut self, view: &View) -> Result<()> {
        Ok(())
    }

    /// Gives operational state.
    fn state(&self, request: &mut StateRequest, view: &View) -> Result<()> {
        Ok(())
    }

    /// Runs an RPC or an action, which is a `model::Call`, for the named client.
    fn invoke(
        &mut self,
        call: <Self::Change as Model>::Call,
        client: &str,
        view: &View,
    ) -> Result<Reply> {
        Err(Error::not_supported("the plugin does not implement this operation"))
    }

    /// Takes a call as RFC 7951 JSON, or with none leaves it to [`invoke`](Self::invoke). It is for
    /// input too large to turn into typed values. `name` is the last step of the call's path.
    fn invoke_json(&mut self, name: &str, input: &str, view: &View) -> Option<Result<Reply>> {
        None
    }

    /// Hears that a [timer](crate::host::set_timer) is due.
    fn wake(&mut self, timer: u32, view: &View) -> Result<()> {
        Ok(())
    }

    /// Hears that a link or an address has changed, if the plugin may read [links](crate::links).
    fn links_changed(&mut self, view: &View) -> Result<()> {
        Ok(())
    }

    /// Hears that the routes that it has set are in the tables, but for those `refused`. It is
    /// called after each transaction, and again if it sets more.
    fn routes_settled(&mut self, refused: &[Refusal], view: &View) -> Result<()> {
        Ok(())
    }

    /// Rewrites a JSON document of the plugin's data that was written for other revisions of its
    /// modules. What it leaves must fit the new ones.
    fn migrate(from: &[Revision], data: &mut Value) -> Result<()> {
        Ok(())
    }
}
