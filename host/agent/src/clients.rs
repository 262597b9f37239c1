//! Who the clients are, how they rank, and what they may do.

use std::collections::HashMap;
use std::fmt;

use overpane_data::{Members, Model, Node, diff};
use ustr::Ustr;

use crate::Limits;
use crate::access::Access;
use crate::events::Flow;
use crate::login::Logins;
use crate::policy::Policy;

/// The client that may do everything, and that no configuration can lock out.
pub const ADMIN: &str = "admin";

/// No configured client can have this name.
pub(crate) const ANONYMOUS: &str = "'anonymous'";

/// An authenticated name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Client(pub(crate) Ustr);

impl Client {
    /// The name.
    pub fn name(self) -> &'static str {
        self.0.as_str()
    }

    /// Whether it stands for all who come over a transport that is not secure.
    pub fn is_anonymous(self) -> bool {
        self.0 == ANONYMOUS
    }

    /// Whether access control leaves it alone, as it does a recovery session (RFC 8341, 3.3.3).
    pub(crate) fn is_admin(self) -> bool {
        self.0 == ADMIN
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

/// The top nodes of local configuration that [`Clients`] is read from.
const SOURCES: [&str; 5] = [
    "overpane-agent:clients",
    "ietf-netconf-acm:nacm",
    "overpane-agent:policy",
    "overpane-agent:notifications",
    "overpane-agent:limits",
];

/// What local configuration says about clients.
#[derive(Default)]
pub(crate) struct Clients {
    priorities: HashMap<Ustr, Priority>,
    quotas: HashMap<Ustr, usize>,
    pub(crate) policy: Policy,
    pub(crate) logins: Logins,
    pub(crate) flow: Flow,
    pub(crate) limits: Limits,
    pub(crate) access: Access,
}

impl Clients {
    pub(crate) fn differ(model: &Model, before: &Node, after: &Node) -> bool {
        let source = |tree, name| Members::of(model, tree).at(name).node();
        SOURCES.iter().any(|name| !diff::same(source(before, name), source(after, name)))
    }

    pub(crate) fn read(model: &Model, running: &Node) -> Self {
        let [clients, nacm, policy, flow, limits] =
            SOURCES.map(|name| Members::of(model, running).at(name));
        let access = Access::read(nacm);
        let own = clients
            .at("client")
            .entries()
            .map(|client| (client.at("name").text(), client.at("priority").number()));
        let priorities =
            std::iter::once((ADMIN.into(), None)).chain(own).map(|(name, priority)| {
                (
                    Ustr::from(&name),
                    Priority(priority.or_else(|| access.group_priority(&name)).unwrap_or(0)),
                )
            });
        let quotas = clients.at("client").entries().filter_map(|client| {
            Some((Ustr::from(&client.at("name").text()), client.at("max-units").number()?))
        });
        Self {
            priorities: priorities.collect(),
            quotas: quotas.collect(),
            policy: Policy::read(model, policy),
            logins: Logins::read(clients),
            flow: Flow::read(flow),
            limits: Limits::read(limits),
            access,
        }
    }

    pub(crate) fn find(&self, name: &str) -> Option<Client> {
        // Names that strangers present are never interned.
        Ustr::from_existing(name).filter(|name| self.priorities.contains_key(name)).map(Client)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = Client> {
        self.priorities.keys().copied().map(Client)
    }

    pub(crate) fn quota(&self, client: Client) -> Option<usize> {
        self.quotas.get(&client.0).copied().or(self.policy.max_units)
    }

    /// Whether a client has the same priority, groups and permissions in both.
    pub(crate) fn treat_alike(&self, other: &Self, client: Client) -> bool {
        self.priority(client) == other.priority(client)
            && self.access.standing(client) == other.access.standing(client)
    }

    pub(crate) fn priority(&self, client: Client) -> Priority {
        self.priorities.get(&client.0).copied().unwrap_or_default()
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
