//! A copy of all that a running agent changes in its folder, taken at one moment.

use std::path::Path;
use std::{fs, io};

use overpane_agent::Agent;
use overpane_data::{Error, Tag};

use crate::Host;

/// The caller keeps plugins from being loaded meanwhile.
pub(super) fn make(agent: &Agent, host: &Host) -> Result<(), Error> {
    let to = host.home.join("run/checkpoint");
    let clear = || drop(fs::remove_dir_all(&to));
    clear();
    let both = || {
        ["state", "plugins"].iter().try_for_each(|name| copy(&host.home.join(name), &to.join(name)))
    };
    agent.at_rest(|| host.storage.0.at_rest(both)).map_err(|error| {
        clear();
        Error::new(Tag::OperationFailed, format!("the copy in run/checkpoint failed: {error}"))
    })
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if from.is_file() {
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir_all(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        entry.and_then(|entry| copy(&entry.path(), &to.join(entry.file_name())))
    })
}
