//! Presses the ephemeral pane onto local configuration.

use overpane_data::diff::{self, Changed};
use overpane_data::{Body, Key, List, Node, Rank};
use overpane_schema::Schema;

use crate::Snapshot;

/// The last result and what it was made of, so that only what has changed since is pressed again.
#[derive(Clone, Copy)]
struct Earlier<'a> {
    lower: &'a Node,
    upper: &'a Node,
    pressed: &'a Node,
}

impl<'a> Earlier<'a> {
    fn part(self, pick: impl Fn(&'a Node) -> Option<&'a Node>) -> Option<Self> {
        Some(Self {
            lower: pick(self.lower)?,
            upper: pick(self.upper)?,
            pressed: pick(self.pressed)?,
        })
    }
}

/// The effective tree for these panes, at the cost of how they differ from those of `earlier`.
pub(crate) fn press(earlier: &Snapshot, local: &Node, ephemeral: &Node) -> Node {
    if ephemeral.children().is_empty() {
        return local.clone();
    }
    let last = Earlier {
        lower: &earlier.running.tree,
        upper: &earlier.ephemeral,
        pressed: &earlier.effective.tree,
    };
    both(earlier.model(), Some(last), local, ephemeral)
}

fn either(
    schema: &Schema,
    earlier: Option<Earlier>,
    lower: Option<&Node>,
    upper: Option<&Node>,
) -> Option<Node> {
    match (lower, upper) {
        (Some(lower), Some(upper)) => Some(both(schema, earlier, lower, upper)),
        _ => upper.or(lower).cloned(),
    }
}

fn both(schema: &Schema, earlier: Option<Earlier>, lower: &Node, upper: &Node) -> Node {
    if let Some(earlier) =
        earlier.filter(|earlier| earlier.lower.is_same(lower) && earlier.upper.is_same(upper))
    {
        return earlier.pressed.clone();
    }
    let id = upper.id();
    match (lower.body(), upper.body()) {
        (Body::List(below), Body::List(above)) => {
            Node::list(id, lists(schema, earlier, [lower, upper], below, above))
        }
        (Body::Inner(below), Body::Inner(above)) if !schema[id].marks.atomic => {
            let shows = |child: &&Node| {
                above.iter().all(|over| {
                    over.id() != child.id() && !schema.exclude_each_other(child.id(), over.id())
                })
            };
            let merged = above.iter().filter_map(|child| {
                let earlier =
                    earlier.and_then(|earlier| earlier.part(|node| node.child(child.id())));
                either(schema, earlier, lower.child(child.id()), Some(child))
            });
            let mut node =
                Node::inner(id, below.iter().filter(shows).cloned().chain(merged).collect());
            node.meta = upper.meta.clone().or_else(|| lower.meta.clone());
            node
        }
        _ => upper.clone(),
    }
}

fn lists(
    schema: &Schema,
    earlier: Option<Earlier>,
    [lower, upper]: [&Node; 2],
    below: &List,
    above: &List,
) -> List {
    let press_entry = |into: &mut List, key: &Key| {
        let earlier = earlier.and_then(|earlier| earlier.part(|list| list.entries()?.get(key)));
        let rank = above.rank(key).map(Rank::ahead).or_else(|| below.rank(key));
        match either(schema, earlier, below.get(key), above.get(key)) {
            Some(entry) => into.insert_ranked(key.clone(), entry, rank),
            None => into.remove(key),
        };
    };
    if let Some(earlier) = earlier
        && let Some(mut pressed) = earlier.pressed.entries().cloned()
    {
        for (before, after) in [(earlier.lower, lower), (earlier.upper, upper)] {
            let list = Changed {
                id: after.id(),
                key: None,
                before: Some(before),
                after: Some(after),
                rank: Rank::default(),
                moved: false,
            };
            diff::each_entry(&list, |entry| {
                entry.key.into_iter().for_each(|key| press_entry(&mut pressed, key))
            });
        }
        return pressed;
    }
    // Ephemeral entries change rank when they go ahead of local ones, so they cannot be the base.
    let upper_is_base = above.len() > below.len() && !schema[upper.id()].is_user_ordered();
    let (base, rest) = if upper_is_base { (above, below) } else { (below, above) };
    let mut pressed = base.clone();
    rest.iter().for_each(|(key, _)| press_entry(&mut pressed, key));
    pressed
}
