//! What the loader shows of itself, without making a reader wait for a load.

use std::collections::BTreeMap;

use overpane_agent::{Datastore, Snapshot};
use overpane_data::Path;
use overpane_data::codec::{Encoder, Format};
use serde_json::{Map, Value, json};

use super::roster::Serving;
use crate::plugin::Health;

#[derive(Default, Clone)]
pub(super) struct Report {
    pub(super) serving: BTreeMap<String, Serving>,
    pub(super) errors: BTreeMap<String, String>,
    /// The digest of the version that a rollback would bring back.
    pub(super) previous: BTreeMap<String, String>,
}

impl Report {
    /// The members of the `plugin-status` grouping for each name.
    pub(super) fn statuses(&self) -> BTreeMap<String, Map<String, Value>> {
        let names = self.serving.keys().chain(self.errors.keys());
        names.map(|name| (name.clone(), self.status(name))).collect()
    }

    fn status(&self, name: &str) -> Map<String, Value> {
        let serving = self.serving.get(name);
        let plugin = serving.and_then(|serving| serving.running.as_ref()).map(|(plugin, _)| plugin);
        let (state, trouble) = match plugin.map(|plugin| plugin.health.lock().clone()) {
            None if serving.is_none() => ("failed", None),
            // The report is a moment behind an instance that has just been replaced.
            None | Some(Health::Running | Health::Replaced) => ("running", None),
            Some(Health::Faulted(why)) => ("restarting", Some(why)),
            Some(Health::Quarantined(why)) => ("quarantined", Some(why)),
            Some(Health::Stopped(why)) => ("stopped", Some(why)),
        };
        let error =
            self.errors.get(name).cloned().or(trouble).map(|why| {
                why.replace(|c: char| c.is_control() && c != '\n' || c > '\u{fffd}', "?")
            });
        let members = [
            ("state", Some(state.to_owned())),
            ("version", serving.and_then(|serving| serving.unit.version.clone())),
            ("sha256", serving.map(|serving| serving.unit.digest.clone())),
            (
                "signer",
                serving.and_then(|serving| {
                    Some(serving.unit.package.as_ref()?.signer.as_ref()?.to_string())
                }),
            ),
            ("error", error),
        ];
        members
            .into_iter()
            .filter_map(|(member, text)| Some((member.to_owned(), text?.into())))
            .collect()
    }

    pub(super) fn state(&self, snapshot: &Snapshot) -> Value {
        let (mut loaded, mut modules) = (Vec::new(), Vec::new());
        for (name, mut entry) in self.statuses() {
            let serving = self.serving.get(&name);
            entry.insert("name".to_owned(), name.clone().into());
            if let Some((plugin, _)) = serving.and_then(|serving| serving.running.as_ref()) {
                entry.insert("counters".to_owned(), plugin.charter.meter.json());
                entry.insert(
                    "grants".to_owned(),
                    grants(snapshot, &name).unwrap_or_else(|| json!({})),
                );
            }
            let served = serving.iter().flat_map(|serving| serving.unit.modules());
            let served: Vec<_> =
                served.filter(|module| snapshot.model().module_named(module).is_some()).collect();
            modules.extend(
                served.iter().map(|module| json!({"name": module, "overpane-agent:plugin": entry})),
            );
            entry.insert("module".to_owned(), served.into());
            entry.extend(
                self.previous
                    .get(&name)
                    .map(|digest| ("previous-sha256".to_owned(), digest.as_str().into())),
            );
            loaded.push(entry);
        }
        json!({
            "overpane-agent:plugins": {"installed": loaded},
            "ietf-yang-library:yang-library": {"module-set": [{"name": overpane_agent::MODULE_SET, "module": modules}]},
        })
    }
}

fn grants(snapshot: &Snapshot, name: &str) -> Option<Value> {
    let model = snapshot.model();
    let id = model.find("/overpane-agent:plugins/plugin/grants")?;
    let list = model[id].data_parent;
    let entry = overpane_data::Step::entry(list, overpane_data::Value::from(name));
    let node = snapshot
        .configuration(Datastore::Running)
        .get(&Path::from(model[list].data_parent).join(entry).join(id))?;
    let mut json = Vec::new();
    Encoder::new(model, Format::Json).push_value(node, &mut json);
    serde_json::from_slice(&json).ok()
}
