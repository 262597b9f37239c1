//! Turns a project into a package.

use std::path::Path;

use anyhow::{Context, Result};
use overpane_package::{Package, Project, write_if_changed};

use super::scaffold;
use crate::folder::{read, read_text};

pub(super) fn generate(dir: &Path) -> Result<()> {
    Ok(scaffold::open(dir)?.generate()?)
}

pub(super) fn build(dir: &Path) -> Result<Package> {
    let project = scaffold::open(dir)?;
    let package = project.build(None)?;
    save(&project, &package).map(|()| package)
}

pub(super) fn pack(dir: &Path, component: &Path) -> Result<()> {
    let project = scaffold::open(dir)?;
    save(
        &project,
        &project.pack(&read(component)?).with_context(|| component.display().to_string())?,
    )
}

pub(super) fn read_package(file: &Path) -> Result<Package> {
    Package::read(read(file)?.into()).with_context(|| file.display().to_string())
}

pub(super) fn sign(file: &Path, key: &Path) -> Result<()> {
    let signed = overpane_package::sign(&read_package(file)?, &read_text(key)?)?;
    write_if_changed(file, &signed.bytes)?;
    signed.signer.iter().for_each(|signer| println!("Signed {} with {signer}", file.display()));
    Ok(())
}

fn save(project: &Project, package: &Package) -> Result<()> {
    write_if_changed(&project.output(), &package.bytes)?;
    println!("Wrote {} ({} KiB)", project.output().display(), package.bytes.len().div_ceil(1024));
    Ok(())
}
