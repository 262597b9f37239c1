//! User-ordered lists behave as a plain vector does.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use fastrand::Rng;
use overpane_data::{Action, Edit, Key, Model, Node, Path, Position, Step, Value, diff};
use overpane_schema::NodeId;

use crate::fixture::{model, seeds, written};

static MODEL: LazyLock<Model> = LazyLock::new(|| {
    model(&written(&["module q { yang-version 1.1; namespace q; prefix q;
        leaf-list queue { type int32; ordered-by user; } }"]))
});

/// The same queue as a tree and as a vector.
#[derive(Clone)]
struct Twins {
    id: NodeId,
    tree: Node,
    plain: Vec<Key>,
}

fn key(number: i64) -> Key {
    Value::Int(number).into()
}

impl Twins {
    fn new() -> Self {
        Self { id: MODEL.find("/q:queue").unwrap(), tree: Node::root(), plain: Vec::new() }
    }

    fn find(&self, key: &Key) -> Option<usize> {
        self.plain.iter().position(|one| one == key)
    }

    fn apply(&mut self, key: &Key, action: Action, position: Option<Position>) -> bool {
        let path = Path(vec![Step::entry(self.id, key.clone())]);
        Edit { path, action, position }.apply(&MODEL, &mut self.tree).is_ok()
    }

    fn put(&mut self, number: i64, position: Option<Position>) {
        let (key, node) = (key(number), Node::leaf(self.id, Value::Int(number)));
        let (old, applied) =
            (self.find(&key), self.apply(&key, Action::Merge(node), position.clone()));
        let at = match &position {
            None => old.or(Some(self.plain.len())),
            Some(Position::First) => Some(0),
            Some(Position::Last) => Some(self.plain.len()),
            Some(Position::Before(point)) => self.find(point),
            Some(Position::After(point)) => self.find(point).map(|at| at + 1),
        };
        assert_eq!(applied, at.is_some());
        if let Some(at) = at {
            self.plain.insert(at, key);
            old.map(|old| self.plain.remove(if old >= at { old + 1 } else { old }));
        }
    }

    fn delete(&mut self, number: i64) {
        let old = self.find(&key(number));
        assert_eq!(self.apply(&key(number), Action::Delete, None), old.is_some());
        old.map(|at| self.plain.remove(at));
    }

    fn assert_alike(&self) {
        let entries = self.tree.child(self.id).and_then(Node::entries);
        assert_eq!(entries.map_or(0, |entries| entries.len()), self.plain.len());
        let keys: Vec<_> =
            entries.iter().flat_map(|list| list.iter()).map(|(key, _)| key).collect();
        assert_eq!(keys, self.plain.iter().collect::<Vec<_>>());
    }

    /// The diff alone must be enough to carry the order from one version to the next.
    fn assert_diff_leads_from(&self, before: &Twins) {
        let list = before.tree.child(self.id).and_then(Node::entries);
        let rank = |key: &Key| (key.clone(), list.unwrap().rank(key).unwrap());
        let mut ranks: BTreeMap<_, _> = before.plain.iter().map(rank).collect();
        diff::each(Some(&before.tree), Some(&self.tree), |changed| {
            let key = changed.key.unwrap().clone();
            match changed.after {
                Some(_) => ranks.insert(key, changed.rank),
                None => ranks.remove(&key),
            };
        });
        let mut keys: Vec<_> = ranks.keys().cloned().collect();
        keys.sort_by_key(|key| ranks[key]);
        assert_eq!(keys, self.plain);
    }
}

#[test]
fn random_inserts_moves_and_deletes_match_a_vector() {
    for seed in seeds(9) {
        let (mut rng, mut twins) = (Rng::with_seed(seed), Twins::new());
        let span = [3, 20, 400][seed as usize % 3];
        for _ in 0..1000 {
            let before = twins.clone();
            let (number, point) = (rng.i64(0..span), rng.choice([0, 1, span / 2]).unwrap());
            match rng.u8(..10) {
                0 => twins.put(number, None),
                1 => twins.put(number, Some(Position::First)),
                2 => twins.put(number, Some(Position::Last)),
                3..=5 => twins.put(number, Some(Position::Before(key(point)))),
                6 | 7 => twins.put(number, Some(Position::After(key(point)))),
                8 => twins.put(point, None),
                _ => twins.delete(number),
            }
            twins.assert_alike();
            twins.assert_diff_leads_from(&before);
            before.assert_alike();
        }
    }
}

#[test]
fn many_inserts_at_one_spot_keep_their_order() {
    let spots: [fn(i64) -> Position; 5] = [
        |_| Position::After(key(0)),
        |_| Position::Before(key(1)),
        |_| Position::First,
        |number| Position::Before(key(number - 1)),
        |number| Position::After(key((number - 1) / 2 * 2)),
    ];
    for spot in spots {
        let mut twins = Twins::new();
        twins.put(0, None);
        twins.put(1, None);
        for number in 2..2000 {
            let before = (number % 50 == 0).then(|| twins.clone());
            twins.put(number, Some(spot(number)));
            if let Some(before) = before {
                twins.assert_diff_leads_from(&before);
            }
        }
        twins.assert_alike();
    }
}
