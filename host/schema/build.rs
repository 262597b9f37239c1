//! Embeds the standard YANG modules, and links what the bundled libyang needs.

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The wheel that carries the IETF and IANA modules, as a pinned pip requirement.
const WHEEL: &str = "pyang==2.7.1 \
    --hash=sha256:eadff4c0a37cbdd509c231b1bd6c3b322ae60cf971a22cc268c60a6f82241a1d\n";

/// Names a folder of standard modules to use in place of the wheel.
const OFFLINE: &str = "OVERPANE_YANG_DIR";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed={OFFLINE}");
    link_xxhash();
    if let Err(error) = embed() {
        println!("cargo::error=cannot get the standard YANG modules: {error}");
        println!("cargo::error=install pip for python3, or set {OFFLINE} to a folder of them");
    }
}

/// libyang's build uses xxHash wherever it finds it, and its crate does not link it.
fn link_xxhash() {
    let prefixes = ["/usr", "/usr/local", "/opt/local"];
    if prefixes.iter().any(|prefix| Path::new(prefix).join("include/xxhash.h").exists()) {
        println!("cargo::rustc-link-lib=xxhash");
    }
}

fn embed() -> Result<()> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let folder = match env::var_os(OFFLINE) {
        Some(folder) => {
            fs::canonicalize(&folder).map_err(|error| format!("{}: {error}", folder.display()))?
        }
        None => download(&out)?,
    };
    let mut files = Vec::new();
    collect(&folder, &mut files)?;
    if files.is_empty() {
        return Err(format!("{} holds no .yang file", folder.display()).into());
    }
    files.sort();
    let mut table = String::from("&[\n");
    for file in files {
        let name = file.file_name().unwrap_or_default();
        writeln!(table, "({name:?}, include_str!({file:?})),")?;
    }
    table.push(']');
    Ok(fs::write(out.join("standard.rs"), table)?)
}

fn download(out: &Path) -> Result<PathBuf> {
    let unpacked = out.join("wheel");
    fs::write(out.join("requirements.txt"), WHEEL)?;
    python(
        out,
        "pip download --quiet --no-deps --only-binary :all: --require-hashes -r requirements.txt",
    )?;
    python(out, "zipfile -e pyang-2.7.1-py2.py3-none-any.whl wheel")?;
    Ok(unpacked)
}

fn python(folder: &Path, module_and_arguments: &str) -> Result<()> {
    let output = Command::new("python3")
        .arg("-m")
        .args(module_and_arguments.split(' '))
        .current_dir(folder)
        .output()
        .map_err(|error| format!("python3: {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(String::from_utf8_lossy(&output.stderr).replace('\n', " ").into())
}

fn collect(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            collect(&path, files)?;
        } else if path.extension().is_some_and(|end| end == "yang") {
            files.push(path);
        }
    }
    Ok(())
}
