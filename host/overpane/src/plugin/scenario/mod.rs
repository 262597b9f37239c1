//! `plugin test`: runs scenario files through the real agent and sandbox, with no server.

mod step;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use overpane_agent::{ADMIN, Startup};
use overpane_package::Package;
use overpane_sandbox::{Folders, Loader};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use toml::Spanned;

use super::author;
use crate::folder::{Folder, parse_toml, read_text};
use step::{Stage, Step};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A project, which is built first, or a .wasm file
    #[arg(default_value = ".")]
    plugin: PathBuf,
    /// Scenario files. By default, the project's tests/*.toml
    #[arg(value_name = "SCENARIO")]
    scenarios: Vec<PathBuf>,
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "warn")]
    log_level: tracing::Level,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scenario {
    /// Priorities by name.
    #[serde(default)]
    clients: BTreeMap<String, u32>,
    /// Other plugins and bare modules to load, relative to the scenario.
    #[serde(default)]
    with: Vec<PathBuf>,
    /// Members of the plugin's `grants`, besides what can be granted from its manifest alone.
    #[serde(default)]
    grants: Map<String, Value>,
    #[serde(default)]
    limits: Map<String, Value>,
    step: Vec<Spanned<Step>>,
}

pub(super) fn run(Arguments { plugin, scenarios, log_level }: &Arguments) -> Result<()> {
    let mut files = scenarios.clone();
    if files.is_empty() {
        let found = fs::read_dir(plugin.join("tests"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        files.extend(found.filter(|file| file.extension().is_some_and(|end| end == "toml")));
        files.sort();
    }
    ensure!(
        !files.is_empty(),
        "there is no scenario; name one, or write one in the project's tests folder as NAME.toml"
    );
    let package =
        if plugin.is_dir() { author::build(plugin)? } else { author::read_package(plugin)? };
    crate::serve::log(*log_level);
    let (runtime, cache, mut failed) = (crate::serve::runtime()?, tempfile::tempdir()?, 0);
    for file in &files {
        match play(file, &package, cache.path(), runtime.handle()) {
            Ok(()) => println!("ok      {}", file.display()),
            Err(error) => {
                println!(
                    "FAILED  {}\n  {}",
                    file.display(),
                    format!("{error:#}").replace('\n', "\n  ")
                );
                failed += 1;
            }
        }
    }
    println!("{} passed, {failed} failed", files.len() - failed);
    ensure!(failed == 0, "{failed} of {} scenarios failed", files.len());
    Ok(())
}

fn play(
    file: &Path,
    package: &Package,
    cache: &Path,
    runtime: &tokio::runtime::Handle,
) -> Result<()> {
    let text = read_text(file)?;
    let scenario: Scenario = parse_toml(&text)?;
    let scratch = tempfile::tempdir()?;
    let folder = Folder(scratch.path().into());
    let (agent, folders) =
        (folder.agent(Startup::Running)?, Folders { cache: cache.into(), ..folder.for_plugins() });

    let mut plugins = vec![settings(package)];
    plugins[0]["limits"] = scenario.limits.into();
    scenario.grants.into_iter().for_each(|(name, grant)| plugins[0]["grants"][name] = grant);
    fs::write(folders.plugins.join(format!("{}.wasm", package.manifest.name)), &package.bytes)?;
    for other in scenario.with.iter().map(|other| crate::validate::folder_of(file).join(other)) {
        if other.extension().is_some_and(|end| end == "wasm") {
            plugins.push(settings(&author::read_package(&other)?));
        }
        fs::write(
            folders.plugins.join(other.file_name().unwrap_or_default()),
            crate::folder::read(&other)?,
        )?;
    }
    let clients: Vec<_> = scenario
        .clients
        .iter()
        .map(|(name, priority)| json!({"name": name, "priority": priority}))
        .collect();
    crate::init::configure(&agent, &clients, &plugins)?;

    let names = scenario.clients.keys().map(String::as_str).chain([ADMIN]);
    let mut stage = Stage::new(&agent, names)?;
    let loader = Loader::start(
        &agent,
        folders,
        overpane_dataplane::Dataplane::memory(),
        crate::compiler(),
        runtime.clone(),
    )?;
    let errors = loader.errors();
    ensure!(errors.is_empty(), errors.join("\n"));
    scenario.step.iter().try_for_each(|step| {
        let line = text[..step.span().start].matches('\n').count() + 1;
        stage.play(step.get_ref()).with_context(|| format!("the step on line {line}"))
    })
}

fn settings(package: &Package) -> Value {
    json!({"name": package.manifest.name, "grants": overpane_sandbox::grants_for(&package.manifest.needs)})
}
