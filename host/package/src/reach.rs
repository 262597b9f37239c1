//! What a plugin's YANG and marks do to modules that are not its own.

use std::collections::BTreeSet;

use overpane_data::Model;
use overpane_schema::{ModuleId, ModuleSet, Source};

use crate::Needs;

/// A way to reach another module.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Adding nodes to it.
    Augment,
    /// Changing its nodes.
    Deviate,
    /// Marking its nodes from the manifest.
    Mark,
    /// Looking at its data from a `must`, a `when` or a leafref.
    Read,
}

impl Reach {
    /// The key under `[needs]`, which is also the word of `plugin grant`.
    pub fn key(self) -> &'static str {
        match self {
            Self::Augment => "augment",
            Self::Deviate => "deviate",
            Self::Mark => "mark",
            Self::Read => "read",
        }
    }

    /// The modules that a manifest asks to reach this way.
    pub fn asked(self, needs: &Needs) -> &[String] {
        match self {
            Self::Augment => &needs.augment,
            Self::Deviate => &needs.deviate,
            Self::Mark => &needs.mark,
            Self::Read => &needs.read,
        }
    }
}

/// How `set`, which is part of what `model` was compiled from, reaches which other modules. The
/// constraints of an augment or a deviation may read the module that it is of.
pub fn reaches(model: &Model, set: &ModuleSet) -> BTreeSet<(Reach, String)> {
    let serves =
        |module: ModuleId| set.implement.iter().any(|own| model[module].name == own.module);
    // A module that it only carries counts too, since importing one can bring it into force.
    let carried: Vec<_> = set
        .sources
        .iter()
        .filter(|source| Source::built_in().iter().all(|known| known.text != source.text))
        .collect();
    let brought = model.modules().filter(|(id, module)| {
        serves(*id) || carried.iter().any(|source| source.text == module.text)
    });
    let brought: Vec<_> = brought.map(|(id, _)| id).collect();

    let mut found = BTreeSet::new();
    for (id, module) in model.modules() {
        for (reach, by) in
            [(Reach::Augment, &module.augmented_by), (Reach::Deviate, &module.deviated_by)]
        {
            found.extend(by.iter().any(|by| brought.contains(by)).then_some((reach, id)));
        }
    }
    let read = model.modules_read_by(&|module| brought.contains(&module));
    let read: Vec<_> = read
        .into_iter()
        .filter(|module| found.iter().all(|(_, changed)| changed != module))
        .collect();
    found.extend(read.into_iter().map(|module| (Reach::Read, module)));
    found.extend(
        set.marks
            .iter()
            .filter_map(|mark| Some((Reach::Mark, model[model.find(&mark.path)?].module))),
    );
    let others = found.into_iter().filter(|(_, module)| !serves(*module));
    others.map(|(reach, module)| (reach, model[module].name.to_string())).collect()
}
