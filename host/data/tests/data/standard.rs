//! The modules inside the binary are all usable.

use std::sync::Arc;

use overpane_data::{Model, Node, Path};
use overpane_schema::{Source, compile};

use crate::fixture::standard;

#[test]
fn every_built_in_module_builds_a_model() {
    let modules: Vec<_> = Source::built_in().iter().filter(|one| !one.header.submodule).collect();
    assert!(modules.len() > 50);
    let failures = modules.iter().filter_map(|source| {
        let build = || -> Result<_, Box<dyn std::error::Error>> {
            let model = Model::new(Arc::new(compile(&standard(&[&source.header.name]))?))?;
            model.validate(&Node::root());
            Ok(model.with_defaults(&Node::root(), &Path::ROOT, true)?)
        };
        Some(format!("{}: {}", source.file, build().err()?))
    });
    assert_eq!(failures.collect::<Vec<_>>(), [""; 0]);
}
