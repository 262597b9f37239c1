//! The `at` module of typed paths, and the `Change` and `Call` enums that use it.

use std::collections::BTreeMap;
use std::fmt::Write;

use overpane_schema::{Kind, NodeId};

use crate::Scope;
use crate::names::Namespace;
use crate::shapes::{Part, Shapes, Type, TypeNames};

#[derive(Default)]
struct Place {
    name: String,
    /// The key leaves on the way, each with its field.
    keys: Vec<(NodeId, String, Type)>,
    config: Option<Type>,
    state: Option<Type>,
}

pub(crate) struct Places<'s> {
    scope: Scope<'s>,
    places: BTreeMap<NodeId, Place>,
    /// With their input and output.
    operations: Vec<(NodeId, Type, Type)>,
    notifications: Vec<(NodeId, Type)>,
}

impl<'s> Places<'s> {
    pub(crate) fn new(scope: Scope<'s>, shapes: &mut Shapes) -> Self {
        let mut this = Self {
            scope,
            places: BTreeMap::new(),
            operations: Vec::new(),
            notifications: Vec::new(),
        };
        let is_addressable = |id| {
            scope
                .outward(id)
                .all(|id| scope.node(id).kind != Kind::List || !scope.node(id).is_positional())
        };
        for (id, node) in
            scope.model.nodes().filter(|&(id, node)| scope.owns(id) && !node.kind.is_branch())
        {
            let mut with_parent = false;
            if node.kind == Kind::Operation {
                let [input, output] =
                    [0, 1].map(|half| shapes.instance(node.children[half], Part::Data));
                this.operations.push((id, input, output));
                with_parent = true;
            } else if node.kind == Kind::Notification {
                this.notifications.push((id, shapes.instance(id, Part::Data)));
                with_parent = true;
            } else if !scope.in_message(id) && is_addressable(node.data_parent) {
                if scope.is_change(id) {
                    this.place(id).config = Some(shapes.instance(id, Part::Data));
                    with_parent = node.kind == Kind::List;
                }
                if (!scope.owns(node.data_parent) || node.kind == Kind::List)
                    && shapes.has_state(id)
                {
                    let state = shapes.instance(id, Part::State);
                    this.place(id).state =
                        Some(if is_addressable(id) { state } else { Type::Many(Box::new(state)) });
                }
            }
            if with_parent && node.data_parent != NodeId::ROOT {
                this.place(node.data_parent);
            }
        }
        this.name_places(shapes);
        this
    }

    fn place(&mut self, id: NodeId) -> &mut Place {
        self.places.entry(id).or_default()
    }

    fn name_places(&mut self, shapes: &mut Shapes) {
        let scope = self.scope;
        let mut order: Vec<_> = self.places.iter_mut().collect();
        order.sort_by_key(|(id, _)| scope.outward(**id).count());
        let mut namespace = Namespace::for_types();
        for (&id, place) in order {
            place.name = namespace.within(scope, id, &scope.node(id).name);
            let mut fields = Namespace::for_members();
            for list in scope.outward(id) {
                for &key in scope.node(list).keys() {
                    let name = scope.node(key).name;
                    let field = if list == id {
                        name.to_string()
                    } else {
                        format!("{}-{name}", scope.node(list).name)
                    };
                    place.keys.push((key, fields.field(&field), shapes.instance(key, Part::Data)));
                }
            }
            place.keys.sort_by_key(|(key, ..)| *key);
        }
    }

    fn name(&self, id: NodeId) -> &str {
        self.places.get(&id).map_or("Root", |place| &place.name)
    }

    pub(crate) fn render(&self, types: &TypeNames) -> String {
        let places: String =
            self.places.iter().map(|(&id, place)| self.render_place(id, place, types)).collect();
        let mut out = self.render_enums(types);
        let _ = write!(
            out,
            "\n/// The places of nodes. Their fields are the keys on the way.\npub mod at {{\n    \
             use overpane_sdk as sdk;\n    pub use sdk::model::Root;\n    use sdk::model::KeyValue;\n{places}}}\n"
        );
        for (id, of) in &self.notifications {
            let _ = write!(
                out,
                "\nimpl sdk::model::Notification for {} {{\n    type Parent = at::{};\n    const NAME: &str = {:?};\n}}\n",
                types.spell(of, ""),
                self.name(self.scope.node(*id).data_parent),
                self.scope.member(*id)
            );
        }
        out
    }

    fn render_enums(&self, types: &TypeNames) -> String {
        let (mut changes, mut change_readers) = (String::new(), String::new());
        for (&id, Place { name, config, .. }) in &self.places {
            let Some(value) = config.as_ref().map(|of| types.spell(of, "")) else { continue };
            let doc = self.scope.doc(id, "    ");
            let _ = writeln!(
                changes,
                "{doc}    {name} {{ at: at::{name}, old: Option<{value}>, new: Option<{value}>, source: sdk::model::Source }},"
            );
            let _ = write!(
                change_readers,
                "        if let Some(at) = at::{name}::exactly(raw.path) {{\n            \
                 let (old, new) = raw.values::<at::{name}>()?;\n            \
                 return Ok(Some(Self::{name} {{ at, old, new, source: raw.source }}));\n        }}\n"
            );
        }
        let (mut calls, mut call_readers) = (String::new(), String::new());
        let mut namespace = Namespace::for_types();
        for (id, input, output) in &self.operations {
            let node = self.scope.node(*id);
            let (name, parent) =
                (namespace.within(self.scope, *id, &node.name), self.name(node.data_parent));
            let (field, value) = match node.data_parent {
                NodeId::ROOT => (String::new(), ""),
                _ => (format!("at: at::{parent}, "), "at, "),
            };
            let (doc, input, output) =
                (self.scope.doc(*id, "    "), types.spell(input, ""), types.spell(output, ""));
            let _ = writeln!(
                calls,
                "{doc}    {name} {{ {field}input: {input}, reply: sdk::Responder<{output}> }},"
            );
            let _ = write!(
                call_readers,
                "        if let Some(at) = at::{parent}::exactly(parent).filter(|_| last.name == {:?}) {{\n            \
                 return Ok(Some(Call::{name} {{ {value}input: sdk::model::from_json(input)?, reply: sdk::Responder::NEW }}));\n        }}\n",
                self.scope.member(*id)
            );
        }
        format!(
            "\n/// A top-level node or a list entry that came, went or changed. Lists inside it come as\n\
             /// changes of their own, unless it is atomic.\n\
             #[derive(Debug, Clone, PartialEq)]\npub enum Change {{\n{changes}}}\n\n\
             /// An RPC or an action that is being called.\n#[derive(Debug)]\npub enum Call {{\n{calls}}}\n\n\
             impl sdk::model::Model for Change {{\n    type Call = Call;\n\n    \
             fn change(raw: sdk::model::RawChange) -> sdk::Result<Option<Self>> {{\n{change_readers}        Ok(None)\n    }}\n\n    \
             fn call(path: &[sdk::model::Step], input: &str) -> sdk::Result<Option<Call>> {{\n        \
             let Some((last, parent)) = path.split_last() else {{ return Ok(None) }};\n{call_readers}        Ok(None)\n    }}\n}}\n"
        )
    }

    fn render_place(&self, id: NodeId, place: &Place, types: &TypeNames) -> String {
        let Place { name, keys, config, state } = place;
        let scope = self.scope;
        let mut way: Vec<_> = scope.outward(id).collect();
        way.reverse();
        let (mut steps, mut readers) = (String::new(), String::new());
        for (depth, &step) in way.iter().enumerate() {
            let mut values = Vec::new();
            for (position, (_, field, _)) in
                keys.iter().filter(|(key, ..)| scope.node(*key).data_parent == step).enumerate()
            {
                values.push(format!("self.{field}.to_key()"));
                let _ = write!(
                    readers,
                    " {field}: KeyValue::from_key(path.get({depth})?.keys.get({position})?)?,"
                );
            }
            let _ = writeln!(
                steps,
                "                sdk::model::Step {{ name: Self::NAMES[{depth}].into(), keys: vec![{}] }},",
                values.join(", ")
            );
        }
        let fields = keys.iter().map(|(_, field, of)| {
            format!("        pub {field}: {},\n", types.spell(of, "super::"))
        });
        let body = if keys.is_empty() {
            ";".to_owned()
        } else {
            format!(" {{\n{}    }}", fields.collect::<String>())
        };
        let names: Vec<_> = way.iter().map(|&step| scope.member(step)).collect();
        let mut out = format!(
            "\n    /// `{}`\n    #[derive(Debug, Clone, PartialEq, Eq, Hash)]\n    pub struct {name}{body}\n\n    \
             impl sdk::model::At for {name} {{\n        const NAMES: &[&str] = &{names:?};\n\n        \
             fn path(&self) -> sdk::model::Path {{\n            vec![\n{steps}            ]\n        }}\n\n        \
             fn from_keys(path: &[sdk::model::Step]) -> Option<Self> {{\n            Some(Self {{{readers} }})\n        }}\n    }}\n",
            scope.model.path(id)
        );
        for (role, of) in [("Config", config), ("State", state)] {
            if let Some(of) = of {
                let _ = writeln!(
                    out,
                    "\n    impl sdk::model::{role} for {name} {{\n        type Value = {};\n    }}",
                    types.spell(of, "super::")
                );
            }
        }
        if config.is_some() && scope.node(id).kind == Kind::List {
            out += &self.render_entry(id, place);
        }
        out
    }

    fn render_entry(&self, id: NodeId, place: &Place) -> String {
        let parent = self.scope.node(id).data_parent;
        let inherited = self.places.get(&parent).map_or(&[][..], |parent| &parent.keys);
        // Keys come first in an entry, so they get the same field names there as here.
        let source = |(key, field, _): &(NodeId, String, Type)| match inherited
            .iter()
            .find(|(other, ..)| other == key)
        {
            Some((_, theirs, _)) => format!(" {field}: parent.{theirs}.clone(),"),
            None => format!(" {field}: entry.{field}.clone(),"),
        };
        format!(
            "\n    impl sdk::model::Entry for {} {{\n        type Parent = {};\n\n        \
             fn of(parent: &Self::Parent, entry: &Self::Value) -> Self {{\n            Self {{{} }}\n        }}\n    }}\n",
            place.name,
            self.name(parent),
            place.keys.iter().map(source).collect::<String>()
        )
    }
}
