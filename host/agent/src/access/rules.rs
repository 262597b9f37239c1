//! The rules of `/nacm`, and what they come to for one client (RFC 8341, 3.4).

use std::collections::HashMap;
use std::sync::Arc;

use overpane_data::{Members, Model, Path, Prefixes, Step};
use overpane_schema::{Kind, NodeId};
use parking_lot::Mutex;

use crate::{Client, Pane};

/// The group that the transports put every client in.
const EXTERNAL_GROUP: &str = "authenticated";

/// An access operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verb {
    Create,
    Read,
    Update,
    Delete,
    Exec,
}

impl Verb {
    const ALL: [Self; 5] = [Self::Create, Self::Read, Self::Update, Self::Delete, Self::Exec];

    pub(crate) fn name(self) -> &'static str {
        ["create", "read", "update", "delete", "exec"][self as usize]
    }

    fn bit(self) -> u8 {
        1 << self as u8
    }
}

#[derive(Clone, PartialEq)]
enum Subject<P> {
    Anything,
    Operation(String),
    Notification(String),
    Data(P),
}

#[derive(Clone, PartialEq)]
struct Rule<P> {
    module: String,
    subject: Subject<P>,
    pane: Option<Pane>,
    verbs: u8,
    permits: bool,
}

struct Group {
    name: String,
    users: Vec<String>,
    priority: Option<u32>,
}

/// What holds where no rule matches.
#[derive(Clone, Copy, Default, PartialEq)]
struct Fallback {
    read: bool,
    write: bool,
    exec: bool,
}

#[derive(Default)]
pub(crate) struct Access {
    is_enforced: bool,
    has_external_group: bool,
    fallback: Fallback,
    writes_ephemeral: bool,
    groups: Vec<Group>,
    lists: Vec<(Vec<String>, Vec<Rule<String>>)>,
    compiled: Mutex<HashMap<(Client, Pane), Arc<Rights>>>,
}

impl Access {
    pub(crate) fn read(nacm: Members) -> Self {
        let permits = |name| nacm.at(name).text() == "permit";
        let groups = nacm.at("groups/group").entries().map(|group| Group {
            name: group.at("name").text().into(),
            users: group.at("user-name").texts(),
            priority: group.at("overpane-agent:priority").number(),
        });
        let lists = nacm
            .at("rule-list")
            .entries()
            .map(|list| (list.at("group").texts(), list.at("rule").entries().map(rule).collect()));
        Self {
            is_enforced: nacm.at("enable-nacm").is_set(),
            has_external_group: nacm.at("enable-external-groups").is_set(),
            fallback: Fallback {
                read: permits("read-default"),
                write: permits("write-default"),
                exec: permits("exec-default"),
            },
            writes_ephemeral: permits("overpane-agent:ephemeral-write-default"),
            groups: groups.collect(),
            lists: lists.collect(),
            compiled: Mutex::default(),
        }
    }

    fn groups_of(&self, user: &str) -> impl Iterator<Item = &Group> {
        let is_external = |group: &Group| self.has_external_group && group.name == EXTERNAL_GROUP;
        self.groups
            .iter()
            .filter(move |group| is_external(group) || group.users.iter().any(|name| name == user))
    }

    pub(crate) fn group_priority(&self, user: &str) -> Option<u32> {
        self.groups_of(user).filter_map(|group| group.priority).max()
    }

    /// None for a client that may do everything.
    pub(crate) fn rights(
        &self,
        model: &Arc<Model>,
        client: Client,
        pane: Pane,
    ) -> Option<Arc<Rights>> {
        let compile = || Arc::new(self.compile(model, client, pane));
        (self.is_enforced && !client.is_admin() || client.is_anonymous())
            .then(|| self.compiled.lock().entry((client, pane)).or_insert_with(compile).clone())
    }

    fn group_names(&self, client: Client) -> Vec<&str> {
        let listed = self.groups_of(client.name()).map(|group| group.name.as_str());
        listed.chain(self.has_external_group.then_some(EXTERNAL_GROUP)).collect()
    }

    fn rules_for(&self, client: Client, pane: Pane) -> impl Iterator<Item = &Rule<String>> {
        let groups = if client.is_anonymous() { Vec::new() } else { self.group_names(client) };
        let lists = self.lists.iter().filter(move |(names, _)| {
            names.iter().any(|name| groups.iter().any(|group| name == "*" || name == group))
        });
        lists
            .flat_map(|(_, rules)| rules)
            .filter(move |rule| rule.pane.is_none_or(|only| only == pane))
    }

    /// All that decides what a client may do in the ephemeral pane.
    pub(crate) fn standing(&self, client: Client) -> impl PartialEq + use<> {
        let rules: Vec<_> = self.rules_for(client, Pane::Ephemeral).cloned().collect();
        let groups: Vec<_> = self.group_names(client).into_iter().map(str::to_owned).collect();
        (
            groups,
            (self.is_enforced && !client.is_admin())
                .then_some((rules, Fallback { write: self.writes_ephemeral, ..self.fallback })),
        )
    }

    fn compile(&self, model: &Arc<Model>, client: Client, pane: Pane) -> Rights {
        let rules = self.rules_for(client, pane).filter_map(|rule| {
            let subject = match rule.subject.clone() {
                Subject::Anything => Subject::Anything,
                Subject::Operation(name) => Subject::Operation(name),
                Subject::Notification(name) => Subject::Notification(name),
                // A path into a module that is not loaded matches nothing.
                Subject::Data(path) => Subject::Data(
                    model.parse_path(&path.replace("$USER", client.name()), Prefixes::Json).ok()?,
                ),
            };
            Some(Rule {
                module: rule.module.clone(),
                subject,
                pane: rule.pane,
                verbs: rule.verbs,
                permits: rule.permits,
            })
        });
        let write =
            if pane == Pane::Ephemeral { self.writes_ephemeral } else { self.fallback.write };
        let mut rights = Rights {
            model: model.clone(),
            client,
            rules: rules.collect(),
            fallback: Fallback { write, ..self.fallback },
            throughout: Vec::new(),
        };
        let own = |id| {
            Verb::ALL.into_iter().filter(|&verb| rights.decide(verb, id, None)).map(Verb::bit).sum()
        };
        let mut throughout: Vec<u8> = model
            .nodes()
            .map(|(id, _)| if id == NodeId::ROOT { u8::MAX } else { own(id) })
            .collect();
        for (id, node) in model.nodes().collect::<Vec<_>>().into_iter().rev() {
            throughout[id.index()] = node
                .data_children
                .iter()
                .fold(throughout[id.index()], |all, child| all & throughout[child.index()]);
        }
        rights.throughout = throughout;
        rights
    }
}

fn rule(rule: Members) -> Rule<String> {
    let given = |name| rule.at(name).value().map(ToString::to_string);
    let subject = (given("rpc-name").map(Subject::Operation))
        .or_else(|| given("notification-name").map(Subject::Notification))
        .or_else(|| given("path").map(Subject::Data));
    let names = rule.at("access-operations").text();
    let verbs = Verb::ALL
        .into_iter()
        .filter(|verb| names == "*" || names.split(' ').any(|name| name == verb.name()));
    Rule {
        module: rule.at("module-name").text().into(),
        subject: subject.unwrap_or(Subject::Anything),
        pane: given("overpane-agent:datastore")
            .map(|name| if name == "ephemeral" { Pane::Ephemeral } else { Pane::Local }),
        verbs: verbs.map(Verb::bit).sum(),
        permits: rule.at("action").text() == "permit",
    }
}

/// What one client may do in one pane.
pub(crate) struct Rights {
    pub(super) model: Arc<Model>,
    pub(super) client: Client,
    rules: Vec<Rule<Path>>,
    fallback: Fallback,
    /// For each schema node, the verbs that are permitted on every instance and all that is in it.
    /// This is what keeps access control from walking the data.
    throughout: Vec<u8>,
}

impl Rights {
    pub(super) fn permits_throughout(&self, verbs: &[Verb], id: NodeId) -> bool {
        verbs.iter().all(|verb| self.throughout[id.index()] & verb.bit() != 0)
    }

    pub(super) fn permits(&self, verb: Verb, path: &[Step]) -> bool {
        path.last().is_none_or(|last| {
            self.permits_throughout(&[verb], last.id) || self.decide(verb, last.id, Some(path))
        })
    }

    /// With no `instance`, whether it is permitted on all of them.
    fn decide(&self, verb: Verb, id: NodeId, instance: Option<&[Step]>) -> bool {
        let (model, node) = (&self.model, &self.model[id]);
        let module = model[node.module].name;
        // An entry's keys and a presence container are data, and not merely the way to it.
        let is_way =
            matches!(node.kind, Kind::Container | Kind::List) && node.marks.leads_to_non_secure;
        let is_public = verb == Verb::Read && (node.marks.non_secure || is_way);
        if self.client.is_anonymous() && !is_public {
            return false;
        }
        let top = Some(node.kind).filter(|kind| kind.is_message() && node.parent == NodeId::ROOT);
        let fits = |pattern: &str, name: &str| pattern == "*" || pattern == name;
        let mut rules = self
            .rules
            .iter()
            .filter(|rule| rule.verbs & verb.bit() != 0 && fits(&rule.module, &module));
        let matching = rules.find(|rule| match (&rule.subject, instance) {
            (Subject::Anything, _) => true,
            (Subject::Operation(name), _) => top == Some(Kind::Operation) && fits(name, &node.name),
            (Subject::Notification(name), _) => {
                top == Some(Kind::Notification) && fits(name, &node.name)
            }
            (Subject::Data(_), _) if top.is_some() => false,
            (Subject::Data(path), Some(instance)) => path.contains(instance),
            (Subject::Data(path), None) => {
                model.contains(path.id(), id)
                    && (!rule.permits || path.iter().all(|step| step.key.is_none()))
            }
        });
        let is_base =
            |names: &[&str]| module == "ietf-netconf" && names.contains(&node.name.as_str());
        match (matching, verb) {
            _ if is_base(&["close-session"]) => true,
            (Some(rule), _) => rule.permits,
            _ if node.marks.deny_all || is_base(&["kill-session", "delete-config"]) => false,
            (None, Verb::Read) => self.fallback.read,
            (None, Verb::Exec) => self.fallback.exec,
            (None, _) => self.fallback.write && !node.marks.deny_write,
        }
    }
}
