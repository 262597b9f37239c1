//! A request's data as a record shows it: with secrets masked, and cut to a bounded size.

use overpane_data::codec::{Encoder, Format};
use overpane_data::{Body, List, Model, Node, Path, diff};
use overpane_schema::{Kind, NodeId};

/// How many paths a record lists.
pub(crate) const MAX_PATHS: usize = 16;

const SECRET_WORDS: [&str; 7] =
    ["password", "passphrase", "secret", "private-key", "key-string", "token", "psk"];

/// What the model hides from readers, or what is named like a secret. Access rules and an
/// operation's right to be called are hidden too, but an auditor needs to see them.
pub(crate) fn is_secret(model: &Model, id: NodeId) -> bool {
    let outward = || {
        std::iter::successors(Some(id), |&id| Some(model[id].parent))
            .take_while(|&id| id != NodeId::ROOT)
    };
    let is_exempt = |id: NodeId| {
        model[id].marks.deny_all
            && (model[id].kind == Kind::Operation
                || model[model[id].module].name == "ietf-netconf-acm")
    };
    let is_named = |id: NodeId| SECRET_WORDS.iter().any(|word| model[id].name.contains(word));
    !model[id].is_key
        && (model[id].marks.deny_all && !outward().any(is_exempt) || outward().any(is_named))
}

pub(crate) struct Excerpt<'e> {
    model: &'e Model,
    text: String,
    limit: usize,
    is_cut: bool,
}

impl<'e> Excerpt<'e> {
    pub(crate) fn new(model: &'e Model, limit: usize) -> Self {
        Self { model, text: String::new(), limit, is_cut: false }
    }

    pub(crate) fn add(&mut self, operation: &str, path: Option<&Path>, node: Option<&Node>) {
        if self.text.len() >= self.limit {
            return self.is_cut = true;
        }
        self.text.extend([if self.text.is_empty() { "" } else { "; " }, operation]);
        self.text.extend(path.map(|path| format!(" {}", path.display(self.model))));
        if let Some(node) = node {
            let (mut budget, mut json) = (self.limit / 6, vec![b' ']);
            let shown = self.masked(node, &mut budget);
            Encoder::new(self.model, Format::Json).push_value(&shown, &mut json);
            self.text += &String::from_utf8_lossy(&json);
        }
    }

    fn masked(&mut self, node: &Node, budget: &mut usize) -> Node {
        let (id, limit) = (node.id(), self.limit);
        *budget = budget.saturating_sub(1);
        match node.body() {
            Body::Leaf(_) | Body::Any(_) if is_secret(self.model, id) => {
                Node::leaf(id, "***".into())
            }
            Body::Leaf(value) => match value.text() {
                text if text.len() > limit / 2 => {
                    Node::leaf(id, format!("({} bytes)", text.len()).as_str().into())
                }
                _ => Node::leaf(id, value.clone()),
            },
            // It has no schema to tell its secrets by.
            Body::Any(content) => {
                Node::leaf(id, format!("({} bytes)", content.text.len()).as_str().into())
            }
            Body::Inner(children) => {
                Node::inner(id, children.iter().map(|child| self.masked(child, budget)).collect())
            }
            Body::List(entries) => {
                let mut kept = List::of(&self.model[id]);
                for (key, entry) in entries.iter() {
                    if *budget == 0 {
                        self.is_cut = true;
                        break;
                    }
                    kept.insert(key.clone(), self.masked(entry, budget));
                }
                Node::list(id, kept)
            }
        }
    }

    /// `has_more` says that something was not even offered.
    pub(crate) fn finish(mut self, has_more: bool) -> String {
        if has_more || self.is_cut || self.text.len() > self.limit {
            self.text.truncate(self.text.floor_char_boundary(self.limit));
            self.text.push_str(" (cut)");
        }
        self.text
    }
}

/// A few paths that hold all that some edits write, each as deep as that allows.
pub(crate) fn narrowed(model: &Model, mut open: Vec<(Path, Option<&Node>)>) -> Vec<Path> {
    let mut done = Vec::new();
    while let Some((path, node)) = open.pop() {
        let (mut inner, room) = (Vec::new(), MAX_PATHS.saturating_sub(done.len() + open.len()));
        let fits = diff::try_each(None, node.filter(|_| !model[path.id()].marks.atomic), |child| {
            inner.extend((!model[child.id].is_key).then(|| (path.join(child.step()), child.after)));
            if inner.len() <= room { Ok(()) } else { Err(()) }
        });
        if fits.is_ok() && !inner.is_empty() { open.append(&mut inner) } else { done.push(path) }
    }
    done
}
