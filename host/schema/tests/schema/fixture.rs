//! Small modules, written around their bodies.

use overpane_schema::{Error, ModuleSet, Schema, Source, compile};

/// A module whose header takes its first line. Its prefix is its name.
pub(crate) fn module(name: &str, body: &str) -> String {
    format!(
        "module {name} {{ yang-version 1.1; namespace urn:{name}; prefix {name}; \
         import overpane-i2rs {{ prefix i2rs; }}\n{body}\n}}"
    )
}

/// A submodule of `a`, which gives the marks another prefix than its module does.
pub(crate) fn submodule(name: &str, body: &str) -> String {
    format!(
        "submodule {name} {{ yang-version 1.1; belongs-to a {{ prefix own; }} \
         import overpane-i2rs {{ prefix mark; }}\n{body}\n}}"
    )
}

/// Each text is in a file that is named after its module.
pub(crate) fn set(texts: &[String]) -> Result<ModuleSet, Error> {
    let mut set = ModuleSet::default();
    for text in texts {
        set.add(Source::new(format!("{}.yang", text.split(' ').nth(1).unwrap()), text)?);
    }
    Ok(set)
}

pub(crate) fn compiled(texts: &[String]) -> Result<Schema, Error> {
    compile(&set(texts)?)
}
