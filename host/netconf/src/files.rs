//! The files that `<url>` names. They are all in one folder, which no URL or link can leave.

use std::io::{self, Write};
use std::path::Path;

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use overpane_data::{Error, Tag, charset};
use percent_encoding::percent_decode_str;

pub(crate) struct Files(Dir);

fn failed(url: &str, error: &io::Error) -> Error {
    let tag = match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => Tag::InvalidValue,
        _ => Tag::OperationFailed,
    };
    Error::new(tag, format!("{url}: {error}"))
}

pub(crate) fn name(url: &str) -> Result<String, Error> {
    let name = url
        .strip_prefix("file:")
        .map(|rest| rest.trim_start_matches("//localhost/").trim_start_matches('/'));
    let name = name
        .and_then(|name| percent_decode_str(name).decode_utf8().ok())
        .filter(|name| !name.is_empty() && !name.contains('/') && !name.starts_with('.'));
    name.map(Into::into).ok_or_else(|| {
        Error::invalid(format!(
            "{url:.200?} is not a file in the agent's `files` folder; write it as file:///NAME"
        ))
    })
}

impl Files {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        std::fs::create_dir_all(folder)?;
        Dir::open_ambient_dir(folder, cap_std::ambient_authority()).map(Self)
    }

    pub(crate) fn read(&self, url: &str) -> Result<String, Error> {
        let bytes = self.0.read(name(url)?).map_err(|error| failed(url, &error))?;
        Ok(charset::decode(&bytes, None).map_err(|error| error.context(url))?.into_owned())
    }

    /// The file is replaced whole or not at all. `writer` keeps two sessions' drafts apart.
    pub(crate) fn write(
        &self,
        url: &str,
        writer: u32,
        content: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<(), Error> {
        let (name, draft) = (name(url)?, format!(".draft-{writer}"));
        let write = || {
            let mut file = self.0.open_with(
                &draft,
                OpenOptions::new().write(true).create(true).truncate(true).mode(0o600),
            )?;
            content(&mut file)?;
            file.sync_all()?;
            self.0.rename(&draft, &self.0, &name)
        };
        write().map_err(|error| {
            let _ = self.0.remove_file(&draft);
            failed(url, &error)
        })
    }

    pub(crate) fn delete(&self, url: &str) -> Result<(), Error> {
        self.0.remove_file(name(url)?).map_err(|error| failed(url, &error))
    }
}
