//! Copies libyang's compiled modules and nodes into a [`Schema`].

use std::collections::HashMap;
use std::ffi::{c_char, c_void};
use std::ptr::{null, null_mut};
use std::sync::Arc;

use ustr::Ustr;
use yang5::ffi;

use super::{array, optional, owned, text};
use crate::{
    Annotation, Complaint, Error, Expression, Identity, IdentityId, Kind, List, Module, ModuleId,
    ModuleSet, Must, Node, NodeId, PatternId, Schema, Submodule, TypeId, When,
};

pub(super) type ModuleIds = HashMap<*const ffi::lys_module, ModuleId>;

/// Modules that libyang implements for its own use, and that a set must ask for to have served.
const INTERNAL: [&str; 5] =
    ["yang", "default", "ietf-yang-metadata", "ietf-yang-schema-mount", "ietf-yang-structure-ext"];

#[derive(Default)]
pub(super) struct Lowering {
    pub(super) schema: Schema,
    modules: ModuleIds,
    nodes: HashMap<*const ffi::lysc_node, NodeId>,
    pub(super) identities: HashMap<*const ffi::lysc_ident, IdentityId>,
    pub(super) types: HashMap<*const ffi::lysc_type, TypeId>,
    pub(super) patterns: HashMap<String, PatternId>,
}

pub(super) unsafe fn lower(
    modules: &[&ffi::lys_module],
    set: &ModuleSet,
) -> Result<(Schema, ModuleIds), Error> {
    let mut this = Lowering::default();
    this.schema.modules.push(Module::default());
    let root = Node::new(Ustr::default(), ModuleId::NONE, Kind::Root);
    this.schema.nodes.push(root);

    // Sorted, so that the order of data does not depend on the order of loading.
    let mut modules = modules.to_vec();
    modules.sort_by_key(|module| (text(module.name), text(module.revision)));
    for (id, &module) in (1..).zip(&modules) {
        this.modules.insert(module, ModuleId(id));
    }
    for module in &modules {
        this.module(module, set);
    }
    this.identities(&modules);
    for &module in &modules {
        let id = this.module_id(module);
        if let Some(compiled) = module.compiled.as_ref()
            && this.schema[id].implemented
        {
            this.siblings(compiled.data, NodeId::ROOT)?;
            this.siblings(compiled.rpcs.cast(), NodeId::ROOT)?;
            this.siblings(compiled.notifs.cast(), NodeId::ROOT)?;
            this.annotations(id, compiled)?;
        }
    }
    this.schema.nodes[0].last = NodeId(this.schema.nodes.len() as u32 - 1);
    Ok((this.schema, this.modules))
}

impl Lowering {
    fn module_id(&self, module: *const ffi::lys_module) -> ModuleId {
        self.modules.get(&module).copied().unwrap_or(ModuleId::NONE)
    }

    unsafe fn module(&mut self, module: &ffi::lys_module, set: &ModuleSet) {
        let name = text(module.name);
        let source = |name, revision| set.find(name, revision).map(|found| found.text.clone());
        let ids = |modules: *mut *mut ffi::lys_module| {
            let ids = array(modules).iter().map(|&module| self.module_id(module));
            ids.collect()
        };
        let asked_for = set.implement.iter().any(|wanted| wanted.module == name);
        let parsed = &*module.parsed;
        let included = array(parsed.includes).iter().map(|one| &*one.submodule);
        let lowered = Module {
            name: name.into(),
            revision: owned(module.revision),
            namespace: text(module.ns).into(),
            prefix: text(module.prefix).into(),
            is_yang_1_1: parsed.version == 2,
            implemented: module.implemented != 0 && (asked_for || !INTERNAL.contains(&name)),
            features: (module.compiled.as_ref().iter())
                .flat_map(|compiled| array(compiled.features))
                .filter_map(|&feature| owned(feature))
                .collect(),
            submodules: array(module.submodules)
                .iter()
                .map(|sub| Submodule {
                    name: text(sub.name).to_owned(),
                    revision: owned(sub.revision),
                    text: source(text(sub.name), optional(sub.revision)).unwrap_or_default(),
                })
                .collect(),
            imports: (array(parsed.imports).iter())
                .chain(included.flat_map(|sub| array(sub.imports)))
                .map(|import| self.module_id(import.module))
                .collect(),
            augmented_by: ids(module.augmented_by),
            deviated_by: ids(module.deviated_by),
            text: source(name, optional(module.revision)).unwrap_or_else(|| print(module)),
        };
        self.schema.modules.push(lowered);
    }

    unsafe fn identities(&mut self, modules: &[&ffi::lys_module]) {
        let all = || modules.iter().flat_map(|module| array(module.identities));
        for (id, identity) in (0..).zip(all()) {
            self.identities.insert(identity, IdentityId(id));
            let module = self.module_id(identity.module);
            self.schema.identities.push(Identity {
                qualified: format!("{}:{}", self.schema[module].name, text(identity.name)).into(),
                module,
                ancestors: Vec::new(),
                enabled: ffi::lys_identity_iffeature_value(identity) != ffi::LY_ERR::LY_ENOT,
            });
        }
        for (base, identity) in (0..).map(IdentityId).zip(all()) {
            let mut pending = array(identity.derived).to_vec();
            while let Some(derived) = pending.pop() {
                let id = self.identities[&derived.cast_const()];
                let ancestors = &mut self.schema.identities[id.0 as usize].ancestors;
                if !ancestors.contains(&base) {
                    ancestors.push(base);
                    pending.extend(array((*derived).derived));
                }
            }
        }
    }

    unsafe fn annotations(
        &mut self,
        module: ModuleId,
        from: &ffi::lysc_module,
    ) -> Result<(), Error> {
        for extension in array(from.exts) {
            let definition = &*extension.def;
            if (text((*definition.module).name), text(definition.name))
                != ("ietf-yang-metadata", "annotation")
            {
                continue;
            }
            let mut value_type: *const c_void = null();
            let (statement, size) = (ffi::ly_stmt::LY_STMT_TYPE, size_of::<usize>());
            ffi::lyplg_ext_get_storage(extension, statement as i32, size as u32, &mut value_type);
            if !value_type.is_null() {
                let annotation = Annotation {
                    module,
                    name: text(extension.argument).into(),
                    value_type: self.value_type(value_type.cast())?,
                };
                self.schema.annotations.push(annotation);
            }
        }
        Ok(())
    }

    unsafe fn siblings(
        &mut self,
        first: *const ffi::lysc_node,
        parent: NodeId,
    ) -> Result<(), Error> {
        // The children of all the cases of a choice are chained together.
        let owner = first.as_ref().map(|node| node.parent);
        let mut next = first;
        while let Some(node) = next.as_ref().filter(|node| Some(node.parent) == owner) {
            self.node(next, parent)?;
            next = node.next;
        }
        Ok(())
    }

    unsafe fn node(&mut self, raw: *const ffi::lysc_node, parent: NodeId) -> Result<(), Error> {
        let id = NodeId(self.schema.nodes.len() as u32);
        let node = self.describe(raw, parent)?;
        let (kind, data_parent) = (node.kind, node.data_parent);
        self.nodes.insert(raw, id);
        self.schema.nodes.push(node);
        self.schema.nodes[parent.index()].children.push(id);
        if !kind.is_branch() && !kind.is_message() {
            self.schema.nodes[data_parent.index()].data_children.push(id);
        }
        if kind == Kind::Operation {
            let operation = raw.cast::<ffi::lysc_node_action>();
            self.node((&raw const (*operation).input).cast(), id)?;
            self.node((&raw const (*operation).output).cast(), id)?;
        } else {
            self.siblings(ffi::lysc_node_child(raw), id)?;
            self.siblings(ffi::lysc_node_actions(raw).cast(), id)?;
            self.siblings(ffi::lysc_node_notifs(raw).cast(), id)?;
        }
        self.schema.nodes[id.index()].last = NodeId(self.schema.nodes.len() as u32 - 1);
        self.link_descendants(raw, id);
        Ok(())
    }

    /// Everything about a node that needs no id of a descendant.
    unsafe fn describe(
        &mut self,
        raw: *const ffi::lysc_node,
        parent: NodeId,
    ) -> Result<Node, Error> {
        let from = &*raw;
        let has = |flag: u32| u32::from(from.flags) & flag != 0;
        let kind = match u32::from(from.nodetype) {
            ffi::LYS_CONTAINER if has(ffi::LYS_PRESENCE) => Kind::PresenceContainer,
            ffi::LYS_CONTAINER => Kind::Container,
            ffi::LYS_LIST => Kind::List,
            ffi::LYS_LEAF => Kind::Leaf,
            ffi::LYS_LEAFLIST => Kind::LeafList,
            ffi::LYS_ANYDATA => Kind::Anydata,
            ffi::LYS_ANYXML => Kind::Anyxml,
            ffi::LYS_CHOICE => Kind::Choice,
            ffi::LYS_CASE => Kind::Case,
            ffi::LYS_RPC | ffi::LYS_ACTION => Kind::Operation,
            ffi::LYS_INPUT => Kind::Input,
            ffi::LYS_OUTPUT => Kind::Output,
            ffi::LYS_NOTIF => Kind::Notification,
            other => return Err(Error::new(format!("libyang gave an unknown node type {other}"))),
        };
        let mut node = Node::new(text(from.name).into(), self.module_id(from.module), kind);
        node.parent = parent;
        node.data_parent = match self.schema[parent].kind.is_branch() {
            true => self.schema[parent].data_parent,
            false => parent,
        };
        node.config = has(ffi::LYS_CONFIG_W);
        node.mandatory = has(ffi::LYS_MAND_TRUE);
        node.is_key = kind == Kind::Leaf && has(ffi::LYS_KEY);
        node.description = owned(from.dsc);
        for &when in array(ffi::lysc_node_when(raw)) {
            let when = &*when;
            node.whens.push(When {
                condition: self.expression(ffi::lyxp_get_expr(when.cond), when.prefixes),
                on_self: when.context.cast_const() == raw && !kind.is_branch(),
            });
        }
        for must in array(ffi::lysc_node_musts(raw)) {
            node.musts.push(Must {
                condition: self.expression(ffi::lyxp_get_expr(must.cond), must.prefixes),
                complaint: complaint(must.emsg, must.eapptag),
            });
        }
        let list = |min, max| List {
            keys: Vec::new(),
            uniques: Vec::new(),
            min,
            max: (max != u32::MAX).then_some(max),
            user_ordered: has(ffi::LYS_ORDBY_USER),
        };
        let defaults = match kind {
            Kind::Leaf => {
                let leaf = &*raw.cast::<ffi::lysc_node_leaf>();
                node.value_type = Some(self.value_type(leaf.type_)?);
                std::slice::from_ref(&leaf.dflt)
            }
            Kind::LeafList => {
                let leaves = &*raw.cast::<ffi::lysc_node_leaflist>();
                node.value_type = Some(self.value_type(leaves.type_)?);
                node.list = Some(list(leaves.min, leaves.max));
                array(leaves.dflts)
            }
            Kind::List => {
                let entries = &*raw.cast::<ffi::lysc_node_list>();
                node.list = Some(list(entries.min, entries.max));
                &[]
            }
            _ => &[],
        };
        for default in defaults.iter().filter(|default| !default.str_.is_null()) {
            node.defaults.push(self.expression(default.str_, default.prefixes));
        }
        Ok(node)
    }

    unsafe fn link_descendants(&mut self, raw: *const ffi::lysc_node, id: NodeId) {
        let find = |node: *const ffi::lysc_node| self.nodes.get(&node).copied();
        match self.schema[id].kind {
            Kind::Choice => {
                let default = (*raw.cast::<ffi::lysc_node_choice>()).dflt;
                self.schema.nodes[id.index()].default_case = find(default.cast());
            }
            Kind::List => {
                let children = self.schema[id].children.iter().copied();
                let keys = children.filter(|&child| self.schema[child].is_key).collect();
                let uniques = array((*raw.cast::<ffi::lysc_node_list>()).uniques)
                    .iter()
                    .map(|&leaves| {
                        array(leaves).iter().filter_map(|leaf| find(leaf.cast())).collect()
                    })
                    .collect();
                if let Some(list) = &mut self.schema.nodes[id.index()].list {
                    (list.keys, list.uniques) = (keys, uniques);
                }
            }
            _ => {}
        }
    }

    pub(super) unsafe fn expression(
        &self,
        written: *const c_char,
        prefixes: *const ffi::lysc_prefix,
    ) -> Expression {
        Expression {
            text: text(written).to_owned(),
            prefixes: array(prefixes)
                .iter()
                .map(|known| (text(known.prefix).into(), self.module_id(known.mod_)))
                .collect(),
        }
    }
}

pub(super) unsafe fn complaint(message: *const c_char, app_tag: *const c_char) -> Complaint {
    Complaint { message: owned(message), app_tag: owned(app_tag) }
}

/// The text of a module that is built into libyang.
unsafe fn print(module: &ffi::lys_module) -> Arc<str> {
    let mut printed = null_mut();
    ffi::lys_print_mem(&mut printed, module, ffi::LYS_OUTFORMAT::LYS_OUT_YANG, 0);
    let yang = text(printed).into();
    libc::free(printed.cast());
    yang
}
