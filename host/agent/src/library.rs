//! The YANG library (RFC 8525), and its older form (RFC 7895).

use overpane_data::Path;
use overpane_schema::{Ephemeral, Module, Node, Schema};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{Layout, Service, Snapshot, Startup};

/// The name of the one set of modules, and of the one schema that every datastore has.
pub const MODULE_SET: &str = "complete";

pub(crate) struct Library;

impl Layout {
    pub(crate) fn digest(&self) -> &str {
        self.content_id.get_or_init(|| {
            let mut digest = Sha256::new();
            for module in listed(&self.model) {
                digest.update(entry(module, module.features.clone()).to_string());
                digest.update([u8::from(module.implemented)]);
                digest.update(&*module.text);
                module.submodules.iter().for_each(|submodule| digest.update(&*submodule.text));
            }
            for (_, node) in self.model.nodes() {
                digest.update([
                    node.marks.ephemeral.map_or(0, |panes| panes as u8 + 1),
                    node.marks.validation.unwrap_or_default() as u8,
                ]);
            }
            digest.finalize()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
        })
    }
}

impl Snapshot {
    /// Changes whenever the YANG library does.
    pub fn content_id(&self) -> String {
        let suffix = if self.conventional.startup == Startup::Distinct { "s" } else { "" };
        format!("{}{suffix}", self.layout.digest())
    }

    /// The modules of the YANG library.
    pub fn modules(&self) -> impl Iterator<Item = &Module> {
        listed(self.model())
    }

    /// The features of a module that work.
    pub fn features(&self, module: &Module) -> Vec<String> {
        let lacks_startup =
            module.name == "ietf-netconf" && self.conventional.startup != Startup::Distinct;
        module
            .features
            .iter()
            .filter(|name| !(lacks_startup && *name == "startup"))
            .cloned()
            .collect()
    }
}

/// The modules that are implemented, and those that they import.
fn listed(schema: &Schema) -> impl Iterator<Item = &Module> {
    let mut needed: Vec<_> = schema
        .modules()
        .filter(|(_, module)| module.implemented && !module.is_stand_in())
        .map(|(id, _)| id)
        .collect();
    let mut next = 0;
    while let Some(&id) = needed.get(next) {
        for import in &schema[id].imports {
            if !needed.contains(import) {
                needed.push(*import);
            }
        }
        next += 1;
    }
    needed.sort();
    needed.into_iter().map(|id| &schema[id])
}

fn named(name: &str, revision: &Option<String>) -> Value {
    json!({"name": name, "revision": revision.as_deref().unwrap_or_default()})
}

/// What both forms of the library say about a module.
fn entry(module: &Module, features: Vec<String>) -> Value {
    let mut entry = named(&module.name, &module.revision);
    entry["namespace"] = module.namespace.as_str().into();
    entry["submodule"] =
        module.submodules.iter().map(|one| named(&one.name, &one.revision)).collect();
    if module.implemented {
        entry["feature"] = features.into();
    }
    entry
}

/// Whether all, part or none of a module's configuration is ephemeral, and where each part begins.
fn ephemeral_part(schema: &Schema, module: &Module) -> (&'static str, Vec<Value>) {
    let is_own = |node: &Node| schema[node.module].name == module.name;
    let own = || {
        schema.nodes().filter(|(_, node)| {
            is_own(node) && node.config && !node.kind.is_branch() && !node.kind.is_message()
        })
    };
    let tops = own().filter_map(|(id, node)| {
        let (marks, above) = (node.marks, &schema[node.data_parent]);
        let panes = if marks.ephemeral? == Ephemeral::Only { "only" } else { "true" };
        let begins = !is_own(above) || (above.marks.ephemeral, above.marks.validation) != (marks.ephemeral, marks.validation);
        begins.then(|| json!({"path": schema.path(id), "panes": panes, "ephemeral-validation": marks.validation.unwrap_or_default().name()}))
    });
    let tops: Vec<_> = tops.collect();
    let share = if tops.is_empty() {
        "none"
    } else if own().all(|(_, node)| node.marks.ephemeral.is_some()) {
        "all"
    } else {
        "part"
    };
    (share, tops)
}

/// The newer form leaves an unknown revision out, except where it is a key.
fn drop_empty_revision(entry: &mut Value) {
    if let Some(members) = entry.as_object_mut().filter(|members| members["revision"] == "") {
        members.shift_remove("revision");
    }
}

impl Service for Library {
    fn serves(&self) -> &[&'static str] {
        &["/ietf-yang-library:yang-library", "/ietf-yang-library:modules-state"]
    }

    fn state(&self, snapshot: &Snapshot, _: &Path) -> Value {
        let model = snapshot.model();
        let (mut implemented, mut imported, mut older) = (Vec::new(), Vec::new(), Vec::new());
        for module in listed(model) {
            let deviations = || module.deviated_by.iter().map(|&id| &model[id]);
            let mut old = entry(module, snapshot.features(module));
            old["conformance-type"] =
                if module.implemented { "implement" } else { "import" }.into();
            old["deviation"] = deviations().map(|by| named(&by.name, &by.revision)).collect();
            older.push(old);

            let mut new = entry(module, snapshot.features(module));
            new["submodule"].as_array_mut().into_iter().flatten().for_each(drop_empty_revision);
            if module.implemented {
                drop_empty_revision(&mut new);
                new["deviation"] = deviations().map(|by| by.name.as_str()).collect();
                let (share, nodes) = ephemeral_part(model, module);
                (new["overpane-agent:ephemeral"], new["overpane-agent:ephemeral-node"]) =
                    (share.into(), nodes.into());
                implemented.push(new);
            } else {
                imported.push(new);
            }
        }
        let id = snapshot.content_id();
        let datastores = snapshot
            .datastores()
            .map(|datastore| json!({"name": datastore.identity(), "schema": MODULE_SET}));
        json!({
            "ietf-yang-library:yang-library": {
                "module-set": [{"name": MODULE_SET, "module": implemented, "import-only-module": imported}],
                "schema": [{"name": MODULE_SET, "module-set": [MODULE_SET]}],
                "datastore": datastores.collect::<Value>(),
                "content-id": id,
                "overpane-agent:i2rs": {
                    "version": 1,
                    "validation-level": ["full-check", "no-referential", "syntax"],
                    "error-option": ["rollback-on-error", "stop-on-error", "continue-on-error"],
                },
            },
            "ietf-yang-library:modules-state": {"module-set-id": id, "module": older},
        })
    }
}
