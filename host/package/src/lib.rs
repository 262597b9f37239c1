//! Plugin packages: one WebAssembly component that carries its manifest, its YANG and perhaps a
//! signature in custom sections.
//!
//! This crate reads, builds and signs them. It runs none, so the agent's own build can use it.

mod manifest;
mod package;
mod project;
mod reach;
mod signature;
mod toolchain;

use std::path::{Path, PathBuf};

pub use manifest::{Folder, Manifest, ModuleEntry, Needs, is_name};
pub use package::{Package, digest};
pub use project::Project;
pub use reach::{Reach, reaches};
pub use signature::{Signer, sign};

/// Why a plugin cannot be read or built.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A file cannot be read or written.
    #[error("{}: {}", .0.display(), .1)]
    File(PathBuf, std::io::Error),
    /// The manifest is wrong.
    #[error("plugin.toml: {0}")]
    Manifest(String),
    /// The YANG is wrong.
    #[error(transparent)]
    Yang(#[from] overpane_schema::Error),
    /// The WebAssembly is not a plugin.
    #[error("{0}")]
    Component(String),
    /// The signature is wrong, or one cannot be made.
    #[error("{0}")]
    Signature(String),
    /// The compiler is missing, or failed.
    #[error("{0}")]
    Build(String),
}

fn read(file: &Path) -> Result<Vec<u8>, Error> {
    std::fs::read(file).map_err(|error| Error::File(file.into(), error))
}

/// Decodes a text file, in whichever Unicode encoding it was saved.
fn text(label: &str, bytes: &[u8]) -> Result<String, overpane_schema::Error> {
    overpane_data::charset::decode(bytes, None).map(Into::into).map_err(|error| {
        overpane_schema::Error {
            file: Some(label.to_owned()),
            line: error.line.map(|line| line as u32),
            message: error.message.clone(),
        }
    })
}

/// Reads the bytes of a YANG file.
pub fn yang_source(
    label: &str,
    bytes: &[u8],
) -> Result<overpane_schema::Source, overpane_schema::Error> {
    overpane_schema::Source::new(label, &text(label, bytes)?)
}

/// Writes a file unless it has this content already, so that builds which watch it stay fresh.
pub fn write_if_changed(file: &Path, content: &[u8]) -> Result<(), Error> {
    if std::fs::read(file).is_ok_and(|old| old == content) {
        return Ok(());
    }
    // Whoever watches the folder never sees half a file.
    let partial = file.with_extension(format!("partial-{}", std::process::id()));
    (file.parent().map_or(Ok(()), std::fs::create_dir_all))
        .and_then(|()| std::fs::write(&partial, content))
        .and_then(|()| std::fs::File::open(&partial)?.sync_all())
        .and_then(|()| std::fs::rename(&partial, file))
        .and_then(|()| std::fs::File::open(file.with_file_name("."))?.sync_all())
        .inspect_err(|_| drop(std::fs::remove_file(&partial)))
        .map_err(|error| Error::File(file.into(), error))
}
