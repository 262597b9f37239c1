//! Finds the marks that extensions put on nodes.
//!
//! In the compiled tree, an extension written in a `grouping`, a `uses`, an `augment` or a
//! submodule has moved to the enclosing node, where it would mark siblings too. So this walks the
//! parsed modules, in step with the finished schema.

use yang5::ffi;

use super::lower::ModuleIds;
use super::{array, text};
use crate::{Ephemeral, Error, Kind, Marks, ModuleId, ModuleSet, NodeId, Schema};

/// A parsed module or submodule: they share a layout, and each has its own prefixes.
type Unit<'a> = &'a ffi::lysp_module;

struct Walk<'a> {
    ids: &'a ModuleIds,
    schema: &'a mut Schema,
    set: &'a ModuleSet,
}

/// Where a run of parsed statements lands in the schema.
#[derive(Clone, Copy)]
struct Site<'a> {
    /// The unit that they were written in.
    unit: Unit<'a>,
    /// The namespace that they take.
    module: ModuleId,
    parent: NodeId,
    /// The marks of the statements around them that are not nodes.
    marks: Marks,
}

pub(super) unsafe fn read(
    modules: &[&ffi::lys_module],
    ids: &ModuleIds,
    schema: &mut Schema,
    set: &ModuleSet,
) -> Result<(), Error> {
    let mut walk = Walk { ids, schema, set };
    let served = || modules.iter().filter(|module| module.implemented != 0);
    for &module in served() {
        let whole = walk.marks(&*module.parsed, (*module.parsed).exts)?;
        for unit in units(module) {
            let site = Site {
                unit,
                module: ids[&std::ptr::from_ref(module)],
                parent: NodeId::ROOT,
                marks: walk.within(whole, unit, unit_name(unit), unit.exts)?,
            };
            for first in [unit.data, unit.rpcs.cast(), unit.notifs.cast()] {
                walk.nodes(first, site)?;
            }
            walk.augments(unit.augments, site)?;
        }
    }
    served().flat_map(|module| units(module)).try_for_each(|unit| walk.deviations(unit))
}

impl Walk<'_> {
    unsafe fn marks(
        &self,
        unit: Unit,
        extensions: *const ffi::lysp_ext_instance,
    ) -> Result<Marks, Error> {
        let mut marks = Marks::default();
        for extension in array(extensions) {
            let (Some(module), name) = resolve(unit, text(extension.name)) else {
                continue;
            };
            let argument = text(extension.argument);
            marks.read(text(module.name), name, argument).map_err(|why| {
                match self.set.find(unit_name(unit), None) {
                    Some(source) => {
                        let keyword = text(extension.name);
                        let line =
                            source.line_of(|it| (it.keyword, it.argument) == (keyword, argument));
                        Error::at(&source.file, line, why)
                    }
                    None => Error::new(why),
                }
            })?;
        }
        Ok(marks)
    }

    /// The marks that hold inside a statement, given those of the statements around it.
    unsafe fn within(
        &self,
        mut outer: Marks,
        unit: Unit,
        name: &str,
        extensions: *const ffi::lysp_ext_instance,
    ) -> Result<Marks, Error> {
        let inner = self.marks(unit, extensions)?;
        if (outer.ephemeral, inner.ephemeral) == (Some(Ephemeral::Only), Some(Ephemeral::Either)) {
            let why = format!(
                "{name} allows local configuration inside a statement that is ephemeral \"only\""
            );
            return Err(match self.set.find(unit_name(unit), None) {
                Some(source) => {
                    Error::at(&source.file, source.line_of(|it| it.argument == name), why)
                }
                None => Error::new(why),
            });
        }
        outer.add(inner);
        Ok(outer)
    }

    fn mark(&mut self, id: Option<NodeId>, marks: Marks) {
        if let Some(id) = id {
            self.schema.nodes[id.index()].marks.add(marks);
        }
    }

    /// Walks a statement's data nodes, actions and notifications.
    unsafe fn inside(&mut self, node: &ffi::lysp_node, site: Site) -> Result<(), Error> {
        self.nodes(ffi::lysp_node_child(node), site)?;
        self.nodes(ffi::lysp_node_actions(node).cast(), site)?;
        self.nodes(ffi::lysp_node_notifs(node).cast(), site)
    }

    unsafe fn nodes(&mut self, first: *const ffi::lysp_node, site: Site) -> Result<(), Error> {
        for node in chain(first) {
            if u32::from(node.nodetype) == ffi::LYS_USES {
                self.uses(node, site)?;
                continue;
            }
            let marks = self.within(site.marks, site.unit, text(node.name), node.exts)?;
            let child = |parent: NodeId| {
                let children = &self.schema[parent].children;
                self.schema.among(children, site.module, text(node.name))
            };
            let mut found = child(site.parent);
            let is_shorthand_case = self.schema[site.parent].kind == Kind::Choice
                && u32::from(node.nodetype) != ffi::LYS_CASE;
            if is_shorthand_case {
                found = found.and_then(child);
            }
            self.mark(found, marks);
            if let Some(parent) = found {
                let marks = Marks::default();
                self.inside(node, Site { parent, marks, ..site })?;
            }
        }
        Ok(())
    }

    unsafe fn uses(&mut self, node: &ffi::lysp_node, site: Site) -> Result<(), Error> {
        let Some((unit, grouping)) = grouping(site.unit, node) else {
            return Ok(());
        };
        let marks = self.within(site.marks, site.unit, text(node.name), node.exts)?;
        let marks = self.within(marks, unit, text(grouping.name), grouping.exts)?;
        self.inside(grouping, Site { unit, marks, ..site })?;
        let uses = &*std::ptr::from_ref(node).cast::<ffi::lysp_node_uses>();
        for refine in array(uses.refines) {
            let marks = self.marks(site.unit, refine.exts)?;
            self.mark(self.target(site, text(refine.nodeid)), marks);
        }
        let marks = Marks::default();
        self.augments(uses.augments, Site { marks, ..site })
    }

    unsafe fn augments(
        &mut self,
        first: *const ffi::lysp_node_augment,
        site: Site,
    ) -> Result<(), Error> {
        for augment in chain(first.cast()) {
            if let Some(parent) = self.target(site, text(augment.name)) {
                let marks = self.within(site.marks, site.unit, text(augment.name), augment.exts)?;
                self.inside(augment, Site { parent, marks, ..site })?;
            }
        }
        Ok(())
    }

    unsafe fn deviations(&mut self, unit: Unit) -> Result<(), Error> {
        let site = Site {
            unit,
            module: self.ids[&unit.mod_.cast_const()],
            parent: NodeId::ROOT,
            marks: Marks::default(),
        };
        for deviation in array(unit.deviations) {
            let first = deviation.deviates.as_ref();
            for deviate in std::iter::successors(first, |deviate| deviate.next.as_ref()) {
                if u32::from(deviate.mod_) != ffi::LYS_DEV_DELETE {
                    let marks = self.marks(unit, deviate.exts)?;
                    self.mark(self.target(site, text(deviation.nodeid)), marks);
                }
            }
        }
        Ok(())
    }

    /// The node that a schema node identifier names, unless a feature or a deviation removed it.
    unsafe fn target(&self, site: Site, path: &str) -> Option<NodeId> {
        let mut steps = path.split('/').map(str::trim).filter(|step| !step.is_empty());
        steps.try_fold(site.parent, |parent, step| {
            let (module, name) = resolve(site.unit, step);
            let module: *const ffi::lys_module = module?;
            let module = match module == site.unit.mod_.cast_const() {
                true => site.module,
                false => self.schema.module_named(text((*module).name))?,
            };
            self.schema.among(&self.schema[parent].children, module, name)
        })
    }
}

unsafe fn chain<'a>(first: *const ffi::lysp_node) -> impl Iterator<Item = &'a ffi::lysp_node> {
    std::iter::successors(first.as_ref(), |node| node.next.as_ref())
}

pub(super) unsafe fn units(module: &ffi::lys_module) -> impl Iterator<Item = Unit<'_>> {
    let main = &*module.parsed;
    let included = array(main.includes).iter();
    std::iter::once(main).chain(included.map(|one| &*one.submodule.cast::<ffi::lysp_module>()))
}

unsafe fn as_submodule(unit: Unit<'_>) -> Option<&ffi::lysp_submodule> {
    (unit.is_submod() != 0).then(|| &*std::ptr::from_ref(unit).cast::<ffi::lysp_submodule>())
}

unsafe fn unit_name(unit: Unit<'_>) -> &str {
    text(as_submodule(unit).map_or((*unit.mod_).name, |sub| sub.name))
}

/// Splits `prefix:name`, and finds the prefix's module. No prefix means the unit's own.
unsafe fn resolve<'a, 'n>(unit: Unit<'a>, name: &'n str) -> (Option<&'a ffi::lys_module>, &'n str) {
    let own = text(as_submodule(unit).map_or((*unit.mod_).prefix, |sub| sub.prefix));
    let (prefix, name) = name.split_once(':').unwrap_or((own, name));
    if prefix == own {
        return (unit.mod_.as_ref(), name);
    }
    let import = array(unit.imports).iter().find(|import| text(import.prefix) == prefix);
    (import.and_then(|import| import.module.as_ref()), name)
}

/// The grouping that a `uses` names, and the unit that it was written in.
unsafe fn grouping<'a>(
    unit: Unit<'a>,
    uses: &'a ffi::lysp_node,
) -> Option<(Unit<'a>, &'a ffi::lysp_node)> {
    let (module, name) = resolve(unit, text(uses.name));
    let module = module?;
    let among =
        |first: *const ffi::lysp_node_grp| chain(first.cast()).find(|one| text(one.name) == name);
    let mut scopes = std::iter::successors(uses.parent.as_ref(), |node| node.parent.as_ref());
    if std::ptr::eq(module, unit.mod_)
        && let Some(found) = scopes.find_map(|scope| among(ffi::lysp_node_groupings(scope)))
    {
        return Some((unit, found));
    }
    units(module).find_map(|unit| Some((unit, among(unit.groupings)?)))
}
