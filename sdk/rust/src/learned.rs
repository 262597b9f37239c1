//! The pane of learned values. The manifest must ask for `learn`.

use crate::model::{Config, Path, to_json};
use crate::{Error, Result, sys};

/// Configuration that a plugin has found in the system, and that nobody wrote.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Learned(Vec<(Path, String)>);

impl Learned {
    /// Adds one node.
    pub fn put<N: Config>(&mut self, node: &N, value: &N::Value) {
        self.put_json(node.path(), to_json(value));
    }

    /// Adds one node as RFC 7951 JSON. The agent checks it against the schema.
    pub fn put_json(&mut self, path: Path, value: String) {
        self.0.push((path, value));
    }

    /// Makes it all that the plugin has learned. It takes effect soon after the call or the
    /// transaction has succeeded, and comes back as changes.
    pub fn publish(&self) -> Result<()> {
        sys::learned::set(&self.0).map_err(Error)
    }
}
