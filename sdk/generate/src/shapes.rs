//! The Rust types of nodes. Nodes with one name and one shape, as from a grouping, share a type.

use std::fmt::Write;

use overpane_data::{Prefixes, Syntax};
use overpane_schema::{Kind, NodeId, TypeId, TypeKind};

use crate::Scope;
use crate::names::Namespace;

/// Which descendants of a node its type holds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    /// Its configuration, or everything in a message.
    Data,
    /// Its state, all optional.
    State,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Type {
    Builtin(&'static str),
    /// A struct or an enum, by position.
    Declared(usize),
    Optional(Box<Type>),
    Many(Box<Type>),
}

#[derive(PartialEq)]
enum Shape {
    Struct(Vec<Field>),
    /// The names, and whether there may be others.
    Enum(Vec<String>, bool),
}

struct Field {
    id: NodeId,
    member: String,
    of: Type,
    /// The default, as JSON.
    default: Option<String>,
}

impl PartialEq for Field {
    fn eq(&self, other: &Self) -> bool {
        (&self.member, &self.of, &self.default) == (&other.member, &other.of, &other.default)
    }
}

struct Declaration {
    /// The first node to have it.
    id: NodeId,
    name: String,
    shape: Shape,
}

pub(crate) struct Shapes<'s> {
    scope: Scope<'s>,
    declared: Vec<Declaration>,
}

/// The Rust name of each declaration.
pub(crate) struct TypeNames(Vec<String>);

impl TypeNames {
    pub(crate) fn spell(&self, of: &Type, module: &str) -> String {
        match of {
            Type::Builtin(name) => (*name).to_owned(),
            Type::Declared(at) => format!("{module}{}", self.0[*at]),
            Type::Optional(inner) => format!("Option<{}>", self.spell(inner, module)),
            Type::Many(inner) => format!("Vec<{}>", self.spell(inner, module)),
        }
    }
}

impl<'s> Shapes<'s> {
    pub(crate) fn new(scope: Scope<'s>) -> Self {
        Self { scope, declared: Vec::new() }
    }

    fn declare(&mut self, id: NodeId, name: String, shape: Shape, shared: bool) -> Type {
        let same = |known: &Declaration| {
            known.name == name && known.shape == shape && (shared || known.id == id)
        };
        Type::Declared(self.declared.iter().position(same).unwrap_or_else(|| {
            self.declared.push(Declaration { id, name, shape });
            self.declared.len() - 1
        }))
    }

    /// Whether a node is state, or has some that is not under a list of configuration.
    pub(crate) fn has_state(&self, id: NodeId) -> bool {
        let node = self.scope.node(id);
        !node.config || node.data_children.iter().any(|&child| self.shows(child, Part::State))
    }

    fn shows(&self, id: NodeId, part: Part) -> bool {
        let node = self.scope.node(id);
        self.scope.owns(id)
            && match part {
                Part::Data => node.config || self.scope.in_message(id),
                Part::State => !(node.config && node.kind == Kind::List) && self.has_state(id),
            }
    }

    /// The type of one instance: an entry of a list, but all of a leaf-list.
    pub(crate) fn instance(&mut self, id: NodeId, part: Part) -> Type {
        let node = self.scope.node(id);
        let name = match (node.kind, node.value_type) {
            (Kind::LeafList, Some(of)) => return Type::Many(Box::new(self.value(id, of))),
            (_, Some(of)) => return self.value(id, of),
            (Kind::Anydata | Kind::Anyxml, _) => return Type::Builtin("sdk::serde_json::Value"),
            (Kind::Input | Kind::Output, _) => {
                format!("{}-{}", self.scope.node(node.parent).name, node.name)
            }
            _ if part == Part::State && node.config => format!("{}-state", node.name),
            _ => node.name.to_string(),
        };
        let shown: Vec<_> =
            node.data_children.iter().copied().filter(|&child| self.shows(child, part)).collect();
        let fields = shown.into_iter().map(|child| self.field(child, part)).collect();
        self.declare(id, name, Shape::Struct(fields), node.kind != Kind::Notification)
    }

    fn field(&mut self, id: NodeId, part: Part) -> Field {
        let (model, node) = (self.scope.model, self.scope.node(id));
        let one = self.instance(id, part);
        let is_sure = node.mandatory
            && part == Part::Data
            && node.parent == node.data_parent
            && node.whens.is_empty();
        let of = match node.kind {
            Kind::List => Type::Many(Box::new(one)),
            Kind::LeafList => one,
            Kind::Leaf | Kind::Anydata | Kind::Anyxml if is_sure || node.is_key => one,
            Kind::Container if is_sure && self.is_never_empty(&one) => one,
            _ => Type::Optional(Box::new(one)),
        };
        let default = node
            .defaults
            .first()
            .filter(|_| node.kind == Kind::Leaf && part == Part::Data && !node.is_key)
            .and_then(|default| {
                let mut json = Vec::new();
                model
                    .parse(id, &default.text, Syntax::Default, Prefixes::Yang(default, node.module))
                    .ok()?
                    .push_json(&mut json);
                String::from_utf8(json).ok()
            });
        Field { id, member: self.scope.member(id), of, default }
    }

    fn is_never_empty(&self, of: &Type) -> bool {
        let is_required = |field: &Field| matches!(field.of, Type::Builtin(_) | Type::Declared(_));
        matches!(of, Type::Declared(at) if matches!(&self.declared[*at].shape, Shape::Struct(fields) if fields.iter().any(is_required)))
    }

    fn value(&mut self, id: NodeId, of: TypeId) -> Type {
        let model = self.scope.model;
        Type::Builtin(match &model[of].kind {
            TypeKind::Int(int, _) => {
                let names = if int.signed {
                    ["i8", "i16", "i32", "i64"]
                } else {
                    ["u8", "u16", "u32", "u64"]
                };
                names[int.bits.ilog2() as usize - 3]
            }
            TypeKind::Bool => "bool",
            TypeKind::Empty => "sdk::model::Empty",
            TypeKind::Leafref { real, .. } => return self.value(id, *real),
            TypeKind::Enum(items) => {
                let name =
                    model[of].name.filter(|name| *name != "enumeration").unwrap_or(model[id].name);
                let names = items.iter().map(|(name, _)| name.to_string()).collect();
                return self.declare(id, name.to_string(), Shape::Enum(names, false), true);
            }
            TypeKind::Identity(bases) => {
                let derived = model.identities().filter(|(_, one)| {
                    one.enabled && bases.iter().all(|base| one.ancestors.contains(base))
                });
                let names = derived.map(|(_, one)| one.qualified.to_string()).collect();
                let name =
                    bases.first().map_or("identity", |&base| local(model[base].qualified.as_str()));
                return self.declare(id, name.to_owned(), Shape::Enum(names, true), true);
            }
            _ if self.is_string(of) => "String",
            _ => "sdk::serde_json::Value",
        })
    }

    /// Whether JSON writes every value of the type as a string.
    fn is_string(&self, of: TypeId) -> bool {
        match &self.scope.model[of].kind {
            TypeKind::Int(int, _) => int.bits == 64,
            TypeKind::Bool | TypeKind::Empty => false,
            TypeKind::Leafref { real, .. } => self.is_string(*real),
            TypeKind::Union(members) => members.iter().all(|&member| self.is_string(member)),
            _ => true,
        }
    }

    /// Shallower nodes get the shorter names, and stored data before messages.
    pub(crate) fn named(&self) -> TypeNames {
        let mut order: Vec<_> = self.declared.iter().enumerate().collect();
        order.sort_by_key(|(_, one)| {
            (self.scope.in_message(one.id), self.scope.outward(one.id).count(), one.id)
        });
        let (mut names, mut namespace) = (vec![String::new(); order.len()], Namespace::for_types());
        for (at, one) in order {
            names[at] = namespace.within(self.scope, one.id, &one.name);
        }
        TypeNames(names)
    }

    fn has_default(&self, of: &Type) -> bool {
        match of {
            Type::Declared(at) => match &self.declared[*at].shape {
                Shape::Struct(fields) => fields.iter().all(|field| self.has_default(&field.of)),
                Shape::Enum(..) => false,
            },
            _ => true,
        }
    }

    pub(crate) fn render(&self, names: &TypeNames) -> String {
        let mut out = String::new();
        for (at, (Declaration { id, shape, .. }, name)) in
            self.declared.iter().zip(&names.0).enumerate()
        {
            out += &match shape {
                Shape::Enum(items, open) => render_enum(name, items, *open),
                Shape::Struct(fields) => {
                    let default =
                        if self.has_default(&Type::Declared(at)) { " Default," } else { "" };
                    let (members, accessors) = self.render_fields(fields, names);
                    format!(
                        "\n{}#[derive(Debug, Clone,{default} PartialEq, Serialize, Deserialize)]\n\
                         #[serde(crate = \"overpane_sdk::serde\")]\n\
                         pub struct {name} {{\n{members}}}\n\n\
                         impl sdk::model::Plain for {name} {{}}\n{}",
                        self.scope.doc(*id, ""),
                        if accessors.is_empty() {
                            accessors
                        } else {
                            format!("\nimpl {name} {{\n{accessors}}}\n")
                        }
                    )
                }
            };
        }
        out
    }

    fn render_fields(&self, fields: &[Field], names: &TypeNames) -> (String, String) {
        let (mut members, mut accessors) = (String::new(), String::new());
        let mut namespace = Namespace::for_members();
        for Field { id, member, of, default } in fields {
            let (name, spelled) =
                (namespace.field(&self.scope.node(*id).name), names.spell(of, ""));
            let (absent, inner) = match of {
                Type::Optional(inner) => {
                    (", default, skip_serializing_if = \"Option::is_none\"", &**inner)
                }
                Type::Many(inner) => {
                    (", default, skip_serializing_if = \"Vec::is_empty\"", &**inner)
                }
                _ => ("", of),
            };
            let wide = if matches!(inner, Type::Builtin("i64" | "u64")) {
                ", with = \"sdk::model::wide\""
            } else {
                ""
            };
            let doc = self.scope.doc(*id, "    ");
            let _ = write!(
                members,
                "{doc}    #[serde(rename = {member:?}{absent}{wide})]\n    pub {name}: {spelled},\n"
            );
            if let (Some(default), Type::Optional(_)) = (default, of) {
                let _ = write!(
                    accessors,
                    "    /// `{member}`, or its default.\n    pub fn {name}(&self) -> {} {{\n        \
                     self.{name}.clone().unwrap_or_else(|| sdk::model::from_json({default:?}).expect(\"a default fits its type\"))\n    }}\n",
                    names.spell(inner, "")
                );
            }
        }
        (members, accessors)
    }
}

fn local(qualified: &str) -> &str {
    qualified.split_once(':').map_or(qualified, |(_, name)| name)
}

fn render_enum(name: &str, items: &[String], open: bool) -> String {
    let mut namespace = Namespace::for_members();
    let other =
        if open { format!("    .. {}\n", namespace.variant("unlisted")) } else { String::new() };
    let variant = |item: &String| {
        format!("    {} = {item:?},\n", namespace.variant(if open { local(item) } else { item }))
    };
    format!(
        "\nsdk::names! {{ {name} {{\n{}{other}}} }}\n",
        items.iter().map(variant).collect::<String>()
    )
}
