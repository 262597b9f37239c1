//! The rules that reading JSON and reading XML share.

use std::sync::Arc;

use overpane_schema::{Kind, ModuleId, NodeId};
use ustr::Ustr;

use super::script::Editing;
use super::{Content, Decoder, Twins};
use crate::error::quoted;
use crate::types::Written;
use crate::{Error, Key, List, Meta, Model, Node, Path, Prefixes, Step, Syntax, Tag, Value};

/// An error on its way out. Each enclosing node adds its step, once it has seen its keys.
pub(super) struct Failure {
    pub(super) error: Error,
    /// Innermost first.
    pub(super) steps: Vec<Step>,
    offset: Option<usize>,
}

/// Collects the children of the nodes that are open, the innermost's last.
pub(super) struct Builder<'a> {
    pub(super) model: &'a Model,
    pub(super) decoder: &'a Decoder<'a>,
    pub(super) editing: Option<Editing>,
    pub(super) nodes: Vec<Node>,
    pub(super) failure: Option<Failure>,
    /// How far into the text the reader is known to be.
    pub(super) offset: usize,
    /// How many nodes are open.
    pub(super) depth: usize,
    pub(super) twins: Twins,
}

impl<'a> Builder<'a> {
    pub(super) fn new(decoder: &'a Decoder<'a>) -> Self {
        Self {
            model: decoder.model,
            decoder,
            editing: None,
            nodes: Vec::new(),
            failure: None,
            offset: 0,
            depth: 0,
            twins: Twins::default(),
        }
    }

    pub(super) fn is_stored(&self) -> bool {
        self.decoder.content == Content::Stored
    }

    /// Records the first error. `child` is the node at fault, if it is not the one that is open.
    pub(super) fn fail(&mut self, child: Option<Step>, error: Error) {
        self.failure.get_or_insert(Failure {
            error,
            steps: child.into_iter().collect(),
            offset: Some(self.offset),
        });
    }

    pub(super) fn leaf(&mut self, id: NodeId, text: &str, syntax: Syntax, prefixes: Prefixes) {
        match self.model.parse(id, text, syntax, prefixes) {
            Ok(value) => self.nodes.push(Node::leaf(id, value)),
            // Keys that are read after a failure only serve to name its place.
            Err(error) => self.fail(Some(id.into()), error),
        }
    }

    /// Finds the child of this name. `module` is none where the document gives none. After a
    /// failure only keys are found.
    pub(super) fn child(
        &mut self,
        parent: NodeId,
        module: Option<ModuleId>,
        name: &str,
    ) -> Option<NodeId> {
        let model = self.model;
        let found = match module {
            Some(module) => model.child(parent, module, name),
            None => self.unqualified(parent, name),
        };
        if self.failure.is_some() {
            return found.filter(|&id| model[id].is_key);
        }
        let Some(id) = found else {
            self.fail(None, self.unknown(parent, name));
            return None;
        };
        if !model[id].config && self.decoder.content != Content::Any {
            self.fail(Some(id.into()), Error::invalid("it is state, and cannot be written"));
            return None;
        }
        Some(id)
    }

    /// The same, by a name that may begin with its module's.
    pub(super) fn member(&mut self, parent: NodeId, name: &str) -> Option<NodeId> {
        let Some(colon) = name.bytes().position(|byte| byte == b':') else {
            return self.child(parent, None, name);
        };
        let (module, local) = (&name[..colon], &name[colon + 1..]);
        if let Some(module) = self.model.module_named(module) {
            return self.child(parent, Some(module), local);
        }
        let message = format!("there is no module called {}", quoted(module));
        self.fail_namespace(parent, module, local, message);
        None
    }

    /// Fails for a child whose module or namespace is not known.
    pub(super) fn fail_namespace(
        &mut self,
        parent: NodeId,
        namespace: &str,
        name: &str,
        message: String,
    ) {
        let error = match self.model[parent].marks.mount_point {
            true => self.unknown(parent, name),
            false => Error::new(Tag::UnknownNamespace, message)
                .with_info("bad-element", name)
                .with_info("bad-namespace", namespace),
        };
        self.fail(None, error);
    }

    fn unqualified(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        let model = self.model;
        model.child(parent, model[parent].module, name).or_else(|| {
            let mut named =
                model[parent].data_children.iter().filter(|&&id| model[id].name == name);
            named.next().copied().filter(|_| self.depth == 0 && named.next().is_none())
        })
    }

    fn unknown(&self, parent: NodeId, name: &str) -> Error {
        let model = self.model;
        if model[parent].marks.mount_point {
            let message = format!(
                "{} is a mount point, and schema mount is not supported",
                model[parent].name
            );
            return Error::new(Tag::OperationNotSupported, message);
        }
        let mut message =
            format!("there is no node {} here{}", quoted(name), model.suggestion(parent, name));
        let mut children = model[parent].data_children.iter().map(|&id| &model[id]);
        if let Some(namesake) = children.find(|child| child.name == name) {
            let module = &model[namesake.module];
            message = format!(
                "{name} is in the module {} (namespace {}); say so",
                module.name, module.namespace
            );
        }
        Error::new(Tag::UnknownElement, message).with_info("bad-element", name)
    }

    pub(super) fn annotation(
        &self,
        module: Option<ModuleId>,
        name: &str,
        text: &str,
        syntax: Syntax,
        prefixes: Prefixes,
    ) -> Result<(Ustr, Value), Error> {
        let model = self.model;
        // NETCONF's attributes, and what the agent says of owners, are not data.
        let is_data = |name: &str| !name.starts_with("ietf-netconf") && name != "overpane-i2rs";
        let module = module.filter(|&module| is_data(&model[module].name));
        let annotation =
            module.and_then(|module| model.annotation(module, name)).ok_or_else(|| {
                Error::new(
                    Tag::UnknownAttribute,
                    format!("there is no annotation {}", quoted(name)),
                )
                .with_info("bad-attribute", name)
            })?;
        let module = annotation.module;
        let value = model
            .parse_as(annotation.value_type, Written { text, syntax, prefixes, module })
            .map_err(|error| {
                Error::new(Tag::BadAttribute, format!("the annotation {name}: {}", error.message))
                    .with_info("bad-attribute", name)
            })?;
        Ok((format!("{}:{name}", model[module].name).into(), value))
    }

    /// Closes a container or an entry, whose children were collected from `start` on.
    pub(super) fn close(&mut self, id: NodeId, start: usize, annotations: Vec<(Ustr, Value)>) {
        let model = self.model;
        let keys = model[id].keys();
        if let Some(key) = self.decoder.key.filter(|_| self.depth == 0) {
            for (&leaf, value) in keys.iter().zip(key.values()) {
                if self.nodes[start..].iter().all(|child| child.id() != leaf) {
                    self.nodes.push(Node::leaf(leaf, value.clone()));
                }
            }
        }
        for &leaf in keys.iter().filter(|&&leaf| model[leaf].marks.cname) {
            if let Some(writer) = self
                .decoder
                .writer
                .filter(|_| self.nodes[start..].iter().all(|child| child.id() != leaf))
            {
                self.nodes.push(Node::leaf(leaf, writer.into()));
            }
        }
        if self.failure.is_none() {
            self.settle(start, false);
            let has = |key: &&NodeId| self.nodes[start..].iter().any(|child| child.id() == **key);
            if let Some(&missing) = keys.iter().find(|key| !has(key)) {
                let name = model[missing].name;
                self.fail(
                    None,
                    Error::new(Tag::MissingElement, format!("the key {name} is missing"))
                        .with_info("bad-element", name),
                );
            }
        }
        if let Some(failure) = &mut self.failure {
            let key = Node::inner(id, self.nodes.split_off(start)).key(model);
            return failure.steps.push(Step { id, key });
        }
        let mut node = match model[id].list {
            None => self.decoder.twins.unwrap_or(&self.twins).container(id, &mut self.nodes, start),
            Some(_) => Node::from_sorted(id, self.nodes.drain(start..)),
        };
        annotate(&mut node, annotations);
        self.nodes.push(node);
    }

    /// Puts siblings in schema order, gathers entries into lists, and drops empty containers.
    fn settle(&mut self, start: usize, keep_empty: bool) {
        let model = self.model;
        let plain = |node: &Node| model[node.id()].list.is_none() && !node.is_void(model);
        let siblings = &self.nodes[start..];
        let mut is_settled = siblings.iter().all(plain);
        if !siblings.is_sorted_by(|a, b| a.id() < b.id()) {
            self.nodes[start..].sort_by_key(Node::id);
            is_settled &= self.nodes[start..].is_sorted_by(|a, b| a.id() < b.id());
        }
        if !is_settled {
            let mut siblings = self.nodes.split_off(start).into_iter().peekable();
            while let Some(first) = siblings.next() {
                let id = first.id();
                let rest = std::iter::from_fn(|| siblings.next_if(|next| next.id() == id));
                match gather(model, first, rest) {
                    Ok(node) if keep_empty || !node.is_void(model) => self.nodes.push(node),
                    Ok(_) => {}
                    Err(step) => {
                        let error = Error::new(Tag::BadElement, "it is given twice")
                            .with_info("bad-element", model[id].name);
                        self.failure.get_or_insert(Failure {
                            error,
                            steps: vec![step],
                            offset: None,
                        });
                    }
                }
            }
        }
        let mut pairs = self.nodes[start..].windows(2).map(|pair| (pair[0].id(), pair[1].id()));
        if let Some((one, other)) = pairs.find(|&(one, other)| model.exclude_each_other(one, other))
        {
            let message = format!(
                "{} and {} are in different cases of one choice",
                model[one].name, model[other].name
            );
            let error =
                Error::new(Tag::BadElement, message).with_info("bad-element", model[other].name);
            self.fail(Some(other.into()), error);
        }
    }

    /// The top nodes, as the children of one.
    pub(super) fn finish(mut self, text: &str) -> Result<Node, Error> {
        if self.failure.is_none() {
            self.settle(0, true);
        }
        let id = self.decoder.parent.id();
        self.result(text).map(|nodes| Node::from_sorted(id, nodes.into_iter()))
    }

    pub(super) fn result(self, text: &str) -> Result<Vec<Node>, Error> {
        let Some(Failure { error, steps, offset }) = self.failure else {
            return Ok(self.nodes);
        };
        // Input and output are named on their own (RFC 8040, 3.6.3).
        let above = match self.model[self.decoder.parent.id()].kind {
            Kind::Operation => &[][..],
            _ => &self.decoder.parent[..],
        };
        let path: Path = above.iter().cloned().chain(steps.into_iter().rev()).collect();
        let error = error.at(path.display(self.model));
        Err(match offset.filter(|_| !text.is_empty()) {
            Some(offset) => error.on_line(line_at(text, offset)),
            None => error,
        })
    }
}

/// Makes one node of all the instances of a schema node, or names the one that is repeated.
fn gather(model: &Model, first: Node, mut rest: impl Iterator<Item = Node>) -> Result<Node, Step> {
    let id = first.id();
    if model[id].list.is_none() {
        return if rest.next().is_some() { Err(id.into()) } else { Ok(first) };
    }
    let positional = model[id].is_positional();
    let entries = (1..).zip(std::iter::once(first).chain(rest)).map(|(position, entry)| {
        (entry.key(model).filter(|_| !positional).unwrap_or_else(|| Key::position(position)), entry)
    });
    let entries = List::packed(&model[id], entries.collect());
    entries.map(|entries| Node::list(id, entries)).map_err(|repeated| Step::entry(id, repeated))
}

pub(super) fn annotate(node: &mut Node, mut annotations: Vec<(Ustr, Value)>) {
    if !annotations.is_empty() {
        annotations.sort();
        annotations.dedup_by_key(|(name, _)| *name);
        node.meta = Some(Arc::new(Meta { annotations, ..Meta::default() }));
    }
}

pub(super) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}
