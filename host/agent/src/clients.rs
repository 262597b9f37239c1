//! Who the clients are, how they rank, and what they may do.

use std::collections::HashMap;
use std::fmt;

use overpane_data::{Error, Model, Node, Tag};
use ustr::Ustr;

/// The client that may do everything, and that no configuration can lock out.
pub const ADMIN: &str = "admin";

/// An authenticated name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Client(pub(crate) Ustr);

impl Client {
    /// The name.
    pub fn name(self) -> &'static str {
        self.0.as_str()
    }

    pub(crate) fn must_be_admin(self, to: &str) -> Result<(), Error> {
        if self.0 == ADMIN {
            return Ok(());
        }
        Err(Error::new(Tag::AccessDenied, format!("{self} may not {to}")))
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A client's rank. The higher number wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority(pub u32);

/// The clients that local configuration lists.
#[derive(Debug, Default)]
pub(crate) struct Clients(HashMap<Ustr, Priority>);

impl Clients {
    /// The list in `running` that [`read`](Self::read) reads.
    pub(crate) fn source<'t>(model: &Model, running: &'t Node) -> Option<&'t Node> {
        let list = model.find("/overpane-agent:clients/client")?;
        running.child(model[list].data_parent)?.child(list)
    }

    pub(crate) fn read(model: &Model, running: &Node) -> Self {
        let priority = model.find("/overpane-agent:clients/client/priority");
        let entries = Self::source(model, running).and_then(Node::entries);
        let clients = entries.iter().flat_map(|entries| entries.iter()).map(|(key, entry)| {
            let number = priority.and_then(|id| entry.child(id)?.value()?.as_integer());
            (Ustr::from(&key.values()[0].text()), Priority(number.unwrap_or(0) as u32))
        });
        Self(clients.collect())
    }

    pub(crate) fn find(&self, name: &str) -> Option<Client> {
        // Names that strangers present are never interned.
        let known = Ustr::from_existing(name).filter(|name| self.0.contains_key(name));
        known.or_else(|| (name == ADMIN).then(|| ADMIN.into())).map(Client)
    }

    pub(crate) fn priority(&self, client: Client) -> Priority {
        self.0.get(&client.0).copied().unwrap_or_default()
    }

    /// The holder with the highest priority, or the first of equals.
    pub(crate) fn owner(&self, unit: &Node) -> Option<(Client, Priority)> {
        let ranked = unit.holders().iter().map(|holder| Client(holder.client));
        ranked
            .rev()
            .map(|client| (client, self.priority(client)))
            .max_by_key(|(_, priority)| *priority)
    }
}
