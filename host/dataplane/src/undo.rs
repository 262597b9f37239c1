//! What has been done to links, kept in a file so that a start after a crash can undo it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::Prefix;

/// How to put one link back.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Undo {
    /// A link that was made again under the same name is another link.
    pub(crate) index: u32,
    pub(crate) up: Option<bool>,
    pub(crate) mtu: Option<u32>,
    pub(crate) added: Vec<Prefix>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Record {
    /// The boot and the namespace. The record dies with either, so it need not be synced.
    system: String,
    pub(crate) links: BTreeMap<String, Undo>,
    #[serde(skip)]
    file: Option<PathBuf>,
}

impl Record {
    pub(crate) fn open(file: &Path) -> io::Result<Self> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let system = format!("{} {}", boot.trim(), fs::read_link("/proc/self/ns/net")?.display());
        let earlier =
            fs::read(file).ok().and_then(|bytes| serde_json::from_slice::<Self>(&bytes).ok());
        let links = earlier.filter(|earlier| earlier.system == system).map(|earlier| earlier.links);
        file.parent().map(fs::create_dir_all).transpose()?;
        Ok(Self { system, links: links.unwrap_or_default(), file: Some(file.into()) })
    }

    /// A full disk must not stop ephemeral writes, so a failure is only logged.
    pub(crate) fn set(&mut self, name: &str, undo: &Undo) {
        let undo =
            Some(undo).filter(|undo| **undo != Undo { index: undo.index, ..Undo::default() });
        if self.links.get(name) == undo {
            return;
        }
        self.links.remove(name);
        self.links.extend(undo.map(|undo| (name.to_owned(), undo.clone())));
        let Some(file) = &self.file else { return };
        let draft = file.with_extension("new");
        let write =
            || fs::write(&draft, serde_json::to_vec(self)?).and_then(|()| fs::rename(&draft, file));
        write().unwrap_or_else(|error| {
            tracing::warn!(
                "cannot write {}, so a crash would leave {name} as it is: {error}",
                file.display()
            )
        });
    }
}
