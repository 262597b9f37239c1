//! The agent: its current snapshot, and the one lock that writers share.

use std::collections::HashSet;
use std::path::Path as FilePath;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use overpane_data::{Model, Node};
use overpane_schema::{Features, Implement, ModuleSet};
use parking_lot::{Condvar, Mutex, RwLock};
use tokio::sync::watch;

use crate::access::Denials;
use crate::clients::Clients;
use crate::conventional::Conventional;
use crate::events::Hub;
use crate::i2rs::Holdings;
use crate::library::Library;
use crate::panes::Explanations;
use crate::sessions::Sessions;
use crate::snapshot::Checked;
use crate::store::Store;
use crate::write::Waiters;
use crate::{Datastore, Layout, Metrics, Service, Snapshot, Stamp, StoreError, Trace};

/// Tells the time.
pub type Clock = Box<dyn Fn() -> Timestamp + Send + Sync>;

/// What the agent starts with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Startup {
    /// `running` as it last was.
    #[default]
    Running,
    /// A datastore of its own, which NETCONF clients must copy `running` to (RFC 6241, 8.7).
    Distinct,
}

/// The modules that every agent serves.
pub fn core_modules() -> ModuleSet {
    let modules = [
        "ietf-datastores",
        "ietf-netconf",
        "ietf-netconf-acm",
        "ietf-netconf-monitoring",
        "ietf-netconf-nmda",
        "ietf-netconf-notifications",
        "ietf-netconf-with-defaults",
        "ietf-origin",
        "ietf-restconf",
        "ietf-restconf-monitoring",
        "ietf-restconf-subscribed-notifications",
        "ietf-x509-cert-to-name",
        "ietf-yang-library",
        "ietf-yang-patch",
        "ietf-yang-push",
        "nc-notifications",
        "notifications",
        "overpane-agent",
        "overpane-i2rs",
        "overpane-subscription-deviations",
    ];
    let implement =
        modules.map(|module| Implement { module: module.to_owned(), features: Features::All });
    let features = ["encode-json", "encode-xml", "replay", "subtree", "xpath"].map(str::to_owned);
    let subscriptions = Implement {
        module: "ietf-subscribed-notifications".to_owned(),
        features: Features::Only(features.into()),
    };
    ModuleSet {
        implement: [subscriptions].into_iter().chain(implement).collect(),
        ..ModuleSet::default()
    }
}

/// The datastores and their rules.
pub struct Agent {
    /// What it counts and times.
    pub metrics: Arc<Metrics>,
    current: ArcSwap<Snapshot>,
    pub(crate) writer: Mutex<Waiters>,
    pub(crate) handlers_changed: Condvar,
    pub(crate) store: Store,
    pub(crate) services: RwLock<Vec<Arc<dyn Service>>>,
    pub(crate) events: Arc<Hub>,
    pub(crate) sessions: Arc<Sessions>,
    pub(crate) tracer: OnceLock<Box<dyn Fn(Trace) + Send + Sync>>,
    pub(crate) denials: Arc<Denials>,
    /// The number of the last write.
    pub(crate) serial: AtomicU64,
    /// The constraints on state that owners know to be broken.
    pub(crate) told: Mutex<HashSet<String>>,
    local_commits: watch::Sender<()>,
    clock: Clock,
}

impl Agent {
    /// Opens or creates the store at `file`, and serves the stored data of the modules in `model`,
    /// which has no handlers yet. Other modules' data stays in the store until they are loaded.
    pub fn open(
        file: &FilePath,
        model: Arc<Model>,
        startup: Startup,
        clock: Clock,
    ) -> Result<Self, StoreError> {
        let store = Store::open(file)?;
        let mut running = Node::root();
        store.load(&model, &|_| true, &mut running)?;
        let mut snapshot = Snapshot::empty(Arc::new(Layout::new(model.clone(), Vec::new())));
        snapshot.clients = Arc::new(Clients::read(&model, &running));
        snapshot.running = Checked::new(&model, running);
        snapshot.press(&snapshot.clone());
        snapshot.conventional = Arc::new(Conventional { startup, ..Conventional::default() });
        snapshot.stamps = [Stamp { serial: 0, time: clock() }; 4];
        let (denials, events) = (Arc::<Denials>::default(), Arc::new(Hub::new(clock())));
        let sessions = Arc::<Sessions>::default();
        Ok(Self {
            metrics: Arc::default(),
            current: ArcSwap::from_pointee(snapshot),
            writer: Mutex::default(),
            handlers_changed: Condvar::new(),
            store,
            services: RwLock::new(vec![
                Arc::new(Library),
                Arc::new(Holdings),
                Arc::new(Explanations),
                denials.clone(),
                events.clone(),
                sessions.clone(),
            ]),
            denials,
            events,
            sessions,
            tracer: OnceLock::new(),
            serial: AtomicU64::new(0),
            told: Mutex::default(),
            local_commits: watch::Sender::new(()),
            clock,
        })
    }

    /// The current version of everything.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }

    /// Adds a source of the agent's own state and operations.
    pub fn add_service(&self, service: Arc<dyn Service>) {
        self.services.write().push(service);
    }

    /// What is wrong with the agent. It is healthy if nothing is.
    pub fn troubles(&self) -> Vec<String> {
        let services = self.services.read().clone();
        services
            .iter()
            .flat_map(|service| service.troubles())
            .chain(self.store.vault.trouble())
            .collect()
    }

    /// The time.
    pub fn now(&self) -> Timestamp {
        (self.clock)()
    }

    /// Signals each change of local configuration or of the schema.
    pub fn local_commits(&self) -> watch::Receiver<()> {
        self.local_commits.subscribe()
    }

    /// The note that was last stored under `name` with a [`Lineup`](crate::Lineup).
    pub fn note(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.store.note(name)
    }

    /// Runs `work` while nothing is written.
    pub fn at_rest<T>(&self, work: impl FnOnce() -> T) -> T {
        let _writing = self.writer.lock();
        self.store.vault.at_rest(work)
    }

    /// The caller holds the writer's lock.
    pub(crate) fn publish(&self, mut next: Snapshot) {
        let last = self.snapshot();
        let differs =
            |datastore| !last.configuration(datastore).is_same(next.configuration(datastore));
        let changed = [
            differs(Datastore::Running),
            differs(Datastore::Ephemeral),
            differs(Datastore::Candidate) || differs(Datastore::Startup),
            !last.learned.is_same(&next.learned),
        ];
        let now = Stamp {
            serial: last.stamps.iter().map(|stamp| stamp.serial + 1).fold(0, u64::max),
            time: self.now(),
        };
        next.stamps = std::array::from_fn(|at| if changed[at] { now } else { last.stamps[at] });
        next.version = last.version + 1;
        let next = Arc::new(next);
        self.current.store(next.clone());
        self.events.published(&last, &next);
        if changed[0] || !Arc::ptr_eq(last.model(), next.model()) {
            self.local_commits.send_replace(());
        }
    }
}
