//! Access control (RFC 8341): what a client is shown, may change, may call and is told.

mod rules;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use overpane_data::{Action, Edit, Error, Node, Path, Prefixes, Step, Tag, diff};
use overpane_schema::Kind;
use serde_json::{Value, json};

pub(crate) use rules::{Access, Rights};

use crate::{Agent, Client, Datastore, Failure, Pane, Service, Snapshot};
use rules::Verb;

const WRITES: [Verb; 3] = [Verb::Create, Verb::Update, Verb::Delete];

/// The counters of `/nacm`.
#[derive(Default)]
pub(crate) struct Denials {
    operations: AtomicU32,
    pub(crate) writes: AtomicU32,
    notifications: AtomicU32,
}

impl Denials {
    pub(crate) fn count_notification(&self) {
        self.notifications.fetch_add(1, Relaxed);
    }
}

impl Service for Denials {
    fn serves(&self) -> &[&'static str] {
        &["/ietf-netconf-acm:nacm"]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        json!({"ietf-netconf-acm:nacm": {
            "denied-operations": self.operations.load(Relaxed),
            "denied-data-writes": self.writes.load(Relaxed),
            "denied-notifications": self.notifications.load(Relaxed),
        }})
    }
}

impl Agent {
    /// Refuses an RPC or an action that a client may not call.
    pub fn authorize(
        &self,
        snapshot: &Snapshot,
        client: Client,
        operation: &Path,
    ) -> Result<(), Error> {
        let permits = |rights: Arc<Rights>| {
            rights.reads(&operation.parent()) && rights.permits(Verb::Exec, operation)
        };
        if snapshot.rights_to(client, Datastore::Effective).all(permits) {
            return Ok(());
        }
        self.denials.operations.fetch_add(1, Relaxed);
        let model = snapshot.model();
        let error = Error::new(
            Tag::AccessDenied,
            format!("{client} may not call {}", model[operation.id()].name),
        );
        Err(error.at(operation.display(model)))
    }
}

impl Snapshot {
    pub(crate) fn rights(&self, client: Client, pane: Pane) -> Option<Arc<Rights>> {
        self.clients.access.rights(self.model(), client, pane)
    }

    /// A datastore that shows both panes takes the rights to both.
    fn rights_to(&self, client: Client, datastore: Datastore) -> impl Iterator<Item = Arc<Rights>> {
        let panes: &[Pane] = match datastore {
            Datastore::Ephemeral => &[Pane::Ephemeral],
            Datastore::Effective | Datastore::Operational => &[Pane::Local, Pane::Ephemeral],
            _ => &[Pane::Local],
        };
        panes.iter().filter_map(move |&pane| self.rights(client, pane))
    }

    /// Whether a client may read the node, or receive the notification, at a path.
    pub fn may_read(&self, client: Client, datastore: Datastore, path: &[Step]) -> bool {
        self.rights_to(client, datastore).all(|rights| rights.reads(path))
    }

    /// A tree without what a client may not read.
    pub(crate) fn readable(&self, client: Client, datastore: Datastore, tree: Node) -> Node {
        let prune = |tree: Node, rights: Arc<Rights>| {
            rights.prune(&mut Path::default(), &tree).unwrap_or_else(Node::root)
        };
        self.rights_to(client, datastore).fold(tree, prune)
    }

    /// An error without what it says of data that a client may not read.
    pub fn discreet(&self, client: Client, datastore: Datastore, error: Error) -> Error {
        let model = self.model();
        let parse = |text: &String| model.parse_path(text, Prefixes::Json).ok();
        let others =
            error.info.iter().filter(|(name, _)| *name == "yang:non-unique").map(|(_, path)| path);
        if error
            .path
            .iter()
            .chain(others)
            .filter_map(parse)
            .all(|path| self.may_read(client, datastore, &path))
        {
            return error;
        }
        let mut path = error.path.as_ref().and_then(parse).unwrap_or_default();
        while !self.may_read(client, datastore, &path) {
            path.pop();
        }
        let message = match error.tag {
            Tag::AccessDenied => error.message.clone(),
            _ => format!("the cause lies in data that {client} may not read"),
        };
        Error::new(error.tag, message).at(path.display(model))
    }
}

impl Rights {
    fn reads(&self, path: &[Step]) -> bool {
        let keys_show = |entry: &[Step]| {
            let mut keys = entry.last().into_iter().flat_map(|step| self.model[step.id].keys());
            !self.client.is_anonymous() || keys.all(|&key| self.model[key].marks.non_secure)
        };
        (1..=path.len())
            .all(|length| self.permits(Verb::Read, &path[..length]) && keys_show(&path[..length]))
    }

    /// Whether the client could write this node.
    pub(crate) fn may_hold(&self, path: &[Step]) -> bool {
        WRITES[..2].iter().any(|&verb| self.permits(verb, path))
    }

    fn prune(&self, path: &mut Path, node: &Node) -> Option<Node> {
        if self.permits_throughout(&[Verb::Read], node.id()) {
            return Some(node.clone());
        }
        let keys = self.model[node.id()].keys();
        if !self.permits(Verb::Read, path)
            || keys.iter().any(|&key| !self.permits(Verb::Read, &path.join(key)))
        {
            return None;
        }
        let pruned = node.mapped(&self.model, |step, child| {
            path.push(step);
            let kept = self.prune(path, child).filter(|kept| !kept.is_void(&self.model));
            path.pop();
            kept
        });
        let is_unmarked = self.client.is_anonymous() && !self.model[node.id()].marks.non_secure;
        Some(pruned)
            .filter(|pruned| !(is_unmarked && keys.is_empty() && pruned.children().is_empty()))
    }

    fn denied(&self, verb: Verb, path: &Path) -> Failure {
        let error = Error::new(
            Tag::AccessDenied,
            format!("{} may not {} this node here", self.client, verb.name()),
        );
        Failure { path: path.clone(), error: error.at(path.display(&self.model)) }
    }

    /// An edit that changes nothing needs no right. So one that names what the client can neither
    /// read nor write is refused up front, or its outcome would tell what is there.
    pub(crate) fn check_probe(&self, edit: &Edit) -> Result<(), Failure> {
        if matches!(edit.action, Action::Move)
            && WRITES.iter().any(|&verb| self.permits(verb, &edit.path))
        {
            return Ok(());
        }
        self.probe(&mut edit.path.clone(), edit.action.node(), self.reads(&edit.path))
    }

    fn probe(
        &self,
        path: &mut Path,
        node: Option<&Node>,
        is_readable: bool,
    ) -> Result<(), Failure> {
        if is_readable && self.permits_throughout(&[Verb::Read], path.id()) {
            return Ok(());
        }
        let is_only_a_way =
            node.is_some_and(|node| !node.children().is_empty() && !node.is_bare(&self.model));
        let verbs = if node.is_some() { &WRITES[..2] } else { &WRITES[2..] };
        if !(is_readable || is_only_a_way || verbs.iter().any(|&verb| self.permits(verb, path))) {
            return Err(self.denied(verbs[verbs.len() - 1], path));
        }
        diff::try_each(None, node, |child| {
            if self.model[child.id].is_key {
                return Ok(());
            }
            path.push(child.step());
            let result =
                self.probe(path, child.after, is_readable && self.permits(Verb::Read, path));
            path.pop();
            result
        })
    }

    /// Every change from one version of a pane to the next that the client may not make.
    pub(crate) fn check_changes(&self, before: &Node, after: &Node) -> Result<(), Vec<Failure>> {
        let mut failures = Vec::new();
        self.changes(&mut Path::default(), Some(before), Some(after), &mut failures);
        if failures.is_empty() { Ok(()) } else { Err(failures) }
    }

    fn changes(
        &self,
        path: &mut Path,
        before: Option<&Node>,
        after: Option<&Node>,
        failures: &mut Vec<Failure>,
    ) {
        let model = &self.model;
        for child in diff::children(before, after)
            .filter(|child| !self.permits_throughout(&WRITES, child.id))
        {
            // Another case of a choice has taken its place, which needs no right (RFC 8341, 3.2.5).
            let mut siblings = after.iter().flat_map(|node| node.children());
            if model[child.id].is_key
                || siblings.any(|other| model.exclude_each_other(child.id, other.id()))
            {
                continue;
            }
            let mut visit = |changed: diff::Changed| {
                path.push(changed.step());
                let is_leaf = model[changed.id].data_children.is_empty();
                let verb = match (changed.before, changed.after) {
                    _ if model[changed.id].kind == Kind::Container => None,
                    (None, _) => Some(Verb::Create),
                    (_, None) => Some(Verb::Delete),
                    (Some(old), Some(new)) => {
                        (is_leaf || changed.moved || old.meta != new.meta).then_some(Verb::Update)
                    }
                };
                match verb.filter(|&verb| !self.permits(verb, path)) {
                    Some(verb) => failures.push(self.denied(verb, path)),
                    None => self.changes(path, changed.before, changed.after, failures),
                }
                path.pop();
            };
            if child.is_list() { diff::each_entry(&child, visit) } else { visit(child) }
        }
    }
}
