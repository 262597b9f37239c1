//! `overpane validate`.

use std::path::{Path as FilePath, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use overpane_data::codec::{Content, Decoder, Encoder, Format};
use overpane_data::{Action, Edit, Model, Node, Path};
use overpane_package::yang_source;
use overpane_schema::{ModuleSet, Source};

use crate::folder::{read, read_text};

/// How many broken constraints are listed.
const MAX_LISTED: usize = 50;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A folder to find imports in, besides those of the modules and the built-in standard ones
    #[arg(short = 'p', long = "path", value_name = "YANG_DIR")]
    search: Vec<PathBuf>,
    /// A built-in standard module to load, such as ietf-interfaces
    #[arg(short, long = "module", value_name = "NAME")]
    modules: Vec<String>,
    /// Print XML instead of JSON
    #[arg(long)]
    xml: bool,
    /// Also print the defaults that are in use
    #[arg(long)]
    with_defaults: bool,
    /// .yang modules, and .json or .xml configuration, which is merged in order
    #[arg(value_name = "FILE", required_unless_present = "modules")]
    files: Vec<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let (mut set, mut documents, mut search) =
        (ModuleSet::default(), Vec::new(), arguments.search.clone());
    for file in &arguments.files {
        match file.extension().and_then(|end| end.to_str()).map(str::to_ascii_lowercase).as_deref()
        {
            Some("json") => documents.push((file, Format::Json)),
            Some("xml") => documents.push((file, Format::Xml)),
            Some("yang") => {
                set.add(yang_source(&file.to_string_lossy(), &read(file)?)?);
                search.push(folder_of(file));
            }
            _ => bail!("{}: the name must end in .yang, .json or .xml", file.display()),
        }
    }
    arguments.modules.iter().for_each(|name| set.implement(name));
    for folder in &search {
        set.sources.append(&mut sources_in(folder)?);
    }
    let model = Model::new(Arc::new(overpane_schema::compile(&set)?))?;
    if documents.is_empty() {
        return Ok(());
    }

    let mut tree = Node::root();
    for (file, format) in documents {
        let document =
            Decoder::new(&model, &Path::ROOT, Content::Config).decode(format, &read_text(file)?);
        let merged = document.and_then(|document| {
            Edit::new(Path::ROOT, Action::Merge(document)).apply(&model, &mut tree)
        });
        merged.with_context(|| file.display().to_string())?;
    }
    let violations = model.validate(&tree);
    if !violations.is_empty() {
        let mut lines: Vec<_> = violations
            .iter()
            .take(MAX_LISTED)
            .map(|violation| violation.error.to_string())
            .collect();
        lines.extend(
            (violations.len() > MAX_LISTED)
                .then(|| format!("and {} more", violations.len() - MAX_LISTED)),
        );
        bail!("{}", lines.join("\nerror: "));
    }
    if arguments.with_defaults {
        tree = model.with_defaults(&tree, &Path::ROOT, false)?.unwrap_or(tree);
    }
    let encoder = Encoder {
        pretty: true,
        ..Encoder::new(&model, if arguments.xml { Format::Xml } else { Format::Json })
    };
    Ok(encoder.encode(tree.children(), None, &mut std::io::stdout().lock())?)
}

pub(crate) fn folder_of(file: &FilePath) -> PathBuf {
    file.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(FilePath::new("."))
        .into()
}

/// The YANG files in a folder, newest revisions first. One that cannot be read as YANG is passed
/// over, since most are not needed, and one that is will be reported as missing.
pub(crate) fn sources_in(folder: &FilePath) -> Result<Vec<Source>> {
    let files = std::fs::read_dir(folder)
        .with_context(|| folder.display().to_string())?
        .flatten()
        .map(|entry| entry.path());
    let files = files.filter(|file| file.extension().is_some_and(|end| end == "yang"));
    let mut sources: Vec<_> = files
        .filter_map(|file| yang_source(&file.to_string_lossy(), &read(&file).ok()?).ok())
        .collect();
    sources.sort_by(|one, other| {
        (&other.header.revision, &one.file).cmp(&(&one.header.revision, &other.file))
    });
    Ok(sources)
}
