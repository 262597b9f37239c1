//! Gives one document to both sides, and compares their verdicts and what they print.

use std::collections::BTreeSet;

use overpane_data::codec::Format;
use overpane_data::codec::xml::{Item, Reader};
use overpane_data::{Model, Node, Path};
use overpane_schema::{Kind, ModuleSet, NodeId};
use serde_json::Value as Json;

use super::libyang::{self, Libyang};
use crate::fixture;

pub(super) struct Pair {
    pub(super) model: Model,
    pub(super) libyang: Libyang,
}

/// One line for each node, with its whole path, so that the order of lines does not matter.
/// Entries of user-ordered lists have their position in their path.
type Facts = BTreeSet<String>;

impl Pair {
    pub(super) fn new(set: &ModuleSet) -> Self {
        Self { model: fixture::model(set), libyang: Libyang::new(set) }
    }

    pub(super) fn ours(&self, format: Format, text: &str) -> Result<Node, String> {
        let tree = fixture::read(&self.model, format, text).map_err(|error| error.to_string())?;
        match self.model.validate(&tree).first() {
            Some(violation) => Err(violation.error.to_string()),
            None => Ok(tree),
        }
    }

    /// Whether both accept the document, or how they disagree.
    pub(super) fn judge(&self, format: Format, text: &str) -> Result<bool, String> {
        let (ours, theirs) = match (self.ours(format, text), self.libyang.read(format, text)) {
            (Ok(ours), Ok(theirs)) => (ours, theirs),
            (Err(_), Err(_)) => return Ok(false),
            (Ok(_), Err(why)) => return Err(format!("only libyang refuses: {why}")),
            (Err(why), Ok(_)) => return Err(format!("only we refuse: {why}")),
        };
        let model = &self.model;
        let filled = model.with_defaults(&ours, &Path::ROOT, false).unwrap().unwrap();
        for format in [Format::Json, Format::Xml] {
            let same = |what, ours: &str, theirs: &str| self.same(what, format, ours, theirs);
            let our_text = fixture::write(model, format, &ours);
            let their_text = libyang::write(&theirs, format, false);
            same("output", &our_text, &their_text)?;
            let all = libyang::write(&theirs, format, true);
            same("defaults", &fixture::write(model, format, &filled), &all)?;

            let back = self.ours(format, &their_text);
            let back = back.map_err(|why| format!("we refuse libyang's output: {why}"))?;
            let there = self.libyang.read(format, &our_text);
            let there = there.map_err(|why| format!("libyang refuses our output: {why}"))?;
            let there = libyang::write(&there, format, false);
            same("exchange", &fixture::write(model, format, &back), &there)?;
        }
        Ok(true)
    }

    fn same(&self, what: &str, format: Format, ours: &str, theirs: &str) -> Result<(), String> {
        let [ours, theirs] = [ours, theirs].map(|text| {
            let instances = match format {
                Format::Json => self.json(NodeId::ROOT, &serde_json::from_str(text).unwrap()),
                Format::Xml => self.xml(NodeId::ROOT, &mut Reader::new(text)),
            };
            let mut facts = Facts::new();
            self.flatten("", &instances, &mut facts);
            facts
        });
        if ours == theirs {
            return Ok(());
        }
        let (we, they): (Vec<_>, Vec<_>) =
            (ours.difference(&theirs).collect(), theirs.difference(&ours).collect());
        Err(format!("{what} in {format:?}: only we have {we:?}, only libyang has {they:?}"))
    }

    fn json(&self, parent: NodeId, object: &Json) -> Vec<Instance> {
        let model = &self.model;
        let mut found = Vec::new();
        let members = object.as_object().unwrap();
        for (name, value) in members.iter().filter(|(name, _)| !name.starts_with('@')) {
            let (module, local) = match name.split_once(':') {
                Some((module, local)) => (model.module_named(module).unwrap(), local),
                None => (model[parent].module, name.as_str()),
            };
            let id = model.child(parent, module, local).unwrap();
            let beside = &object[format!("@{name}")];
            let each: Vec<_> = match model[id].list {
                Some(_) => value
                    .as_array()
                    .unwrap()
                    .iter()
                    .zip(0..)
                    .map(|(v, at)| (v, &beside[at]))
                    .collect(),
                None => vec![(value, beside)],
            };
            for (value, beside) in each {
                let (value, metadata, children) = match has_children(model, id) {
                    true => (String::new(), &value["@"], self.json(id, value)),
                    false => {
                        let own = &model[module].name;
                        let short = value.as_str().map(|text| self.short(id, own, text));
                        (short.map_or(value.clone(), Json::from).to_string(), beside, Vec::new())
                    }
                };
                let metadata =
                    if metadata.is_null() { String::new() } else { metadata.to_string() };
                found.push(Instance { id, name: name.clone(), value, metadata, children });
            }
        }
        found
    }

    fn xml(&self, parent: NodeId, reader: &mut Reader) -> Vec<Instance> {
        let model = &self.model;
        let mut found = Vec::new();
        while let Some(start) = reader.child().unwrap() {
            let module = model.module_in(&reader.namespace(&start).unwrap()).unwrap();
            let id = model.child(parent, module, start.local_name().into_inner()).unwrap();
            let attributes = reader.attributes(&start).unwrap();
            let attributes: BTreeSet<_> = attributes.iter().map(|one| format!("{one:?}")).collect();
            let (value, children) = match model[id].kind {
                Kind::Leaf | Kind::LeafList => {
                    let text = reader.text().unwrap().unwrap();
                    (self.short(id, &model[module].prefix, &text).to_owned(), Vec::new())
                }
                Kind::Anydata | Kind::Anyxml => (outline(reader), Vec::new()),
                _ => (String::new(), self.xml(id, reader)),
            };
            let name = format!("{}:{}", model[module].name, model[id].name);
            let metadata = attributes.into_iter().collect();
            found.push(Instance { id, name, value, metadata, children });
        }
        found
    }

    /// An identity in its leaf's own module may go without a prefix (RFC 7951, 6.8). libyang
    /// leaves it out, and we write it.
    fn short<'t>(&self, leaf: NodeId, own_prefix: &str, text: &'t str) -> &'t str {
        let module = self.model[self.model[leaf].module].name;
        let name = text.strip_prefix(&format!("{own_prefix}:"));
        name.filter(|name| self.model.identity(&format!("{module}:{name}")).is_some())
            .unwrap_or(text)
    }

    fn flatten(&self, above: &str, siblings: &[Instance], facts: &mut Facts) {
        for (at, instance) in siblings.iter().enumerate() {
            let Instance { id, name, value, metadata, children } = instance;
            let node = &self.model[*id];
            let mut path = format!("{above}/{name}");
            for key in node.keys() {
                path += &format!("[{}]", children.iter().find(|one| one.id == *key).unwrap().value);
            }
            if node.is_user_ordered() {
                path += &format!("#{}", siblings[..at].iter().filter(|one| one.id == *id).count());
            }
            if node.kind != Kind::Container || !metadata.is_empty() {
                assert!(facts.insert(format!("{path}={value} {metadata}")), "{path} is repeated");
            }
            self.flatten(&path, children, facts);
        }
    }
}

/// A node as it was printed, read without the decoders that are under test.
struct Instance {
    id: NodeId,
    name: String,
    value: String,
    metadata: String,
    children: Vec<Instance>,
}

fn has_children(model: &Model, id: NodeId) -> bool {
    matches!(model[id].kind, Kind::Container | Kind::PresenceContainer | Kind::List)
}

/// The content of an element, whichever way its namespaces were declared.
fn outline(reader: &mut Reader) -> String {
    let mut found = String::new();
    loop {
        match reader.item().unwrap() {
            Item::Start(start) => {
                found += &reader.namespace(&start).unwrap();
                found += &format!(" {}({})", start.local_name().into_inner(), outline(reader));
            }
            Item::Text(text) => found += &text,
            Item::End => return found,
        }
    }
}
