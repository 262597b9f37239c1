//! After any edits, incremental validation finds what validation from scratch does.

use std::collections::BTreeSet;

use fastrand::Rng;
use overpane_data::codec::Format;
use overpane_data::validate::Index;
use overpane_data::{Action, Edit, Key, List, Model, Node, Path, Position, Step, Value};
use overpane_schema::{Kind, NodeId, TypeKind};

use crate::fixture::{self, DEPOT, seeds, write};

/// Makes random edits to the depot.
struct Editor {
    model: &'static Model,
    rng: Rng,
    /// How far ids may stray from the few that everything else refers to.
    ids: i64,
}

impl Editor {
    fn value(&mut self, id: NodeId) -> Value {
        let model = self.model;
        let mut of = model[id].value_type.unwrap();
        if let TypeKind::Leafref { real, .. } = model[of].kind {
            of = real;
        }
        match &model[of].kind {
            TypeKind::Bool => Value::Bool(self.rng.bool()),
            TypeKind::Empty => Value::Empty,
            TypeKind::Instance { .. } => {
                let target = std::iter::repeat_with(|| self.path()).find(|path| {
                    path.last()
                        .is_some_and(|last| last.key.is_some() || model[last.id].list.is_none())
                });
                Value::Path(target.unwrap().display(model).to_string().into())
            }
            TypeKind::Union(_) if self.rng.u8(..5) == 0 => Value::Enum("none".into()),
            TypeKind::Int(_, Some(range)) if range.contains(100) && self.rng.u8(..3) == 0 => {
                Value::Int(self.rng.i64(0..self.ids))
            }
            _ => Value::Int(self.rng.i64(0..4)),
        }
    }

    fn key(&mut self, list: NodeId) -> Key {
        match self.model[list].keys() {
            [] => self.value(list).into(),
            keys => Key::new(keys.iter().map(|&key| self.value(key)).collect()),
        }
    }

    /// A path to any node but a key, and now and then to a whole list.
    fn path(&mut self) -> Path {
        let model = self.model;
        let targets =
            model.nodes().skip(1).filter(|(_, node)| !node.kind.is_branch() && !node.is_key);
        let (target, _) = self.rng.choice(targets.collect::<Vec<_>>()).unwrap();
        let outward = std::iter::successors(Some(target), |&id| Some(model[id].data_parent));
        let ids: Vec<_> = outward.take_while(|&id| id != NodeId::ROOT).collect();
        let steps = ids.into_iter().rev().map(|id| {
            let whole = id == target && self.rng.u8(..8) == 0;
            Step { id, key: (model[id].list.is_some() && !whole).then(|| self.key(id)) }
        });
        steps.collect()
    }

    /// Data to put at a step. `share` is the chance of each child.
    fn node(&mut self, step: &Step, share: f64) -> Node {
        let model = self.model;
        let schema = &model[step.id];
        match (schema.kind, &step.key) {
            (Kind::Leaf, _) => Node::leaf(step.id, self.value(step.id)),
            (Kind::LeafList, Some(key)) => Node::leaf(step.id, key.values()[0].clone()),
            (Kind::List | Kind::LeafList, None) => {
                let mut entries = List::of(schema);
                for _ in 0..self.rng.u8(..4) {
                    let key = self.key(step.id);
                    entries.insert(key.clone(), self.node(&Step::entry(step.id, key), share));
                }
                Node::list(step.id, entries)
            }
            _ => {
                let mut node = Node::bare(model, step);
                for &id in schema.data_children.iter().filter(|&&id| !model[id].is_key) {
                    let rival = |other: &Node| model.exclude_each_other(id, other.id());
                    if self.rng.f64() < share && !node.children().iter().any(rival) {
                        node.set_child(model, id, Some(self.node(&id.into(), share)));
                    }
                }
                node
            }
        }
    }

    fn edit(&mut self) -> Edit {
        let mut path = self.path();
        // Entries and containers are few among the targets, and deserve more than their share.
        if path.len() > 1 && self.rng.u8(..4) == 0 {
            path = path.parent();
        }
        let last = path.last().unwrap().clone();
        let node = self.node(&last, 0.3);
        let action = match self.rng.u8(..12) {
            0 => Action::Create(node),
            1..=5 => Action::Merge(node),
            6 | 7 => Action::Replace(node),
            8 => Action::Move,
            9 => Action::Delete,
            _ => Action::Remove,
        };
        let is_ordered = last.key.is_some() && self.model[last.id].is_user_ordered();
        let position = is_ordered.then(|| match self.rng.u8(..6) {
            0 => Some(Position::First),
            1 => Some(Position::Last),
            2 => Some(Position::Before(self.key(last.id))),
            3 => Some(Position::After(self.key(last.id))),
            _ => None,
        });
        Edit { path, action, position: position.flatten() }
    }

    /// A depot with `count` bins and as many vans.
    fn stocked(&mut self, count: i64) -> Node {
        let mut tree = Node::root();
        for list in ["/depot:store/bin", "/depot:van"] {
            for id in 0..count {
                let path = fixture::path(self.model, &format!("{list}[id='{id}']"));
                let node = self.node(path.last().unwrap(), 0.1);
                Edit::new(path, Action::Create(node)).apply(self.model, &mut tree).unwrap();
            }
        }
        tree
    }
}

/// Returns the app-tag, or else the tag, of every kind of violation that it met.
fn run(seed: u64, entries: i64, steps: usize) -> BTreeSet<String> {
    // A model learns what validation reads, and this one must not learn it from its rival.
    let model = &Model::new(DEPOT.schema().clone()).unwrap();
    let mut editor = Editor { model: &DEPOT, rng: Rng::with_seed(seed), ids: entries + 6 };
    let mut tree = editor.stocked(entries);
    let mut index = Index::new(model, &tree);
    let (mut snapshots, mut kinds) = (Vec::new(), BTreeSet::new());
    for step in 0..steps {
        let (before, mut done) = (tree.clone(), Vec::new());
        for _ in 0..editor.rng.choice([1, 1, 1, 2, 5]).unwrap() {
            let (edit, untouched) = (editor.edit(), tree.clone());
            // Long lists are to stay long.
            let sweeps = edit.path.iter().all(|step| step.key.is_none())
                && !matches!(edit.action, Action::Merge(_))
                && matches!(model[edit.path.id()].name.as_str(), "store" | "bin" | "van");
            if sweeps && entries > 100 {
                continue;
            }
            done.push(format!(
                "{} {:?} {:?}",
                edit.path.display(model),
                edit.action,
                edit.position
            ));
            if edit.apply(model, &mut tree).is_err() {
                assert!(tree.is_same(&untouched), "a refused edit changed the tree: {done:?}");
            }
        }
        index = index.updated(model, &before, &tree);
        let expected = DEPOT.validate(&tree);
        if !index.violations().eq(&expected) {
            let missed = expected.iter().filter(|one| !index.violations().any(|it| it == *one));
            let stale = index.violations().filter(|one| !expected.contains(one));
            panic!(
                "seed {seed}, step {step}: {done:#?}\nmissed {:#?}\nstale {:#?}\nbefore: {}",
                missed.map(|one| one.error.to_string()).collect::<Vec<_>>(),
                stale.map(|one| one.error.to_string()).collect::<Vec<_>>(),
                write(model, Format::Json, &before),
            );
        }
        for error in expected.iter().map(|one| &one.error) {
            kinds.insert(error.app_tag.clone().unwrap_or(error.tag.name().to_owned()));
        }
        if step % 10 == 0 {
            snapshots.push((
                tree.clone(),
                index.clone(),
                write(model, Format::Json, &tree),
                expected,
            ));
        }
        // A transaction that is rolled back leaves its successor to start from an older version.
        if editor.rng.u8(..40) == 0 {
            (tree, index, ..) = editor.rng.choice(&snapshots).unwrap().clone();
        }
    }
    assert!(tree.get(&fixture::path(model, "/depot:van")).map_or(0, length) > 100 || entries < 100);
    for (tree, index, text, violations) in snapshots {
        assert_eq!(write(model, Format::Json, &tree), text, "seed {seed}: a snapshot changed");
        assert!(index.violations().eq(&violations), "seed {seed}: an old index changed");
    }
    kinds
}

fn length(list: &Node) -> usize {
    list.entries().unwrap().len()
}

#[test]
fn updating_the_index_equals_validating_from_scratch() {
    let kinds: BTreeSet<_> = seeds(60).flat_map(|seed| run(seed, seed as i64 % 5, 200)).collect();
    let every_kind = [
        "data-not-unique",
        "instance-required",
        "missing-choice",
        "missing-element",
        "must-violation",
        "too-few-elements",
        "too-many-elements",
        "unknown-element",
    ];
    assert_eq!(Vec::from_iter(kinds), every_kind);
}

#[test]
fn updating_the_index_of_long_lists_equals_validating_from_scratch() {
    for seed in seeds(3) {
        run(seed, 150, 100);
    }
}
