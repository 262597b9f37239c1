//! Single changes to a valid document. Most break it; which do is for the two sides to say.

use super::differences;
use super::document::{Item, Scalar};
use super::generate::Generator;

pub(super) fn inject(generator: &mut Generator, mut root: Item) -> Item {
    let model = generator.model;
    let routes: Vec<_> = root.descendants().into_iter().map(|(route, _)| route).collect();
    let Some(route) = generator.rng.choice(routes) else { return root };
    let (&at, above) = route.split_last().unwrap();
    let parent = root.at(above);
    let item = &mut parent.children[at];
    let is_leaf = item.scalar.is_some();
    match generator.rng.u8(..12) {
        0 | 1 if is_leaf => {
            let all = generator.spellings(item.id);
            item.scalar = generator.rng.choice(all);
        }
        2 | 3 if is_leaf => item.scalar = generator.fitting(item.id),
        4 => item.misnamed = true,
        5 => {
            let mut twin = item.clone();
            // With other keys, a twin is a test of `unique` and `max-elements`.
            if generator.rng.bool() {
                for key in twin.children.iter_mut().filter(|child| model[child.id].is_key) {
                    key.scalar = generator.fitting(key.id);
                }
            }
            parent.children.insert(at, twin);
        }
        6 if model.module_named("orchard").is_some()
            && differences::may_annotate(model, item.id) =>
        {
            let name = generator.rng.choice(["note", "grade", "like", "unheard-of"]).unwrap();
            let text = generator.rng.choice(["a<b", "3", "9", "{orchard-bees}medlar"]).unwrap();
            item.annotation = Some((name, generator.rng.choice(Scalar::every_way(text)).unwrap()));
        }
        0..=8 => drop(parent.children.remove(at)),
        _ => add_sibling(generator, parent),
    }
    root.prune(model);
    root
}

/// Adds a node that was absent, which may be state, in another case, or under a false `when`.
fn add_sibling(generator: &mut Generator, parent: &mut Item) {
    let all = generator.model[parent.id].data_children.iter().copied();
    let absent: Vec<_> = all.filter(|&id| parent.children.iter().all(|one| one.id != id)).collect();
    if let Some(id) = generator.rng.choice(absent) {
        parent.children.extend(generator.instances(id, 4));
    }
}
