//! The input to a compilation: YANG texts, and which of them to implement.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use crate::statements::{Statement, scan};
use crate::{Error, PathMark};

const STANDARD: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/standard.rs"));

const OURS: &[(&str, &str)] = &[
    ("overpane-i2rs.yang", include_str!("../yang/overpane-i2rs.yang")),
    ("overpane-agent.yang", include_str!("../yang/overpane-agent.yang")),
    (
        "overpane-subscription-deviations.yang",
        include_str!("../yang/overpane-subscription-deviations.yang"),
    ),
    (
        "ietf-restconf-subscribed-notifications.yang",
        include_str!("../yang/ietf-restconf-subscribed-notifications.yang"),
    ),
    ("nc-notifications.yang", include_str!("../yang/nc-notifications.yang")),
    ("notifications.yang", include_str!("../yang/notifications.yang")),
];

static BUILT_IN: LazyLock<Vec<Source>> = LazyLock::new(|| {
    OURS.iter().chain(STANDARD).filter_map(|(file, text)| Source::new(*file, text).ok()).collect()
});

/// What a YANG file says of itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The name of the module or submodule.
    pub name: String,
    /// Its newest revision.
    pub revision: Option<String>,
    /// Whether it is a submodule.
    pub submodule: bool,
    /// The modules that it imports and the submodules that it includes.
    pub needs: Vec<String>,
}

/// The text of one module or submodule.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// What errors call it.
    pub file: String,
    /// The YANG, with plain line feeds.
    pub text: Arc<str>,
    /// Its name and revision.
    pub header: Header,
}

impl Source {
    /// Reads the header of `text`. The rest is judged when it is compiled.
    pub fn new(file: impl Into<String>, text: &str) -> Result<Self, Error> {
        let file = file.into();
        let text: Arc<str> = text.replace("\r\n", "\n").into();
        if let Some(at) = text.find('\0') {
            let line = text[..at].matches('\n').count() as u32 + 1;
            return Err(Error::at(&file, Some(line), "a NUL character is not YANG"));
        }
        if text.contains('\r') && !text.contains('\n') {
            return Err(Error::at(&file, Some(1), "lines must end with LF or CRLF, not CR alone"));
        }
        let mut statements = scan(&text);
        let first = statements
            .next()
            .filter(|first| matches!(first.keyword, "module" | "submodule"))
            .ok_or_else(|| {
                let message = "this is not YANG: it does not begin with `module` or `submodule`";
                Error::at(&file, None, message)
            })?;
        let mut header = Header {
            name: first.argument.to_owned(),
            revision: None,
            submodule: first.keyword == "submodule",
            needs: Vec::new(),
        };
        for statement in statements {
            let argument = || statement.argument.to_owned();
            match (statement.depth, statement.keyword) {
                (1, "revision") => header.revision = header.revision.max(Some(argument())),
                (1, "import" | "include") => header.needs.push(argument()),
                (_, "ephemeral") => {
                    let message = format!(
                        "`ephemeral` is an extension, not a keyword: add \
                         `import overpane-i2rs {{ prefix i2rs; }}` and write \
                         `i2rs:ephemeral \"{}\";`",
                        if statement.argument == "only" { "only" } else { "true" }
                    );
                    return Err(Error::at(&file, Some(statement.line), message));
                }
                _ => {}
            }
        }
        Ok(Self { file, text, header })
    }

    /// The modules inside the binary: Overpane's own, then the IETF's and IANA's.
    pub fn built_in() -> &'static [Source] {
        &BUILT_IN
    }

    /// The line of the first statement that is `wanted`.
    pub(crate) fn line_of(&self, wanted: impl Fn(&Statement) -> bool) -> Option<u32> {
        scan(&self.text).find(wanted).map(|statement| statement.line)
    }
}

/// Which features of a module are on.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Features {
    /// Every feature.
    #[default]
    All,
    /// These and no others.
    Only(Vec<String>),
}

/// A module whose data nodes, operations and identities are to be served.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Implement {
    /// The module's name.
    pub module: String,
    /// Its features.
    pub features: Features,
}

/// Everything that one compilation needs.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModuleSet {
    /// The modules to implement.
    pub implement: Vec<Implement>,
    /// Where modules are found, first match first. The built-in ones come after these.
    pub sources: Vec<Source>,
    /// Marks to set by path.
    pub marks: Vec<PathMark>,
}

impl ModuleSet {
    /// Implements the module of this name with all its features.
    pub fn implement(&mut self, module: &str) {
        self.implement.push(Implement { module: module.to_owned(), features: Features::All });
    }

    /// Adds a source, and implements it unless it is a submodule.
    pub fn add(&mut self, source: Source) {
        if !source.header.submodule {
            self.implement(&source.header.name);
        }
        self.sources.push(source);
    }

    /// The source that an import of `name` resolves to.
    pub fn find(&self, name: &str, revision: Option<&str>) -> Option<&Source> {
        self.sources.iter().chain(Source::built_in()).find(|source| {
            source.header.name == name
                && revision.is_none_or(|wanted| source.header.revision.as_deref() == Some(wanted))
        })
    }
}
