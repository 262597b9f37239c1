//! libyang as a judge of documents.

use std::process::Command;
use std::{env, fs};

use overpane_data::codec::Format;
use overpane_schema::{ModuleSet, Source};
use yang5::context::{Context, ContextFlags};
use yang5::data::{
    Data, DataFormat, DataParserFlags, DataPrinterFlags, DataTree, DataValidationFlags,
};

pub(crate) struct Libyang(Context);

impl Libyang {
    pub(crate) fn new(set: &ModuleSet) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for source in Source::built_in().iter().chain(&set.sources) {
            let file = folder.path().join(format!("{}.yang", source.header.name));
            fs::write(file, &*source.text).unwrap();
        }
        let flags = ContextFlags::NO_YANGLIBRARY
            | ContextFlags::REF_IMPLEMENTED
            | ContextFlags::DISABLE_SEARCHDIR_CWD;
        let mut context = Context::new(flags).unwrap();
        context.set_searchdir(folder.path()).unwrap();
        let modules: Vec<_> =
            set.implement.iter().map(|one| (one.module.as_str(), None, &["*"][..])).collect();
        context.load_modules(&modules).unwrap();
        Self(context)
    }

    /// Parses and validates a whole configuration. Asked to do both at once, libyang overlooks
    /// defaults at the top of the tree.
    pub(crate) fn read(&self, format: Format, text: &str) -> Result<DataTree<'_>, String> {
        let parser =
            DataParserFlags::STRICT | DataParserFlags::NO_STATE | DataParserFlags::NO_VALIDATION;
        DataTree::parse_string(&self.0, text, theirs(format), parser, DataValidationFlags::empty())
            .and_then(|mut tree| tree.validate(DataValidationFlags::NO_STATE).map(|()| tree))
            .map_err(|error| format!("{error} at {}", error.path.as_deref().unwrap_or("/")))
    }
}

pub(super) fn write(tree: &DataTree, format: Format, with_defaults: bool) -> String {
    let mut flags = DataPrinterFlags::WITH_SIBLINGS | DataPrinterFlags::SHRINK;
    flags.set(DataPrinterFlags::WD_ALL, with_defaults);
    // Where libyang has no XML to print it returns a null pointer, which its crate would follow.
    if format == Format::Xml && write(tree, Format::Json, with_defaults) == "{}" {
        return String::new();
    }
    tree.print_string(theirs(format), flags).unwrap()
}

fn theirs(format: Format) -> DataFormat {
    match format {
        Format::Json => DataFormat::JSON,
        Format::Xml => DataFormat::XML,
    }
}

/// libyang prints times in the local zone, and a process with threads cannot safely change its
/// own. So unless the zone is UTC already, the test called `name` runs again in a child.
pub(super) fn in_utc(name: &str, test: impl FnOnce()) {
    if env::var("TZ").is_ok_and(|zone| zone == "UTC") {
        return test();
    }
    let mut child = Command::new(env::current_exe().unwrap());
    let output = child.args(["--exact", name, "--nocapture"]).env("TZ", "UTC").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    print!("{report}{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && report.contains(" 1 passed"), "{}", output.status);
}
