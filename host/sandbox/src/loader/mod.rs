//! Loads plugins and bare YANG files, at start-up and while serving: from the watched folder, and
//! by the administrator's RPCs.

mod checkpoint;
mod report;
mod roster;
mod shelf;
mod supervisor;
mod unit;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use notify::{EventKindMask, Watcher};
use overpane_agent::{Agent, Call, Service, Snapshot, Vault, core_modules};
use overpane_data::{Error, Path, Tag};
use overpane_dataplane::Dataplane;
use parking_lot::Mutex;
use serde_json::{Map, Value, json};

use crate::engines::Engines;
use crate::fib_state::FibState;
use crate::storage::Storage;
use crate::{Compiler, Host};
use report::Report;
use roster::{NOTE, Roster, Wanted};
use shelf::Shelf;
use supervisor::Supervisor;
use unit::Unit;

/// How often the folder is looked at even if the kernel has said nothing.
const RESCAN: Duration = Duration::from_secs(5);
/// The pause between two looks, which gathers a burst of changes into one.
const SETTLE: Duration = Duration::from_millis(50);

/// Where the loader keeps things.
#[derive(Debug, Clone)]
pub struct Folders {
    /// The agent's folder, which holds the others.
    pub home: PathBuf,
    /// The folder to watch.
    pub plugins: PathBuf,
    /// For what must last: copies of packages, and plugins' stores.
    pub state: PathBuf,
    /// For compiled code.
    pub cache: PathBuf,
}

/// Why the loader could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The store cannot be read.
    #[error(transparent)]
    Store(#[from] overpane_agent::StoreError),
    /// The store's record of plugins is damaged.
    #[error("the stored list of plugins is damaged: {0}")]
    Records(#[from] serde_json::Error),
    /// The agent's folder cannot be found.
    #[error("cannot resolve the agent's folder: {0}")]
    Home(#[from] std::io::Error),
}

/// A plugin's status, and how many times it had been loaded.
type Announced = (Map<String, Value>, u64);

/// Keeps an agent's plugins loaded for as long as the agent lives.
pub struct Loader {
    agent: Weak<Agent>,
    supervisor: Mutex<Supervisor>,
    report: Mutex<Report>,
    announced: Mutex<BTreeMap<String, Announced>>,
    _watcher: Option<notify::RecommendedWatcher>,
}

impl Loader {
    /// Loads what is in the folder, and then follows it. A plugin that fails is logged and shown in
    /// the agent's state. It must be called off the runtime's own threads.
    pub fn start(
        agent: &Arc<Agent>,
        folders: Folders,
        dataplane: Dataplane,
        compiler: Compiler,
        runtime: tokio::runtime::Handle,
    ) -> Result<Arc<Self>, StartError> {
        let (nudge, nudged) = mpsc::sync_channel(1);
        let dataplane = Arc::new(dataplane);
        agent.add_service(Arc::new(FibState(dataplane.clone())));
        let (mut commits, on_commit) = (agent.local_commits(), nudge.clone());
        runtime.spawn(async move {
            while commits.changed().await.is_ok() {
                let _ = on_commit.try_send(());
            }
        });
        let watcher = watch(&folders.plugins, nudge.clone()).inspect_err(|error| {
            tracing::warn!(
                "cannot watch {}, so it is scanned every {RESCAN:?}: {error}",
                folders.plugins.display()
            );
        });
        let host = Host {
            agent: Arc::downgrade(agent),
            metrics: agent.metrics.clone(),
            dataplane,
            storage: Storage(Vault::open(&folders.state.join("plugins.redb"))?),
            engines: Engines::new(folders.cache),
            runtime,
            home: folders.home.canonicalize()?,
            lessons: Default::default(),
            serving: Mutex::default(),
            nudge,
        };
        let host = Arc::new(host);
        let listeners = Arc::downgrade(&host);
        host.dataplane.watch(move |event| {
            let serving: Vec<_> = listeners
                .upgrade()
                .iter()
                .flat_map(|host| host.serving.lock().clone().into_values())
                .collect();
            serving.iter().filter_map(Weak::upgrade).for_each(|plugin| plugin.hear(event));
        });
        let roster = Roster {
            host: host.clone(),
            compiler,
            shelf: Shelf::new(folders.plugins, folders.state.join("packages")),
            serving: BTreeMap::new(),
            records: agent
                .note(NOTE)?
                .as_deref()
                .map(serde_json::from_str)
                .transpose()?
                .unwrap_or_default(),
            meters: BTreeMap::new(),
            set: core_modules(),
        };
        let loader = Arc::new(Self {
            agent: Arc::downgrade(agent),
            supervisor: Mutex::new(Supervisor::new(roster)),
            report: Mutex::default(),
            announced: Mutex::default(),
            _watcher: watcher.ok(),
        });
        agent.add_service(loader.clone());
        let (mut due, weak) = (loader.reconcile(), Arc::downgrade(&loader));
        host.dataplane.sweep();
        host.write_lessons();
        std::thread::spawn(move || {
            let wait = |due: Option<Instant>| {
                due.map_or(RESCAN, |due| due.saturating_duration_since(Instant::now()))
            };
            while nudged.recv_timeout(wait(due)) != Err(RecvTimeoutError::Disconnected) {
                let Some(loader) = weak.upgrade() else { return };
                due = loader.reconcile();
                drop(loader);
                std::thread::sleep(SETTLE);
            }
        });
        Ok(loader)
    }

    /// Why each file that is not serving is not.
    pub fn errors(&self) -> Vec<String> {
        self.report.lock().errors.values().cloned().collect()
    }

    fn reconcile(&self) -> Option<Instant> {
        let agent = self.agent.upgrade()?;
        self.supervise(&agent, |_| ()).1
    }

    /// Runs `action` with everything in step before and after it.
    fn supervise<T>(
        &self,
        agent: &Agent,
        action: impl FnOnce(&mut Supervisor) -> T,
    ) -> (T, Option<Instant>) {
        let mut supervisor = self.supervisor.lock();
        self.announce(agent);
        let result = action(&mut supervisor);
        let due = supervisor.reconcile(agent);
        let previous = supervisor
            .roster
            .records
            .iter()
            .filter_map(|(name, record)| Some((name.clone(), record.previous.clone()?)));
        *self.report.lock() = Report {
            serving: supervisor.roster.serving.clone(),
            errors: supervisor.errors.clone(),
            previous: previous.collect(),
        };
        self.announce(agent);
        (result, due)
    }

    fn announce(&self, agent: &Agent) {
        let report = self.report.lock().clone();
        let loads = |name: &str| {
            Some(report.serving.get(name)?.running.as_ref()?.0.charter.meter.loads.get())
        };
        let now: BTreeMap<_, _> = report
            .statuses()
            .into_iter()
            .map(|(name, status)| (name.clone(), (status, loads(&name).unwrap_or(0))))
            .collect();
        let before = std::mem::replace(&mut *self.announced.lock(), now.clone());
        let gone = before.keys().filter(|name| !now.contains_key(*name));
        let gone =
            gone.map(|name| (name, Map::from_iter([("state".to_owned(), "removed".into())])));
        let changed = now.iter().filter(|(name, status)| before.get(*name) != Some(status));
        for (name, mut status) in
            changed.map(|(name, (status, _))| (name, status.clone())).chain(gone)
        {
            status.insert("name".to_owned(), name.as_str().into());
            agent.announce("/overpane-i2rs:plugin-state-changed", &status.into());
        }
    }
}

fn watch(
    folder: &std::path::Path,
    nudge: mpsc::SyncSender<()>,
) -> notify::Result<notify::RecommendedWatcher> {
    // A file that is being copied is not looked at until its writer closes it.
    let kinds = (EventKindMask::CORE - EventKindMask::MODIFY_DATA) | EventKindMask::ACCESS_CLOSE;
    let is_unfinished = |event: notify::Event| {
        event.kind.is_create() && !event.paths.iter().any(|path| path.is_symlink())
    };
    let on_event = move |event: notify::Result<notify::Event>| {
        if !event.is_ok_and(is_unfinished) {
            let _ = nudge.try_send(());
        }
    };
    let mut watcher = notify::RecommendedWatcher::new(
        on_event,
        notify::Config::default().with_event_kinds(kinds),
    )?;
    watcher.watch(folder, notify::RecursiveMode::NonRecursive)?;
    Ok(watcher)
}

impl Supervisor {
    /// The file goes in after the swap. If the agent dies in between, the old file is then an
    /// upgrade like any other, and is refused if the data no longer fits it.
    fn install(&mut self, agent: &Agent, unit: Arc<Unit>) -> Result<Value, String> {
        self.change(
            agent,
            &Wanted::from([(unit.name.clone(), Some((unit.clone(), unit.file_name())))]),
            false,
        )?;
        self.forgive(&unit.name);
        let placed = self.roster.shelf.place(&unit.name, Some(&unit));
        placed.map_err(|error| {
            format!("{} cannot be written to the plugins folder: {error}", unit.title())
        })?;
        let mut output = json!({"name": unit.name, "sha256": unit.digest});
        if let Some(version) = &unit.version {
            output["version"] = version.as_str().into();
        }
        Ok(output)
    }

    fn roll_back(&mut self, agent: &Agent, name: &str) -> Result<Value, String> {
        let previous = self.roster.records.get(name).and_then(|record| record.previous.as_ref());
        let unit = self
            .roster
            .shelf
            .archived(previous.ok_or(format!("there is no earlier version of {name}"))?)?;
        self.install(agent, unit)
    }

    fn remove(&mut self, agent: &Agent, name: &str, force: bool) -> Result<Value, String> {
        let mut names = vec![name.to_owned()];
        if self.roster.records.contains_key(name) {
            if force {
                names.extend(self.roster.dependants(agent.snapshot().model(), name));
            }
            self.change(agent, &names.iter().map(|name| (name.clone(), None)).collect(), force)?;
        } else if !self.errors.contains_key(name) {
            return Err(format!("nothing called {name:?} is installed"));
        }
        for name in &names {
            self.roster.meters.remove(name);
            self.roster
                .host
                .storage
                .clear(name)
                .map_err(|error| format!("the store of {name} cannot be cleared: {error}"))?;
            let stem = name.trim_end_matches(".wasm").trim_end_matches(".yang");
            self.roster
                .shelf
                .place(stem, None)
                .map_err(|error| format!("the file of {name} cannot be deleted: {error}"))?;
        }
        Ok(json!({"removed": names}))
    }
}

impl Service for Loader {
    fn serves(&self) -> &[&'static str] {
        &[
            "/overpane-agent:plugins/installed",
            "/ietf-yang-library:yang-library",
            "/overpane-agent:checkpoint",
            "/overpane-agent:install-plugin",
            "/overpane-agent:reload-plugin",
            "/overpane-agent:rollback-plugin",
            "/overpane-agent:remove-plugin",
        ]
    }

    fn state(&self, snapshot: &Snapshot, _: &Path) -> Value {
        let report = self.report.lock().clone();
        report.state(snapshot)
    }

    fn troubles(&self) -> Vec<String> {
        let statuses = self.report.lock().statuses();
        let ailing = statuses.iter().filter_map(|(name, status)| {
            Some((name, status["state"].as_str().filter(|state| *state != "running")?))
        });
        ailing.map(|(name, state)| format!("the state of the plugin {name} is {state}")).collect()
    }

    fn invoke(&self, snapshot: &Snapshot, call: &Call) -> Result<Value, Error> {
        let model = snapshot.model();
        let input = |name: &str| {
            let leaf = call.input.children().iter().find(|leaf| model[leaf.id()].name == name);
            leaf.and_then(|leaf| leaf.value()).map(|value| value.text()).unwrap_or_default()
        };
        let agent = self
            .agent
            .upgrade()
            .ok_or_else(|| Error::new(Tag::OperationFailed, "the agent is stopping"))?;
        if model[call.operation].name == "checkpoint" {
            return checkpoint::make(&agent, &self.supervisor.lock().roster.host)
                .map(|()| json!({}));
        }
        let (result, _) =
            self.supervise(&agent, |supervisor| match model[call.operation].name.as_str() {
                "install-plugin" => {
                    let bytes =
                        STANDARD.decode(&*input("package")).map_err(|error| error.to_string())?;
                    supervisor.install(&agent, Unit::read("the package", bytes.into())?)
                }
                "rollback-plugin" => supervisor.roll_back(&agent, &input("name")),
                "remove-plugin" => {
                    supervisor.remove(&agent, &input("name"), input("force") == "true")
                }
                _ => {
                    supervisor.forgive(&input("name"));
                    supervisor.reload(&agent, &input("name")).map(|()| json!({}))
                }
            });
        result.map_err(|why| Error::invalid(why).with_app_tag("plugin-not-changed"))
    }
}
