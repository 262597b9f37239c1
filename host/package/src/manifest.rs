//! `plugin.toml`: what a plugin is, and what it asks for.

use overpane_schema::{Ephemeral, Features, Implement, Level, Marks, PathMark};
use serde::Deserialize;

use crate::Error;

/// A plugin's manifest.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    /// What the operator calls it.
    pub name: String,
    /// Its version, which is only shown.
    pub version: String,
    /// One line about it.
    #[serde(default)]
    pub description: String,
    /// The modules that it serves.
    #[serde(rename = "module")]
    pub modules: Vec<ModuleEntry>,
    #[serde(default, rename = "mark")]
    marks: Vec<Mark>,
    /// What it asks the operator for.
    #[serde(default)]
    pub needs: Needs,
}

/// A module that a plugin serves.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModuleEntry {
    /// Its name.
    pub name: String,
    /// The features that work; `*` is all of them.
    #[serde(default)]
    pub features: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Mark {
    path: String,
    ephemeral: Option<Panes>,
    #[serde(default)]
    atomic: bool,
    #[serde(default)]
    exclusive: bool,
    ephemeral_validation: Option<Level>,
    #[serde(default)]
    non_secure_ok: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(untagged, expecting = "ephemeral takes true or \"only\"")]
enum Panes {
    Flag(bool),
    Word(Ephemeral),
}

/// The capabilities that a plugin asks for. It loads only if all of them are granted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
pub struct Needs {
    /// Other modules whose configuration it reads.
    pub read: Vec<String>,
    /// Other modules that it augments.
    pub augment: Vec<String>,
    /// Other modules that it deviates.
    pub deviate: Vec<String>,
    /// Other modules whose nodes its manifest marks.
    pub mark: Vec<String>,
    /// Whether it keeps a durable map.
    pub store: bool,
    /// The forwarding tables that it fills.
    pub fib_tables: Vec<u32>,
    /// Whether it reads and configures links.
    pub links: bool,
    /// Whether it only reads them.
    pub read_links: bool,
    /// Whether it fills the pane of learned values.
    pub learn: bool,
    /// The folders that it opens.
    pub folders: Vec<Folder>,
    /// The names of the sockets that it connects to.
    pub connections: Vec<String>,
}

/// A folder that a plugin asks for. It appears to WASI as `/NAME`.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Folder {
    /// Its name.
    pub name: String,
    /// Whether the plugin writes there.
    #[serde(default)]
    pub writable: bool,
}

impl Manifest {
    /// Reads and checks a manifest.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let manifest: Self = toml::from_str(text).map_err(|error| {
            let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
            Error::Manifest(format!("line {line}: {}", error.message()))
        })?;
        let needs = &manifest.needs;
        let mut names = std::iter::once(&manifest.name)
            .chain(&needs.connections)
            .chain(needs.folders.iter().map(|folder| &folder.name));
        if let Some(name) = names.find(|name| !is_name(name)) {
            return Err(Error::Manifest(format!(
                "{name:?} is not a name; use up to 64 letters, digits, `-`, `_` and `.`, beginning with a letter"
            )));
        }
        let is_version = |c: char| c.is_ascii_alphanumeric() || "+-._~".contains(c);
        if !(1..=64).contains(&manifest.version.len()) || !manifest.version.chars().all(is_version)
        {
            return Err(Error::Manifest(format!(
                "{:?} is not a version; write one like 1.0.0",
                manifest.version
            )));
        }
        if manifest.modules.is_empty() {
            return Err(Error::Manifest(
                "it names no module; add a [[module]] with a name".to_owned(),
            ));
        }
        Ok(manifest)
    }

    /// The names of its modules.
    pub fn module_names(&self) -> Vec<String> {
        self.modules.iter().map(|module| module.name.clone()).collect()
    }

    /// Its modules, for the compiler.
    pub fn implement(&self) -> impl Iterator<Item = Implement> {
        self.modules.iter().map(|ModuleEntry { name, features }| Implement {
            module: name.clone(),
            features: if features == &["*"] {
                Features::All
            } else {
                Features::Only(features.clone())
            },
        })
    }

    /// Its marks, for the compiler.
    pub fn marks(&self) -> impl Iterator<Item = PathMark> {
        self.marks.iter().map(|mark| PathMark {
            path: mark.path.clone(),
            marks: Marks {
                ephemeral: mark.ephemeral.and_then(|panes| match panes {
                    Panes::Flag(flag) => flag.then_some(Ephemeral::Either),
                    Panes::Word(word) => Some(word),
                }),
                atomic: mark.atomic,
                exclusive: mark.exclusive,
                validation: mark.ephemeral_validation,
                non_secure: mark.non_secure_ok,
                ..Marks::default()
            },
        })
    }
}

/// Whether a plugin, or one of its folders or connections, may be called this.
pub fn is_name(name: &str) -> bool {
    name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}
