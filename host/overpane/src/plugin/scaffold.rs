//! `plugin new`, and the copy of the SDK that a project builds against.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf, absolute};

use anyhow::{Context, Result, bail, ensure};
use heck::{ToSnakeCase, ToUpperCamelCase};
use overpane_data::Model;
use overpane_package::{Project, Reach, reaches, write_if_changed, yang_source};
use overpane_schema::{ModuleSet, Source};

use crate::folder::read;
use crate::validate::{folder_of, sources_in};

/// Files by their paths in the source tree.
const SDK: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/sdk.rs"));

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The folder to make, which also names the plugin. It must be new or empty
    dir: PathBuf,
    /// A module to serve: a file, or the name of a standard module such as ietf-system
    #[arg(long, value_name = "FILE", required = true)]
    yang: Vec<PathBuf>,
    /// The handler's language
    #[arg(long, default_value = "rust")]
    lang: Language,
    /// A folder to find imports in, besides those of the modules and the built-in standard ones
    #[arg(short = 'p', long = "path", value_name = "YANG_DIR")]
    search: Vec<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    Rust,
    Python,
}

fn under(folder: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    SDK.iter().filter_map(move |(path, text)| Some((path.strip_prefix(folder)?, *text)))
}

/// Opens a project, and brings its copy of the SDK in step with this binary.
pub(super) fn open(dir: &Path) -> Result<Project> {
    ensure!(
        dir.join("plugin.toml").exists(),
        "{} has no plugin.toml; make a project with `overpane plugin new DIR --yang FILE`",
        dir.display()
    );
    let project = Project::open(dir)?;
    let cargo = fs::read_to_string(dir.join("Cargo.toml")).unwrap_or_default();
    let copies: &[_] = match project.is_python() {
        true => &[("sdk/python/", "python"), ("sdk/rust/wit/", "wit")],
        false if cargo.contains(".overpane/sdk") => &[("sdk/rust/", "sdk")],
        false => &[],
    };
    for (from, to) in copies {
        for (file, text) in under(from) {
            write_if_changed(&dir.join(".overpane").join(to).join(file), text.as_bytes())?;
        }
    }
    Ok(project)
}

pub(super) fn new(arguments: &Arguments) -> Result<()> {
    let dir = &arguments.dir;
    ensure!(
        !dir.exists()
            || fs::read_dir(dir).with_context(|| dir.display().to_string())?.next().is_none(),
        "{} is not empty; give a new or empty folder",
        dir.display()
    );
    let set = gather(arguments)?;
    let model = Model::new(overpane_schema::compile(&set)?.into())?;
    let module = &set
        .implement
        .first()
        .context("these are all submodules; give the module that includes them")?
        .module;
    let folder = absolute(dir)?.file_name().map(|name| name.to_string_lossy().into_owned());
    let name =
        folder.filter(|name| overpane_package::is_name(name)).unwrap_or_else(|| module.clone());

    let mut files = vec![("plugin.toml".to_owned(), manifest(&name, &model, &set))];
    files.extend(
        set.sources
            .iter()
            .map(|source| (format!("yang/{}.yang", source.header.name), source.text.to_string())),
    );
    let language = match arguments.lang {
        Language::Rust => "sdk/templates/rust/",
        Language::Python => "sdk/templates/python/",
    };
    for (file, text) in under(language).chain(under("sdk/templates/any/")) {
        let text = text
            .replace("__NAME__", &name)
            .replace("__CRATE__", &format!("{}_plugin", name.to_snake_case()))
            .replace("__MODULE__", module)
            .replace("__TYPE__", &name.to_upper_camel_case());
        files.push((file.strip_suffix(".in").unwrap_or(file).to_owned(), text));
    }
    if let Language::Rust = arguments.lang {
        // The versions that the SDK was tested with. Cargo drops the entries that do not apply.
        files.extend(under("plugins/").map(|(file, text)| (file.to_owned(), text.to_owned())));
    }
    files.iter().try_for_each(|(file, text)| write_if_changed(&dir.join(file), text.as_bytes()))?;
    open(dir)?.generate()?;
    println!("Made {0}. Build it with: overpane plugin build {0}", dir.display());
    Ok(())
}

/// The modules to serve, and the files that they need and the agent does not have built in.
fn gather(Arguments { yang, search, .. }: &Arguments) -> Result<ModuleSet> {
    let (mut set, mut nearby) = (ModuleSet::default(), ModuleSet::default());
    for file in yang {
        let standard =
            Source::built_in().iter().find(|source| Path::new(&source.header.name) == file);
        match standard.filter(|_| !file.is_file()) {
            Some(source) => set.add(source.clone()),
            None if !file.exists() => {
                bail!("{} is neither a file nor a standard module", file.display())
            }
            None => {
                set.add(yang_source(&file.to_string_lossy(), &read(file)?)?);
                nearby.sources.append(&mut sources_in(&folder_of(file))?);
            }
        }
    }
    for folder in search {
        nearby.sources.append(&mut sources_in(folder)?);
    }
    let mut next = 0;
    while let Some(needs) = set.sources.get(next).map(|source| source.header.needs.clone()) {
        for found in needs.iter().filter_map(|name| nearby.find(name, None)) {
            if set.find(&found.header.name, None).is_none_or(|known| known.text != found.text)
                && set.sources.iter().all(|source| source.header.name != found.header.name)
            {
                set.sources.push(found.clone());
            }
        }
        next += 1;
    }
    // An identity can be used only if its module is served (RFC 7950, 9.10.2).
    let imported: BTreeSet<_> =
        set.sources.iter().flat_map(|source| source.header.needs.clone()).collect();
    for name in imported {
        let has_identities =
            |source: &Source| name.starts_with("iana-") && source.text.contains("\n  identity ");
        if set.find(&name, None).is_some_and(has_identities)
            && set.implement.iter().all(|own| own.module != name)
        {
            set.implement(&name);
        }
    }
    Ok(set)
}

fn manifest(name: &str, model: &Model, set: &ModuleSet) -> String {
    let mut text = format!("name = {name:?}\nversion = \"0.1.0\"\n");
    for module in
        set.implement.iter().filter_map(|own| model.module_named(&own.module)).map(|id| &model[id])
    {
        let _ = write!(text, "\n[[module]]\nname = {:?}\n", module.name.as_str());
        if !module.features.is_empty() {
            let features: String =
                module.features.iter().map(|feature| format!("    {feature:?},\n")).collect();
            let _ = write!(
                text,
                "# Clients are told that these work. Take out those that do not.\nfeatures = [\n{features}]\n"
            );
        }
    }
    let reaches = reaches(model, set);
    if !reaches.is_empty() {
        text += "\n[needs]\n";
    }
    for reach in [Reach::Read, Reach::Augment, Reach::Deviate] {
        let modules: Vec<_> =
            reaches.iter().filter(|(how, _)| *how == reach).map(|(_, module)| module).collect();
        if !modules.is_empty() {
            let _ = writeln!(text, "{} = {modules:?}", reach.key());
        }
    }
    text
}
