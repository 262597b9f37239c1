use crate::model::{At, Path, State, to_json};
use crate::wire;

/// How many fragments make a page.
const PAGE: usize = 2000;

/// A request for operational state, and the answer so far. Giving more than was asked for is
/// harmless, so a handler with little state can always give all of it.
pub struct StateRequest {
    path: Path,
    cursor: Option<String>,
    pub(crate) page: wire::Page,
}

impl StateRequest {
    pub(crate) fn new(path: Path, cursor: Option<String>) -> Self {
        Self { path, cursor, page: wire::Page { fragments: Vec::new(), next: None } }
    }

    /// Gives the state in one node.
    pub fn put<N: State>(&mut self, node: &N, state: &N::Value) {
        self.put_json(node.path(), to_json(state));
    }

    /// Gives state as RFC 7951 JSON. The agent checks it against the schema.
    pub fn put_json(&mut self, path: Path, value: String) {
        self.page.fragments.push(wire::Fragment { path, value });
    }

    /// The one instance of `N` that is asked about, if the request goes as deep as that.
    pub fn only<N: At>(&self) -> Option<N> {
        N::around(&self.path)
    }

    /// Whether some instance of `N` is asked about.
    pub fn wants<N: At>(&self) -> bool {
        self.path.iter().zip(N::NAMES).all(|(step, name)| step.name == *name)
    }

    /// Whether it is time to [stop](Self::stop_at).
    pub fn is_full(&self) -> bool {
        self.page.fragments.len() >= PAGE
    }

    /// Ends the page. The agent asks again, with this as the [cursor](Self::cursor).
    pub fn stop_at(&mut self, cursor: impl Into<String>) {
        self.page.next = Some(cursor.into());
    }

    /// Where the last page stopped.
    pub fn cursor(&self) -> Option<&str> {
        self.cursor.as_deref()
    }
}
