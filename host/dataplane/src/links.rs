//! The links. In memory there are a loopback and two Ethernet ports.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::{Error, Owner, Prefix};

/// Each link's name, whether it is up, and its MTU, until a plugin says otherwise.
const SIMULATED: [(&str, bool, u32); 3] =
    [("lo", true, 65536), ("eth0", false, 1500), ("eth1", false, 1500)];

/// A link as it is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Link {
    /// Its name.
    pub name: String,
    /// Whether it is administratively up.
    pub up: bool,
    /// Its MTU.
    pub mtu: u32,
    /// Its addresses.
    pub addresses: Vec<Prefix>,
}

/// What a plugin wants of a link.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LinkSettings {
    /// Whether it is to be up.
    pub up: Option<bool>,
    /// Its MTU.
    pub mtu: Option<u32>,
    /// Addresses to add.
    pub addresses: Vec<Prefix>,
}

/// Settings by link, where none takes them back.
pub type LinkChanges = BTreeMap<String, Option<LinkSettings>>;

/// The links, and who has configured which.
#[derive(Default)]
pub struct Links(Mutex<BTreeMap<String, (Owner, LinkSettings)>>);

impl Links {
    /// Every link.
    pub fn all(&self) -> Vec<Link> {
        let configured = self.0.lock();
        let link = |(name, up, mtu): (&str, bool, u32)| {
            let settings =
                configured.get(name).map(|(_, settings)| settings.clone()).unwrap_or_default();
            Link {
                name: name.to_owned(),
                up: settings.up.unwrap_or(up),
                mtu: settings.mtu.unwrap_or(mtu),
                addresses: settings.addresses,
            }
        };
        SIMULATED.map(link).into()
    }

    /// Fails if the link does not exist, or is another plugin's.
    pub fn check(&self, owner: Owner, name: &str) -> Result<(), Error> {
        match self.0.lock().get(name) {
            Some((theirs, _)) if *theirs != owner => {
                Err(Error::LinkTaken(name.to_owned(), *theirs))
            }
            _ if SIMULATED.iter().any(|(known, ..)| *known == name) => Ok(()),
            _ => Err(Error::NoLink(name.to_owned())),
        }
    }

    /// Makes the changes, except to other plugins' links, and leaves in their place those that undo
    /// them.
    pub fn exchange(&self, owner: Owner, changes: &mut LinkChanges) {
        let mut configured = self.0.lock();
        for (name, settings) in changes {
            if configured.get(name).is_none_or(|(theirs, _)| *theirs == owner) {
                let old = match settings.take() {
                    Some(settings) => configured.insert(name.clone(), (owner, settings)),
                    None => configured.remove(name),
                };
                *settings = old.map(|(_, settings)| settings);
            }
        }
    }

    /// Makes the owner's settings exactly those in `wanted`.
    pub fn reconcile(&self, owner: Owner, wanted: &LinkChanges) {
        let mut changes: LinkChanges =
            self.0.lock().keys().map(|name| (name.clone(), None)).collect();
        changes.extend(wanted.clone());
        self.exchange(owner, &mut changes);
    }
}
