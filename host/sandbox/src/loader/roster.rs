//! What is serving, and the one step that changes it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use overpane_agent::{Agent, Handler, Lineup};
use overpane_data::Model;
use overpane_schema::ModuleSet;

use super::shelf::{Record, Records, Shelf};
use super::unit::{Unit, Units, check_reach, combine};
use crate::guest::Charter;
use crate::meter::Meter;
use crate::plugin::Plugin;
use crate::settings::Settings;
use crate::{Compiler, Host};

/// The name of the store's note that holds the [`Records`].
pub(super) const NOTE: &str = "plugins";

#[derive(Clone)]
pub(super) struct Serving {
    pub(super) unit: Arc<Unit>,
    /// A plugin, and the settings that it was started under.
    pub(super) running: Option<(Arc<Plugin>, Settings)>,
    pub(super) since: Instant,
}

/// For each name, what is to serve and from which file, or none to remove it.
pub(super) type Wanted = BTreeMap<String, Option<(Arc<Unit>, String)>>;

pub(super) struct Roster {
    pub(super) host: Arc<Host>,
    pub(super) compiler: Compiler,
    pub(super) shelf: Shelf,
    pub(super) serving: BTreeMap<String, Serving>,
    pub(super) records: Records,
    pub(super) meters: BTreeMap<String, Arc<Meter>>,
    /// What the current schema was compiled from.
    pub(super) set: ModuleSet,
}

impl Roster {
    fn units(&self) -> Units {
        self.serving.iter().map(|(name, serving)| (name.clone(), serving.unit.clone())).collect()
    }

    /// The units that import `name`'s modules, directly or not.
    pub(super) fn dependants(&self, model: &Model, name: &str) -> Vec<String> {
        let (mut found, mut next) = (vec![name.to_owned()], 0);
        while let Some(target) = found.get(next).and_then(|name| self.serving.get(name)) {
            let importers = self.serving.iter().filter(|(name, other)| {
                !found.contains(name) && other.unit.imports(model, &target.unit)
            });
            found.extend(importers.map(|(name, _)| name.clone()).collect::<Vec<_>>());
            next += 1;
        }
        found.split_off(1)
    }

    /// Makes all of these changes, or fails and makes none. Each plugin that is named gets a fresh
    /// instance. With `discard`, the data of what is removed goes too.
    pub(super) fn change(
        &mut self,
        agent: &Agent,
        wanted: &Wanted,
        discard: bool,
    ) -> Result<(), String> {
        let snapshot = agent.snapshot();
        let (mut units, mut records) = (self.units(), self.records.clone());
        for (name, unit) in wanted {
            let old = records.remove(name);
            units.remove(name);
            let Some((unit, file)) = unit else {
                let mut dependants = self.dependants(snapshot.model(), name);
                dependants.retain(|other| !wanted.contains_key(other));
                if dependants.is_empty() {
                    continue;
                }
                return Err(format!("it is imported by {}", dependants.join(", ")));
            };
            if let Some(package) = &unit.package {
                Settings::of(&snapshot, name).map_err(|error| error.to_string())?.admit(package)?;
            }
            let previous = old.and_then(|old| {
                if old.digest == unit.digest { old.previous } else { Some(old.digest) }
            });
            records.insert(
                name.clone(),
                Record { file: file.clone(), digest: unit.digest.clone(), previous },
            );
            units.insert(name.clone(), unit.clone());
        }

        let set = combine(&units)?;
        let model = if set == self.set { snapshot.model().clone() } else { self.compile(&set)? };
        units.values().try_for_each(|unit| check_reach(&model, unit))?;
        let (stored_model, dormant) = self.stored_model(wanted)?;

        let mut serving = BTreeMap::new();
        for (name, unit) in &units {
            let is_disturbed = wanted.contains_key(name)
                || set != self.set && self.is_touched(unit, wanted, [snapshot.model(), &model]);
            let next = match self.serving.get(name).filter(|_| !is_disturbed) {
                Some(current) => current.clone(),
                None => self.start(agent, unit).map_err(|why| {
                    if wanted.contains_key(name) {
                        why
                    } else {
                        format!("{name} must restart with it, and {why}")
                    }
                })?,
            };
            serving.insert(name.clone(), next);
        }

        let removed = wanted.iter().filter(|(_, unit)| discard && unit.is_none());
        let removed = removed.filter_map(|(name, _)| {
            self.serving.get(name).map(|serving| &serving.unit).or(dormant.get(name))
        });
        let note = (records != self.records)
            .then(|| (NOTE.to_owned(), serde_json::to_string(&records).ok()));
        let lineup = Lineup {
            model,
            handlers: serving
                .values()
                .flat_map(|one| &one.running)
                .map(|(plugin, _)| plugin.clone() as Arc<dyn Handler>)
                .collect(),
            stored_model,
            discard: removed.flat_map(|unit| unit.modules()).map(str::to_owned).collect(),
            notes: note.into_iter().collect(),
        };
        for (unit, _) in wanted.values().flatten() {
            self.shelf
                .archive(unit)
                .map_err(|error| format!("cannot keep a copy of it: {error}"))?;
        }
        let result = agent.reconfigure(&lineup);
        if result.is_ok() {
            (self.serving, self.records, self.set) = (serving, records, set);
        }
        self.shelf.tidy(&self.records);
        result.map_err(|setback| format!("{} failed: {}", setback.stage, setback.error))
    }

    fn compile(&self, set: &ModuleSet) -> Result<Arc<Model>, String> {
        self.compiler.compile(set).map_err(|error| format!("compiling the YANG failed: {error}"))
    }

    /// Whether a change of schema can alter what a unit's handler has been given.
    fn is_touched(&self, unit: &Unit, wanted: &Wanted, models: [&Model; 2]) -> bool {
        let old = wanted
            .keys()
            .filter_map(|name| self.serving.get(name))
            .map(|serving| (&serving.unit, models[0]));
        let new = wanted.values().flatten().map(|(unit, _)| (unit, models[1]));
        old.chain(new).any(|(other, model)| {
            let reaches = |module: &overpane_schema::Module| {
                let mut by = module.augmented_by.iter().chain(&module.deviated_by);
                by.any(|&by| other.modules().any(|name| model[by].name == name))
            };
            unit.imports(model, other)
                || unit
                    .modules()
                    .filter_map(|name| model.module_named(name))
                    .any(|module| reaches(&model[module]))
        })
    }

    /// The units that last served the names that are waking, and the schema that they make if it is
    /// not the one that is wanted.
    fn stored_model(&self, wanted: &Wanted) -> Result<(Option<Arc<Model>>, Units), String> {
        let (mut dormant, mut differs) = (Units::new(), false);
        for (name, new) in wanted.iter().filter(|(name, _)| !self.serving.contains_key(*name)) {
            let Some(record) = self.records.get(name) else { continue };
            let new = new.as_ref().map(|(unit, _)| unit);
            let old = new
                .filter(|unit| unit.digest == record.digest)
                .cloned()
                .map_or_else(|| self.shelf.archived(&record.digest), Ok)?;
            differs |= new.is_none_or(|unit| unit.set != old.set);
            dormant.insert(name.clone(), old);
        }
        let all = self.units().into_iter().chain(dormant.clone()).collect();
        Ok((differs.then(|| self.compile(&combine(&all)?)).transpose()?, dormant))
    }

    fn start(&mut self, agent: &Agent, unit: &Arc<Unit>) -> Result<Serving, String> {
        let running = unit.package.as_ref().map(|package| {
            let settings =
                Settings::of(&agent.snapshot(), &unit.name).map_err(|error| error.to_string())?;
            settings.admit(package)?;
            let charter = Charter {
                host: self.host.clone(),
                name: unit.name.as_str().into(),
                grants: settings.grants.within(&package.manifest.needs),
                limits: settings.limits,
                meter: self
                    .meters
                    .entry(unit.name.clone())
                    .or_insert_with(|| {
                        Meter::new(&self.host.metrics, unit.name.as_str().into()).into()
                    })
                    .clone(),
            };
            Plugin::start(charter, package).map(|plugin| (plugin, settings))
        });
        Ok(Serving { unit: unit.clone(), running: running.transpose()?, since: Instant::now() })
    }
}
