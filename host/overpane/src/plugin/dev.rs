//! `plugin dev`: builds a project and installs it, and again at each save.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::{author, operator};
use crate::remote::Which;

/// Polling also works on network file systems, and lets an editor finish saving.
const INTERVAL: Duration = Duration::from_millis(200);

/// What a build writes.
const OUTPUTS: [&str; 5] = ["target", "dist", "__pycache__", "Cargo.lock", "src/model.rs"];

pub(super) fn run(dir: &Path, which: &Which) -> Result<()> {
    which.connect()?;
    let mut built = None;
    loop {
        let mut now = BTreeMap::new();
        collect(dir, &mut now);
        if built.as_ref() != Some(&now) {
            built = Some(now);
            let installed = author::build(dir)
                .and_then(|package| operator::install(&which.connect()?, &package.bytes));
            if let Err(error) = installed {
                eprintln!("error: {error:#}");
            }
            println!("Watching {} for changes", dir.display());
        }
        std::thread::sleep(INTERVAL);
    }
}

fn collect(folder: &Path, stamps: &mut BTreeMap<PathBuf, Option<SystemTime>>) {
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if name.starts_with(['.', '#'])
            || name.ends_with('~')
            || OUTPUTS.iter().any(|output| path.ends_with(output))
        {
            continue;
        }
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            collect(&path, stamps);
        } else {
            let stamp = path.metadata().and_then(|about| about.modified()).ok();
            stamps.insert(path, stamp);
        }
    }
}
