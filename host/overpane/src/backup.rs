//! `overpane backup` and `overpane restore`. A backup is a tar file that ends with its checksums.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use overpane_agent::Vault;
use overpane_package::digest;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::folder::{Folder, read};
use crate::remote::Which;
use crate::validate::folder_of;

const FORMAT: u32 = 1;
const CONTENTS: &str = "overpane-backup.json";
const SETTLED: [&str; 4] = ["overpane.toml", "pki", "clients", "files"];
/// What a running agent may be writing.
const CHANGING: [&str; 2] = ["state", "plugins"];

#[derive(clap::Args)]
pub(crate) struct Backup {
    /// The file to write. It holds private keys
    file: PathBuf,
    #[command(flatten)]
    which: Which,
}

#[derive(clap::Args)]
pub(crate) struct Restore {
    /// A file from `overpane backup`
    file: PathBuf,
    /// The agent folder to make. It must be new or empty
    dir: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    #[serde(default)]
    sha256: BTreeMap<PathBuf, String>,
}

struct Archive<'f> {
    tar: tar::Builder<BufWriter<&'f File>>,
    sums: BTreeMap<PathBuf, String>,
}

impl Archive<'_> {
    fn append(&mut self, name: &Path, bytes: &[u8]) -> Result<()> {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o600);
        header.set_mtime(jiff::Timestamp::now().as_second().unsigned_abs());
        self.sums.insert(name.into(), digest(bytes));
        Ok(self.tar.append_data(&mut header, name, bytes)?)
    }

    fn add(&mut self, root: &Path, name: &Path) -> Result<()> {
        let path = root.join(name);
        if path.is_file() {
            return self.append(name, &read(&path)?);
        }
        let entries = path
            .exists()
            .then(|| fs::read_dir(&path))
            .transpose()
            .with_context(|| path.display().to_string())?;
        entries
            .into_iter()
            .flatten()
            .try_for_each(|entry| self.add(root, &name.join(entry?.file_name())))
    }
}

pub(crate) fn back_up(Backup { file, which }: &Backup) -> Result<()> {
    let folder = which.folder()?;
    ensure!(!file.exists(), "{} exists; give a new name", file.display());
    let partial = tempfile::NamedTempFile::new_in(folder_of(file))
        .with_context(|| file.display().to_string())?;
    let (lock, copy) = (folder.lock()?, folder.0.join("run/checkpoint"));
    if lock.is_none() {
        which.connect()?.call("checkpoint", json!({}))?;
    }
    let changing = Folder(if lock.is_some() { folder.0.clone() } else { copy.clone() });
    let write = || {
        Vault::check(&changing.store())?;
        let mut archive = Archive {
            tar: tar::Builder::new(BufWriter::new(partial.as_file())),
            sums: BTreeMap::new(),
        };
        SETTLED.iter().try_for_each(|name| archive.add(&folder.0, name.as_ref()))?;
        CHANGING.iter().try_for_each(|name| archive.add(&changing.0, name.as_ref()))?;
        let contents =
            serde_json::to_vec(&Contents { format: FORMAT, sha256: archive.sums.clone() })?;
        archive.append(CONTENTS.as_ref(), &contents)?;
        anyhow::Ok(
            archive
                .tar
                .into_inner()?
                .into_inner()
                .map_err(|error| error.into_error())?
                .sync_all()?,
        )
    };
    let written = write();
    let _ = fs::remove_dir_all(copy);
    written
        .and_then(|()| Ok(partial.persist_noclobber(file)?))
        .with_context(|| format!("cannot write {}", file.display()))?;
    println!("Wrote {}. It holds private keys", file.display());
    Ok(())
}

pub(crate) fn restore(Restore { file, dir }: &Restore) -> Result<()> {
    let source = File::open(file).with_context(|| file.display().to_string())?;
    Folder::create(dir, |folder| {
        unpack(source, folder).with_context(|| format!("cannot restore {}", file.display()))
    })?;
    println!("Restored {0}. Start it with: overpane serve {0}", dir.display());
    Ok(())
}

fn unpack(source: File, folder: &Folder) -> Result<()> {
    let (mut found, mut archive) = (BTreeMap::new(), tar::Archive::new(source));
    for entry in archive.entries()? {
        let (mut entry, mut bytes) =
            (entry.ok().context("it is damaged or cut short, or is not a backup")?, Vec::new());
        let name = entry.path()?.into_owned();
        entry.read_to_end(&mut bytes)?;
        if name != Path::new(CONTENTS) {
            ensure!(
                name.components().all(|part| matches!(part, std::path::Component::Normal(_))),
                "{name:?} is outside the folder"
            );
            crate::pki::write_private(&folder.0.join(&name), &bytes)?;
            found.insert(name, digest(&bytes));
            continue;
        }
        let Contents { format, sha256 } =
            serde_json::from_slice(&bytes).context("its list of contents is damaged")?;
        ensure!(
            format == FORMAT,
            "it has format {format}, and this release reads format {FORMAT}; upgrade the agent"
        );
        if let Some(name) =
            sha256.keys().chain(found.keys()).find(|name| sha256.get(*name) != found.get(*name))
        {
            bail!("{name:?} is damaged in it");
        }
        return Ok(Vault::check(&folder.store())?);
    }
    bail!("it is cut short, or is not a backup")
}
