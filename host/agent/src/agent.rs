//! The agent: its current snapshot, and the one lock that writers share.

use std::collections::HashSet;
use std::path::Path as FilePath;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use overpane_data::codec::{Content, Decoder};
use overpane_data::{Error, Model, Node, Path, Prefixes};
use overpane_schema::{Features, Implement, ModuleSet};
use parking_lot::{Condvar, Mutex, RwLock};
use tokio::sync::watch;

use crate::access::Denials;
use crate::clients::Clients;
use crate::conventional::Conventional;
use crate::events::Subscribers;
use crate::i2rs::Holdings;
use crate::library::Library;
use crate::snapshot::Checked;
use crate::store::Store;
use crate::write::Waiters;
use crate::{
    Caller, Client, Datastore, Event, Layout, Service, Snapshot, Stamp, StoreError, Subscription,
};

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
        "ietf-netconf-with-defaults",
        "ietf-origin",
        "ietf-restconf",
        "ietf-restconf-monitoring",
        "ietf-x509-cert-to-name",
        "ietf-yang-library",
        "ietf-yang-patch",
        "overpane-agent",
        "overpane-i2rs",
    ];
    let implement =
        modules.map(|module| Implement { module: module.to_owned(), features: Features::All });
    ModuleSet { implement: implement.into(), ..ModuleSet::default() }
}

/// The datastores and their rules.
pub struct Agent {
    current: ArcSwap<Snapshot>,
    pub(crate) writer: Mutex<Waiters>,
    pub(crate) handlers_changed: Condvar,
    pub(crate) store: Store,
    pub(crate) services: RwLock<Vec<Arc<dyn Service>>>,
    pub(crate) subscribers: Subscribers,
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
        let denials = Arc::<Denials>::default();
        Ok(Self {
            current: ArcSwap::from_pointee(snapshot),
            writer: Mutex::default(),
            handlers_changed: Condvar::new(),
            store,
            services: RwLock::new(vec![Arc::new(Library), Arc::new(Holdings), denials.clone()]),
            denials,
            subscribers: Subscribers::default(),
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

    /// Opens a feed of the notifications that a caller may see.
    pub fn subscribe(&self, caller: &Caller) -> Subscription {
        self.subscribers.add(caller.clone())
    }

    /// The time.
    pub fn now(&self) -> Timestamp {
        (self.clock)()
    }

    /// Signals each change of local configuration.
    pub fn local_commits(&self) -> watch::Receiver<()> {
        self.local_commits.subscribe()
    }

    /// Ends every feed, and waits for the write in progress.
    pub fn close(&self) {
        let _writing = self.writer.lock();
        self.subscribers.retain(|_| false);
    }

    /// The note that was last stored under `name` with a [`Lineup`](crate::Lineup).
    pub fn note(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.store.note(name)
    }

    /// Sends a notification that is defined in the node at `parent`, to every subscriber.
    pub fn notify(&self, model: &Arc<Model>, parent: &Path, notification: Node) {
        self.send(model, parent, notification, None);
    }

    /// Sends one of the agent's own notifications, given its schema path and its members.
    pub fn announce(&self, name: &str, members: &serde_json::Value) {
        let model = self.snapshot().model().clone();
        let id = model.find(name).ok_or_else(|| Error::invalid("there is no such notification"));
        let root = Path::ROOT;
        let decoder = Decoder::new(&model, &root, Content::Any);
        match id.and_then(|id| decoder.decode_value(id, &members.to_string())) {
            Ok(notification) => self.notify(&model, &Path::ROOT, notification),
            Err(error) => tracing::error!("cannot send {name}: {error}"),
        }
    }

    pub(crate) fn send(
        &self,
        model: &Arc<Model>,
        parent: &Path,
        notification: Node,
        only_to: Option<Client>,
    ) {
        let (snapshot, path) = (self.snapshot(), parent.join(notification.id()));
        // A notification that has just been overtaken by a new schema is judged by its name.
        let path = match Arc::ptr_eq(model, snapshot.model()) {
            true => Some(path),
            false => {
                snapshot.model().parse_path(&path.display(model).to_string(), Prefixes::Json).ok()
            }
        };
        self.subscribers.send(
            Event::new(self.now(), model.clone(), parent, notification),
            |client| {
                let may_hear = || {
                    path.as_ref()
                        .is_some_and(|path| snapshot.may_read(client, Datastore::Effective, path))
                };
                only_to.is_none_or(|only| only == client)
                    && (may_hear() || self.denials.count_notification())
            },
        );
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
        let next = Arc::new(next);
        self.current.store(next.clone());
        if !Arc::ptr_eq(&last.clients, &next.clients) {
            self.subscribers.retain(|caller| next.admits(caller));
        }
        if changed[0] {
            self.local_commits.send_replace(());
        }
    }
}
