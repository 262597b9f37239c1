//! A plugin's source folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use overpane_data::Model;
use overpane_schema::Source;

use crate::package::module_set;
use crate::{Error, Manifest, Package, read, text, toolchain, write_if_changed, yang_source};

/// A folder with a `plugin.toml`, YANG files in `yang/`, and code in Rust or Python.
pub struct Project {
    /// Where it is.
    pub folder: PathBuf,
    /// Its manifest.
    pub manifest: Manifest,
    /// Its modules, compiled.
    pub model: Model,
    manifest_text: String,
    sources: Vec<Source>,
}

impl Project {
    /// Reads the manifest and compiles the YANG.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let manifest_text = text("plugin.toml", &read(&folder.join("plugin.toml"))?)?;
        let manifest = Manifest::parse(&manifest_text)?;
        let entries = std::fs::read_dir(folder.join("yang")).into_iter().flatten().flatten();
        let mut files: Vec<_> = entries
            .map(|entry| entry.path())
            .filter(|file| file.extension().is_some_and(|end| end == "yang"))
            .collect();
        files.sort();
        let sources =
            files.iter().map(|file| Ok(yang_source(&file.to_string_lossy(), &read(file)?)?));
        let sources = sources.collect::<Result<Vec<_>, Error>>()?;
        let schema = overpane_schema::compile(&module_set(&manifest, &sources))?;
        let model = Model::new(Arc::new(schema))
            .map_err(|error| overpane_schema::Error::new(error.to_string()))?;
        Ok(Self { folder: folder.into(), manifest, model, manifest_text, sources })
    }

    /// Whether the code is Python.
    pub fn is_python(&self) -> bool {
        self.folder.join("plugin.py").exists()
    }

    /// Writes `src/model.rs` for a Rust plugin.
    pub fn generate(&self) -> Result<(), Error> {
        if self.is_python() {
            return Ok(());
        }
        let rust = overpane_generate::rust(&self.model, &self.manifest.module_names());
        write_if_changed(&self.folder.join("src/model.rs"), rust.as_bytes())
    }

    /// Compiles and packs the plugin. `target` is a folder for Cargo other than its usual one.
    pub fn build(&self, target: Option<&Path>) -> Result<Package, Error> {
        if self.is_python() {
            return self.pack(&toolchain::python(&self.folder)?);
        }
        self.generate()?;
        self.pack(&toolchain::rust(&self.folder, target)?)
    }

    /// Packs a component from any toolchain.
    pub fn pack(&self, component: &[u8]) -> Result<Package, Error> {
        Package::pack(component, &self.manifest_text, &self.sources)
    }

    /// Where the package belongs.
    pub fn output(&self) -> PathBuf {
        self.folder.join(format!("dist/{}.wasm", self.manifest.name))
    }
}
