//! What gets loaded: a plugin or a bare YANG file. And the rules for putting several together.

use std::collections::BTreeMap;
use std::sync::Arc;

use overpane_agent::core_modules;
use overpane_data::Model;
use overpane_package::{Package, Reach, digest, reaches, yang_source};
use overpane_schema::{ModuleSet, Source};

const NACM: &str = "ietf-netconf-acm";

/// One file of the `plugins` folder, read.
pub(super) struct Unit {
    pub(super) name: String,
    pub(super) version: Option<String>,
    pub(super) digest: String,
    pub(super) bytes: Arc<[u8]>,
    /// None for a bare YANG file.
    pub(super) package: Option<Package>,
    pub(super) set: ModuleSet,
}

pub(super) type Units = BTreeMap<String, Arc<Unit>>;

impl Unit {
    /// `label` is what errors call it. Its kind is told from its content.
    pub(super) fn read(label: &str, bytes: Arc<[u8]>) -> Result<Arc<Self>, String> {
        let digest = digest(&bytes);
        if bytes.starts_with(b"\0asm") || label.ends_with(".wasm") {
            let package = Package::read(bytes.clone()).map_err(|error| error.to_string())?;
            let (name, version) =
                (package.manifest.name.clone(), Some(package.manifest.version.clone()));
            return Ok(Arc::new(Self {
                name,
                version,
                digest,
                bytes,
                set: package.module_set(),
                package: Some(package),
            }));
        }
        let mut source = yang_source(label, &bytes).map_err(|error| error.to_string())?;
        let (name, version) = (source.header.name.clone(), source.header.revision.clone());
        let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if !is_name {
            return Err(format!("{name:?} is not the name of a module"));
        }
        source.file = format!("{name}.yang");
        let mut set = ModuleSet::default();
        set.add(source);
        Ok(Arc::new(Self { name, version, digest, bytes, package: None, set }))
    }

    /// The file that `install` gives it.
    pub(super) fn file_name(&self) -> String {
        format!("{}.{}", self.name, if self.package.is_some() { "wasm" } else { "yang" })
    }

    /// Its name and version.
    pub(super) fn title(&self) -> String {
        self.version
            .as_ref()
            .map_or_else(|| self.name.clone(), |version| format!("{} {version}", self.name))
    }

    pub(super) fn modules(&self) -> impl Iterator<Item = &str> {
        self.set.implement.iter().map(|module| module.module.as_str())
    }

    /// Whether one of its modules imports one of `other`'s.
    pub(super) fn imports(&self, model: &Model, other: &Unit) -> bool {
        let own = self.modules().filter_map(|name| model.module_named(name));
        let mut imported = own.flat_map(|module| &model[module].imports);
        self.name != other.name
            && imported.any(|&import| other.modules().any(|name| model[import].name == name))
    }
}

/// The modules that only the agent may define.
fn is_reserved(module: &str) -> bool {
    core_modules().implement.iter().any(|core| core.module == module)
}

/// The core modules and these units as one set. A module comes from the unit that serves it, else
/// from a plugin that carries it, else from the binary.
pub(super) fn combine(units: &Units) -> Result<ModuleSet, String> {
    let mut set = core_modules();
    let (mut servers, mut carried) = (BTreeMap::new(), Vec::new());
    for unit in units.values() {
        for module in unit.modules() {
            if is_reserved(module) {
                return Err(format!("the module {module} is the agent's own"));
            }
            // IANA's modules hold no data, so plugins can share them.
            let is_clash = |other: &&String| **other != unit.name && !module.starts_with("iana-");
            if let Some(other) = servers.insert(module, &unit.name).filter(is_clash) {
                return Err(format!(
                    "{other} and {} both serve the module {module}; remove one",
                    unit.name
                ));
            }
        }
        set.implement.extend(unit.set.implement.iter().cloned());
        set.marks.extend(unit.set.marks.iter().cloned());
    }
    for unit in units.values() {
        for source in unit.set.sources.iter().filter(|source| !is_reserved(&source.header.name)) {
            match servers.get(source.header.name.as_str()) {
                Some(server) if **server == unit.name => set.sources.push(source.clone()),
                // Its server may take it from the binary, and no one else may stand in for that.
                Some(_) if is_built_in(source) => {}
                _ => carried.push(source.clone()),
            }
        }
    }
    set.sources.append(&mut carried);
    Ok(set)
}

fn is_built_in(source: &Source) -> bool {
    Source::built_in().iter().any(|known| known.header.name == source.header.name)
}

/// Refuses YANG or a mark that reaches further than the manifest asked to.
pub(super) fn check_reach(model: &Model, unit: &Unit) -> Result<(), String> {
    let mut set = unit.set.clone();
    set.sources.retain(|source| !is_reserved(&source.header.name));
    for (reach, target) in reaches(model, &set) {
        let (name, verb) = (&unit.name, reach.key());
        if reach != Reach::Read && (target == NACM || target.starts_with("overpane-")) {
            return Err(format!("{name} would {verb} {target}, which nothing may do"));
        }
        let needs = unit.package.as_ref().map(|package| &package.manifest.needs);
        if needs.is_some_and(|needs| !reach.asked(needs).contains(&target)) {
            return Err(format!(
                "{name} would {verb} the module {target}, which is not its own\n\
                 its manifest must ask, with `{verb} = [\"{target}\"]` under [needs]\n\
                 then grant it with: overpane plugin grant {name} {verb} {target}"
            ));
        }
    }
    Ok(())
}
