//! Documents that need not fit their schema, written without the encoders that are under test.

use std::fmt::Write;

use overpane_data::codec::Format;
use overpane_data::{Key, Model, Prefixes, Step, Syntax, Value};
use overpane_schema::{Kind, NodeId};
use serde_json::Value as Json;

/// A value as it is spelled. `{module}` in its text is a prefix that both encodings write, and
/// `{~module}` is one that only XML does.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Scalar {
    pub(super) text: String,
    pub(super) syntax: Syntax,
}

impl Scalar {
    pub(super) fn string(text: &str) -> Self {
        Self { text: text.to_owned(), syntax: Syntax::JsonString }
    }

    /// The text as a string, and as whatever else JSON could take it for.
    pub(super) fn every_way(text: &str) -> Vec<Self> {
        let other = match serde_json::from_str(text) {
            Ok(Json::Number(_)) if text.trim() == text => Some(Syntax::JsonNumber),
            Ok(Json::Bool(_)) if text.trim() == text => Some(Syntax::JsonBool),
            _ => text.is_empty().then_some(Syntax::JsonEmpty),
        };
        let all = [Syntax::JsonString].into_iter().chain(other);
        all.map(|syntax| Self { text: text.to_owned(), syntax }).collect()
    }

    pub(super) fn value(&self, model: &Model, leaf: NodeId) -> Option<Value> {
        model.parse(leaf, &self.spelled(Format::Json).0, self.syntax, Prefixes::Json).ok()
    }

    /// The text, and the modules that it names.
    pub(super) fn spelled(&self, format: Format) -> (String, Vec<&str>) {
        let (mut text, mut modules) = (String::new(), Vec::new());
        for (at, piece) in self.text.split(['{', '}']).enumerate() {
            let module = piece.trim_start_matches('~');
            match (at % 2, format) {
                (0, _) => text += piece,
                (_, Format::Json) if piece.starts_with('~') => {}
                (_, Format::Json) => text += &format!("{module}:"),
                (_, Format::Xml) => {
                    text += &format!("p-{module}:");
                    modules.push(module);
                }
            }
        }
        (text, modules)
    }

    fn json(&self) -> String {
        match self.syntax {
            Syntax::JsonEmpty => "[null]".to_owned(),
            Syntax::JsonString => Json::from(self.spelled(Format::Json).0).to_string(),
            _ => self.text.clone(),
        }
    }
}

/// One instance of a schema node.
#[derive(Debug, Clone)]
pub(super) struct Item {
    pub(super) id: NodeId,
    pub(super) scalar: Option<Scalar>,
    pub(super) children: Vec<Item>,
    /// Whether it is written under a name that the schema does not have.
    pub(super) misnamed: bool,
    /// The name and the value of one of the orchard's annotations.
    pub(super) annotation: Option<(&'static str, Scalar)>,
}

impl Item {
    pub(super) fn inner(id: NodeId, children: Vec<Item>) -> Self {
        Self { id, scalar: None, children, misnamed: false, annotation: None }
    }

    pub(super) fn leaf(id: NodeId, scalar: Scalar) -> Self {
        Self { scalar: Some(scalar), ..Self::inner(id, Vec::new()) }
    }

    pub(super) fn size(&self) -> usize {
        self.children.iter().map(|child| 1 + child.size()).sum()
    }

    pub(super) fn step(&self, model: &Model) -> Step {
        let value = |item: &Item| item.scalar.as_ref()?.value(model, item.id);
        let key = match model[self.id].kind {
            Kind::LeafList => value(self).map(Key::from),
            Kind::List => (model[self.id].keys().iter())
                .map(|&key| value(self.children.iter().find(|child| child.id == key)?))
                .collect::<Option<_>>()
                .map(Key::new),
            _ => None,
        };
        Step { id: self.id, key }
    }

    /// Every item below this one, each with the positions that lead to it.
    pub(super) fn descendants(&self) -> Vec<(Vec<usize>, &Item)> {
        let mut found = Vec::new();
        for (at, child) in self.children.iter().enumerate() {
            found.push((vec![at], child));
            let deeper = child.descendants().into_iter();
            found.extend(deeper.map(|(route, item)| ([vec![at], route].concat(), item)));
        }
        found
    }

    pub(super) fn at(&mut self, route: &[usize]) -> &mut Item {
        route.iter().fold(self, |item, &at| &mut item.children[at])
    }

    /// Drops empty non-presence containers, which only libyang gives a meaning to.
    pub(super) fn prune(&mut self, model: &Model) {
        self.children.retain_mut(|child| {
            child.prune(model);
            model[child.id].kind != Kind::Container || !child.children.is_empty()
        });
    }

    /// The document that holds the children of this item.
    pub(super) fn text(&self, model: &Model, format: Format) -> String {
        match format {
            Format::Json => self.json(model),
            Format::Xml => self.children.iter().map(|child| child.xml(model)).collect(),
        }
    }

    fn name(&self, model: &Model) -> String {
        format!("{}{}", model[self.id].name, if self.misnamed { "-x" } else { "" })
    }

    fn metadata(&self) -> Option<String> {
        let (name, value) = self.annotation.as_ref()?;
        Some(format!("{{\"orchard:{name}\":{}}}", value.json()))
    }

    fn json(&self, model: &Model) -> String {
        if let Some(scalar) = &self.scalar {
            return scalar.json();
        }
        if matches!(model[self.id].kind, Kind::Anydata | Kind::Anyxml) {
            return r#"{"page":{"line":"rain"}}"#.to_owned();
        }
        let mut members: Vec<_> = self.metadata().iter().map(|it| format!("\"@\":{it}")).collect();
        let together = |one: &Item, other: &Item| {
            (one.id, one.misnamed) == (other.id, other.misnamed) && model[one.id].list.is_some()
        };
        for group in self.children.chunk_by(together) {
            let node = &model[group[0].id];
            let mut name = group[0].name(model);
            if model.changes_module(group[0].id) {
                name = format!("{}:{name}", model[node.module].name);
            }
            let joined = |each: &dyn Fn(&Item) -> String| {
                let all = group.iter().map(each).collect::<Vec<_>>().join(",");
                if node.list.is_some() { format!("[{all}]") } else { all }
            };
            members.push(format!("\"{name}\":{}", joined(&|item| item.json(model))));
            if group.iter().any(|item| item.scalar.is_some() && item.annotation.is_some()) {
                let metadata = joined(&|item| item.metadata().unwrap_or("null".to_owned()));
                members.push(format!("\"@{name}\":{metadata}"));
            }
        }
        format!("{{{}}}", members.join(","))
    }

    fn xml(&self, model: &Model) -> String {
        let escape =
            |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('\r', "&#13;");
        let (node, name) = (&model[self.id], self.name(model));
        let mut xml = format!("<{name}");
        if model.changes_module(self.id) {
            write!(xml, " xmlns='{}'", model[node.module].namespace).unwrap();
        }
        let (text, mut modules) =
            self.scalar.as_ref().map(|scalar| scalar.spelled(Format::Xml)).unwrap_or_default();
        if let Some((name, value)) = &self.annotation {
            let (value, named) = value.spelled(Format::Xml);
            write!(xml, " p-orchard:{name}='{}'", escape(&value)).unwrap();
            modules.extend(named.into_iter().chain(["orchard"]));
        }
        modules.sort_unstable();
        modules.dedup();
        for module in modules.into_iter().filter_map(|name| model.module_named(name)) {
            write!(xml, " xmlns:p-{}='{}'", model[module].name, model[module].namespace).unwrap();
        }
        let content = match node.kind {
            Kind::Anydata | Kind::Anyxml => "<page><line>rain</line></page>".to_owned(),
            _ => escape(&text) + &self.text(model, Format::Xml),
        };
        format!("{xml}>{content}</{name}>")
    }
}
