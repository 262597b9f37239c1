//! Keeps what is serving in step with the watched folder and the operator's settings, and restarts
//! plugins that fail.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use overpane_agent::{Agent, Handler};

use super::roster::{Roster, Serving, Wanted};
use super::unit::Unit;
use crate::plugin::Health;
use crate::settings::Settings;

/// The wait before a second restart in a row. It doubles with each, and the first has none.
const BACK_OFF: Duration = Duration::from_millis(100);
const MAX_BACK_OFF: Duration = Duration::from_secs(30);
/// A plugin that has run for this long starts afresh with its count of failures.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Streak {
    failures: u32,
    due: Option<Instant>,
}

pub(super) struct Supervisor {
    pub(super) roster: Roster,
    /// Why the file for a name, or a file that has none, is not what is serving.
    pub(super) errors: BTreeMap<String, String>,
    /// What has failed, by name and digest. It is tried again only when something else has changed.
    tried: HashMap<(String, Option<String>), (Option<Settings>, String)>,
    streaks: HashMap<String, Streak>,
}

impl Supervisor {
    pub(super) fn new(roster: Roster) -> Self {
        Self { roster, errors: BTreeMap::new(), tried: HashMap::new(), streaks: HashMap::new() }
    }

    /// Returns when it next has something to do unprompted.
    pub(super) fn reconcile(&mut self, agent: &Agent) -> Option<Instant> {
        for (name, serving) in self.roster.serving.clone() {
            self.follow_settings(agent, &name, &serving);
            self.restart(agent, &name);
        }
        self.follow_folder(agent);
        self.streaks.values().filter_map(|streak| streak.due).min()
    }

    /// Makes a change, or says what was not loaded, why, and what is still serving.
    pub(super) fn change(
        &mut self,
        agent: &Agent,
        wanted: &Wanted,
        discard: bool,
    ) -> Result<(), String> {
        if let Err(why) = self.roster.change(agent, wanted, discard) {
            let what =
                wanted.iter().map(|(name, unit)| match (unit, self.roster.serving.get(name)) {
                    (Some((unit, _)), Some(old)) if old.unit.digest != unit.digest => {
                        format!(
                            "{} was not loaded; {} is still serving",
                            unit.title(),
                            old.unit.version.as_deref().unwrap_or("the old one")
                        )
                    }
                    (Some((unit, _)), _) => format!("{} was not loaded", unit.title()),
                    (None, _) => format!("{name} was not removed"),
                });
            let mut message = format!("{}\n{why}", what.collect::<Vec<_>>().join("; "));
            if let Some((name, _)) = wanted.iter().find(|(_, unit)| unit.is_none() && !discard) {
                message += &format!(
                    "\nto remove it with its data and its dependants: overpane plugin remove {name} --force"
                );
            }
            return Err(message.replace('\n', "\n  "));
        }
        for (name, unit) in wanted {
            match unit {
                Some((unit, _)) => tracing::info!("{} is serving", unit.title()),
                None => tracing::info!("{name} was removed"),
            }
        }
        self.tried.clear();
        Ok(())
    }

    /// Gives what is serving under `name` a fresh instance.
    pub(super) fn reload(&mut self, agent: &Agent, name: &str) -> Result<(), String> {
        let (serving, record) = self
            .roster
            .serving
            .get(name)
            .zip(self.roster.records.get(name))
            .ok_or(format!("{name} is not loaded"))?;
        self.change(
            agent,
            &Wanted::from([(name.to_owned(), Some((serving.unit.clone(), record.file.clone())))]),
            false,
        )
    }

    pub(super) fn forgive(&mut self, name: &str) {
        self.streaks.remove(name);
    }

    /// A plugin cannot go on under grants that it no longer has.
    fn follow_settings(&mut self, agent: &Agent, name: &str, serving: &Serving) {
        let (Some((plugin, old)), Ok(new)) =
            (&serving.running, Settings::of(&agent.snapshot(), name))
        else {
            return;
        };
        let is_stopped = matches!(*plugin.health.lock(), Health::Stopped(_));
        let is_admitted =
            serving.unit.package.as_ref().is_some_and(|package| new.admit(package).is_ok());
        if new.grants == old.grants && new.limits == old.limits && is_admitted != is_stopped {
            return;
        }
        self.forgive(name);
        let Err(why) = self.reload(agent, name) else { return };
        tracing::warn!("{why}");
        if new.grants != old.grants || !is_admitted {
            plugin.retire(false);
            plugin.stop(Health::Stopped(why));
        }
        self.roster.serving.insert(
            name.to_owned(),
            Serving { running: Some((plugin.clone(), new)), ..serving.clone() },
        );
    }

    fn restart(&mut self, agent: &Agent, name: &str) {
        let Some(Serving { running: Some((plugin, settings)), since, .. }) =
            self.roster.serving.get(name).cloned()
        else {
            return self.forgive(name);
        };
        let streak = self.streaks.entry(name.to_owned()).or_default();
        let Health::Faulted(mut why) = plugin.health.lock().clone() else {
            streak.due = None;
            return;
        };
        if streak.due.is_none() && since.elapsed() > FORGIVEN_AFTER {
            streak.failures = 0;
        }
        loop {
            let streak = self.streaks.entry(name.to_owned()).or_default();
            if streak.failures >= settings.limits.restarts {
                tracing::error!(
                    "{name} is quarantined; when it is fixed, install it again or run: overpane plugin reload {name}"
                );
                streak.due = None;
                return plugin.stop(Health::Quarantined(why));
            }
            let wait = streak.failures.checked_sub(1).map_or(Duration::ZERO, |doublings| {
                BACK_OFF.saturating_mul(1 << doublings.min(16))
            });
            if *streak.due.get_or_insert(Instant::now() + wait.min(MAX_BACK_OFF)) > Instant::now() {
                return;
            }
            (streak.failures, streak.due) = (streak.failures + 1, None);
            let Err(failure) = self.reload(agent, name) else { return };
            tracing::warn!("{failure}");
            why = failure;
            // A restart that fails does not count as time spent running.
            self.roster
                .serving
                .entry(name.to_owned())
                .and_modify(|serving| serving.since = Instant::now());
        }
    }

    fn follow_folder(&mut self, agent: &Agent) {
        let found = match self.roster.shelf.scan() {
            Ok(found) => found,
            Err(error) => {
                return tracing::warn!(
                    "cannot read {}: {error}",
                    self.roster.shelf.watched.display()
                );
            }
        };
        let (mut wanted, mut errors) = (Wanted::new(), BTreeMap::new());
        for (file, unit) in found {
            match unit {
                Ok(unit) => drop(wanted.insert(unit.name.clone(), Some((unit, file)))),
                Err(why) => {
                    let owner = self.roster.records.iter().find(|(_, record)| record.file == file);
                    errors.insert(
                        owner.map_or(file.clone(), |(name, _)| name.clone()),
                        format!("{file} was not loaded\n  {why}"),
                    );
                }
            }
        }
        // A file that cannot be read may be half copied, so its plugin stays.
        for name in self.roster.serving.keys().filter(|name| !errors.contains_key(*name)) {
            wanted.entry(name.clone()).or_default();
        }
        self.attempt_all(agent, wanted, &mut errors);

        // After a restart, what served before stands in for a file that cannot be loaded.
        let idle = self.roster.records.iter().filter(|(name, _)| {
            errors.contains_key(*name) && !self.roster.serving.contains_key(*name)
        });
        let stand_ins = idle.filter_map(|(name, record)| {
            Some((
                name.clone(),
                Some((self.roster.shelf.archived(&record.digest).ok()?, record.file.clone())),
            ))
        });
        self.attempt_all(agent, stand_ins.collect(), &mut BTreeMap::new());

        errors
            .iter()
            .filter(|(name, why)| self.errors.get(*name) != Some(why))
            .for_each(|(_, why)| tracing::warn!("{why}"));
        self.errors = errors;
    }

    /// All together if they can be, and otherwise as many as can be, one by one.
    fn attempt_all(
        &mut self,
        agent: &Agent,
        mut wanted: Wanted,
        errors: &mut BTreeMap<String, String>,
    ) {
        let digest =
            |unit: &Option<(Arc<Unit>, String)>| unit.as_ref().map(|(unit, _)| unit.digest.clone());
        loop {
            wanted.retain(|name, unit| {
                digest(unit)
                    != self.roster.serving.get(name).map(|serving| serving.unit.digest.clone())
            });
            let is_new = |(name, unit): (&String, _)| {
                !self.tried.contains_key(&(name.clone(), digest(unit)))
            };
            if wanted.len() > 1
                && wanted.iter().any(is_new)
                && self.change(agent, &wanted, false).is_ok()
            {
                return wanted.keys().for_each(|name| self.forgive(name));
            }
            let mut failures = BTreeMap::new();
            for (name, unit) in &wanted {
                let (key, settings) =
                    ((name.clone(), digest(unit)), Settings::of(&agent.snapshot(), name).ok());
                let known = self
                    .tried
                    .get(&key)
                    .filter(|(then, _)| *then == settings)
                    .map(|(_, why)| Err(why.clone()));
                match known.unwrap_or_else(|| {
                    self.change(agent, &Wanted::from([(name.clone(), unit.clone())]), false)
                }) {
                    Ok(()) => self.forgive(name),
                    Err(why) => {
                        self.tried.insert(key, (settings, why.clone()));
                        failures.insert(name.clone(), why);
                    }
                }
            }
            if failures.len() == wanted.len() {
                return errors.append(&mut failures);
            }
        }
    }
}
