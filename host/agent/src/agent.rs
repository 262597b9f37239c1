//! The agent: its current snapshot, and the one lock that writers share.

use std::path::Path as FilePath;
use std::sync::Arc;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use overpane_data::codec::{Content, Decoder};
use overpane_data::{Error, Model, Node, Path};
use overpane_schema::{Features, Implement, ModuleSet};
use parking_lot::{Condvar, Mutex, RwLock};
use tokio::sync::watch;

use crate::clients::Clients;
use crate::events::Subscribers;
use crate::library::Library;
use crate::snapshot::Checked;
use crate::store::Store;
use crate::write::Waiters;
use crate::{Client, Event, Layout, Service, Snapshot, StoreError, Subscription};

/// Tells the time.
pub type Clock = Box<dyn Fn() -> Timestamp + Send + Sync>;

/// The modules that every agent serves.
pub fn core_modules() -> ModuleSet {
    let modules = [
        "ietf-datastores",
        "ietf-origin",
        "ietf-restconf",
        "ietf-restconf-monitoring",
        "ietf-yang-library",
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
    local_commits: watch::Sender<()>,
    clock: Clock,
}

impl Agent {
    /// Opens or creates the store at `file`, and serves the stored data of the modules in `model`,
    /// which has no handlers yet. Other modules' data stays in the store until they are loaded.
    pub fn open(file: &FilePath, model: Arc<Model>, clock: Clock) -> Result<Self, StoreError> {
        let store = Store::open(file)?;
        let mut running = Node::root();
        store.load(&model, &|_| true, &mut running)?;
        let mut snapshot = Snapshot::empty(Arc::new(Layout::new(model.clone(), Vec::new())));
        snapshot.clients = Arc::new(Clients::read(&model, &running));
        snapshot.running = Checked::new(&model, running);
        snapshot.effective = snapshot.running.clone();
        Ok(Self {
            current: ArcSwap::from_pointee(snapshot),
            writer: Mutex::default(),
            handlers_changed: Condvar::new(),
            store,
            services: RwLock::new(vec![Arc::new(Library)]),
            subscribers: Subscribers::default(),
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

    /// Opens a feed of the notifications that `client` may see.
    pub fn subscribe(&self, client: Client) -> Subscription {
        self.subscribers.add(client)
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
        self.subscribers
            .send(Event::new((self.clock)(), model.clone(), parent, notification), only_to);
    }

    pub(crate) fn publish(&self, next: Snapshot) {
        let clients = next.clients.clone();
        let running = next.running.tree.clone();
        let last = self.current.swap(Arc::new(next));
        if !Arc::ptr_eq(&last.clients, &clients) {
            self.subscribers.retain(|client| clients.find(client.name()).is_some());
        }
        if !last.running.tree.is_same(&running) {
            self.local_commits.send_replace(());
        }
    }
}
