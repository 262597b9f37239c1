//! Builds the bundled plugins from source, and lists the SDK's files for `plugin new`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

use overpane_package::{Project, write_if_changed};

const BUNDLED: [&str; 4] = ["interfaces", "rib", "thermostat", "topology"];

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    if let Err(error) = build() {
        println!(
            "cargo::error=cannot build the bundled plugins: {}",
            error.to_string().replace('\n', " ")
        );
    }
}

fn build() -> Result<()> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../..").canonicalize()?;
    // Building writes beside the sources, so it works on a copy. All profiles share one.
    let shared = out.ancestors().nth(4).unwrap_or(&out).join("plugins");
    let copy = shared.join("source");
    let (plugins, sdk) = (files(&root, "plugins")?, files(&root, "sdk/rust")?);
    for file in plugins.iter().chain(&sdk) {
        write_if_changed(&copy.join(file), &fs::read(root.join(file))?)?;
    }
    let mut bundled = Vec::new();
    for name in BUNDLED {
        let package =
            Project::open(&copy.join("plugins").join(name))?.build(Some(&shared.join("build")))?;
        let file = out.join(format!("{name}.wasm"));
        write_if_changed(&file, &package.bytes)?;
        bundled.push(format!("include_bytes!({file:?})"));
    }
    write_if_changed(&out.join("bundled.rs"), format!("&[{}]", bundled.join(",")).as_bytes())?;

    let mut carried = sdk;
    carried.extend(plugins.into_iter().filter(|file| file == Path::new("plugins/Cargo.lock")));
    carried.append(&mut files(&root, "sdk/python/overpane_plugin")?);
    carried.append(&mut files(&root, "sdk/templates")?);
    let carried =
        carried.iter().map(|file| format!("({file:?}, include_str!({:?})),", root.join(file)));
    write_if_changed(
        &out.join("sdk.rs"),
        format!("&[{}]", carried.collect::<String>()).as_bytes(),
    )?;
    Ok(())
}

/// The source files under `folder`, relative to `root`. Cargo is told to watch each.
fn files(root: &Path, folder: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(root.join(&folder))? {
        let file = folder.as_ref().join(entry?.file_name());
        let is_output = ["target", "dist", "__pycache__"].iter().any(|name| file.ends_with(name))
            || file.starts_with("plugins") && file.ends_with("model.rs");
        if is_output {
            continue;
        }
        if root.join(&file).is_dir() {
            found.append(&mut files(root, &file)?);
        } else {
            println!("cargo::rerun-if-changed={}", root.join(&file).display());
            found.push(file);
        }
    }
    found.sort();
    Ok(found)
}
