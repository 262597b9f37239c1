//! The files behind the loader: the watched folder, and copies of what has served.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::unit::Unit;

/// What last served under one name. It is stored in the same step as the data, so it always tells
/// which schema that data was written for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) file: String,
    pub(super) digest: String,
    pub(super) previous: Option<String>,
}

pub(super) type Records = BTreeMap<String, Record>;

/// A file's name, and what it holds.
pub(super) type Found = (String, Result<Arc<Unit>, String>);

/// When a file last changed, its inode and its size.
type Stamp = (i64, i64, u64, u64);

pub(super) struct Shelf {
    pub(super) watched: PathBuf,
    /// Holds each file under its digest.
    archive: PathBuf,
    seen: HashMap<String, (Stamp, Result<Arc<Unit>, String>)>,
}

impl Shelf {
    pub(super) fn new(watched: PathBuf, archive: PathBuf) -> Self {
        Self { watched, archive, seen: HashMap::new() }
    }

    /// Every plugin and YANG file in the watched folder, the latest to change last.
    pub(super) fn scan(&mut self) -> io::Result<Vec<Found>> {
        let mut seen = HashMap::new();
        for entry in std::fs::read_dir(&self.watched)? {
            let file = entry?.path();
            let name = file
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .replace(char::is_control, "?");
            let is_wanted =
                !name.starts_with('.') && (name.ends_with(".wasm") || name.ends_with(".yang"));
            let Some(about) = file.metadata().ok().filter(|about| is_wanted && about.is_file())
            else {
                continue;
            };
            let stamp = (about.ctime(), about.ctime_nsec(), about.ino(), about.size());
            let read = || {
                (
                    stamp,
                    std::fs::read(&file)
                        .map_err(|error| error.to_string())
                        .and_then(|bytes| Unit::read(&name, bytes.into())),
                )
            };
            let known =
                self.seen.remove(&name).filter(|(old, _)| *old == stamp).unwrap_or_else(read);
            seen.insert(name, known);
        }
        self.seen = seen;
        let mut found: Vec<_> = self.seen.iter().collect();
        found.sort_by_key(|(name, (stamp, _))| (*stamp, *name));
        Ok(found.into_iter().map(|(name, (_, unit))| (name.clone(), unit.clone())).collect())
    }

    /// Leaves `unit`, or with none nothing, as the only file for `name` in the watched folder.
    pub(super) fn place(&mut self, name: &str, unit: Option<&Unit>) -> io::Result<()> {
        let kept = unit.map(Unit::file_name);
        if let Some((file, unit)) = kept.as_ref().zip(unit) {
            write_durably(&self.watched.join(file), &unit.bytes)?;
        }
        for (file, found) in self.scan()? {
            let is_its = found.map_or_else(
                |_| file.rsplit_once('.').is_some_and(|(stem, _)| stem == name),
                |unit| unit.name == name,
            );
            if is_its && Some(&file) != kept.as_ref() {
                std::fs::remove_file(self.watched.join(file))?;
            }
        }
        Ok(())
    }

    pub(super) fn archive(&self, unit: &Unit) -> io::Result<()> {
        let file = self.archive.join(&unit.digest);
        if file.exists() { Ok(()) } else { write_durably(&file, &unit.bytes) }
    }

    pub(super) fn archived(&self, digest: &str) -> Result<Arc<Unit>, String> {
        let file = self.archive.join(digest);
        let bytes = std::fs::read(&file).map_err(|error| {
            format!("the copy of an earlier version, {}, cannot be read: {error}", file.display())
        })?;
        Unit::read(digest, bytes.into())
    }

    /// Deletes the copies that no record names.
    pub(super) fn tidy(&self, records: &Records) {
        for entry in std::fs::read_dir(&self.archive).into_iter().flatten().flatten() {
            let is_named = |record: &Record| {
                record
                    .previous
                    .iter()
                    .chain([&record.digest])
                    .any(|digest| entry.file_name() == **digest)
            };
            if !records.values().any(is_named) {
                // One that stays is only a waste of space.
                let _ = std::fs::remove_file(entry.path());
            }
        }
    }
}

fn write_durably(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let (folder, partial) = (file.parent().unwrap_or(file), file.with_file_name(".partial"));
    std::fs::create_dir_all(folder)?;
    let mut out = std::fs::File::create(&partial)?;
    out.write_all(bytes)?;
    out.sync_all()?;
    std::fs::rename(&partial, file)?;
    std::fs::File::open(folder)?.sync_all()
}
