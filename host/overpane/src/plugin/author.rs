//! Turns a project into a package.

use std::path::Path;

use anyhow::{Context, Result};
use overpane_package::{Package, Project, write_if_changed};

use crate::folder::read;

pub(super) fn generate(dir: &Path) -> Result<()> {
    Ok(Project::open(dir)?.generate()?)
}

pub(super) fn build(dir: &Path) -> Result<Package> {
    let project = Project::open(dir)?;
    let package = project.build(None)?;
    save(&project, &package).map(|()| package)
}

pub(super) fn pack(dir: &Path, component: &Path) -> Result<()> {
    let project = Project::open(dir)?;
    save(
        &project,
        &project.pack(&read(component)?).with_context(|| component.display().to_string())?,
    )
}

fn save(project: &Project, package: &Package) -> Result<()> {
    write_if_changed(&project.output(), &package.bytes)?;
    println!("Wrote {} ({} KiB)", project.output().display(), package.bytes.len().div_ceil(1024));
    Ok(())
}
