//! The journal of what a guest has asked for through its capabilities.
//!
//! Nothing happens while the guest runs. When it has finished, the journal is carried out and turns
//! into its own undo record, so a guest that traps halfway leaves nothing to clean up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use overpane_data::{Error, Model, Node, Path, Tag};
use overpane_dataplane::{LinkChanges, Owner, RouteChanges};

use crate::Host;
use crate::storage::Writes;

#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) routes: RouteChanges,
    pub(crate) links: LinkChanges,
    pub(crate) stored: Writes,
    /// The rest wait for the commit, and need no undoing.
    pub(crate) learned: Option<(Arc<Model>, Node)>,
    pub(crate) timers: BTreeMap<u32, Option<Duration>>,
    pub(crate) notifications: Vec<(Arc<Model>, Path, Node)>,
}

impl Effects {
    /// Adds later effects, for an instance on standby. Its notifications would repeat old news.
    pub(crate) fn absorb(&mut self, later: Effects) {
        if self.routes.is_empty() {
            self.routes = later.routes;
        } else {
            self.routes.extend(later.routes);
        }
        self.links.extend(later.links);
        self.stored.extend(later.stored);
        self.timers.extend(later.timers);
        self.learned = later.learned.or(self.learned.take());
    }

    /// Fails if they clash with another plugin's.
    pub(crate) fn check(&self, host: &Host, owner: Owner) -> Result<(), Error> {
        let links = self.links.keys().try_for_each(|name| host.dataplane.links.check(owner, name));
        links
            .and_then(|()| host.dataplane.fib.check(owner, &self.routes))
            .map_err(|error| Error::new(Tag::InUse, error.to_string()))
    }

    /// Carries them out, or fails and does nothing.
    pub(crate) fn exchange(&mut self, host: &Host, owner: Owner) -> Result<(), Error> {
        let links = &host.dataplane.links;
        links
            .exchange(owner, &mut self.links)
            .map_err(|error| Error::invalid(error.to_string()))?;
        if let Err(error) = host.storage.exchange(&owner, &mut self.stored) {
            let _ = links.exchange(owner, &mut self.links);
            return Err(Error::new(
                Tag::OperationFailed,
                format!("the store of the plugin {owner} failed: {}", Error::from(error).message),
            ));
        }
        host.dataplane.fib.exchange(owner, &mut self.routes);
        Ok(())
    }

    /// Takes them back once they have been carried out, each as far as it can be.
    pub(crate) fn undo(&mut self, host: &Host, owner: Owner) -> Result<(), Error> {
        let links = host
            .dataplane
            .links
            .exchange(owner, &mut self.links)
            .map_err(|error| error.to_string());
        host.dataplane.fib.exchange(owner, &mut self.routes);
        let stored =
            host.storage.exchange(&owner, &mut self.stored).map_err(|error| error.to_string());
        links.and(stored).map_err(|why| Error::new(Tag::OperationFailed, why))
    }

    /// Makes the data plane hold exactly these for the plugin, and leaves alone what is right.
    pub(crate) fn reconcile(&self, host: &Host, owner: Owner) {
        host.dataplane.links.reconcile(owner, &self.links);
        host.dataplane.fib.reconcile(owner, &self.routes);
    }
}
