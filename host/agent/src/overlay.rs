//! Presses the learned and the ephemeral pane onto local configuration.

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

/// The two upper layers as they were last pressed, and the lower of them on local configuration.
#[derive(Clone)]
pub(crate) struct Layers {
    second: Node,
    third: Node,
    middle: Node,
}

impl Default for Layers {
    fn default() -> Self {
        Self { second: Node::root(), third: Node::root(), middle: Node::root() }
    }
}

/// A schema, and where the upper layer's entries go in lists that the user orders.
#[derive(Clone, Copy)]
struct Press<'s> {
    schema: &'s Schema,
    place: fn(Rank) -> Rank,
}

impl std::ops::Deref for Press<'_> {
    type Target = Schema;

    fn deref(&self) -> &Schema {
        self.schema
    }
}

impl Snapshot {
    /// Works out `effective` from the panes, at the cost of how they differ from those of `earlier`.
    pub(crate) fn press(&mut self, earlier: &Snapshot) {
        let (model, local, last) = (self.model(), &self.running.tree, &earlier.layers);
        let (mut second, mut third) = (self.learned.clone(), self.ephemeral.clone());
        for top in
            self.learned.children().iter().filter(|top| !self.knobs(top.id()).overrides_dynamic)
        {
            second.set_child(model, top.id(), self.ephemeral.child(top.id()).cloned());
            third.set_child(model, top.id(), Some(top.clone()));
        }
        let lay = |place, earlier, lower: &Node, upper: &Node| match upper.children().is_empty() {
            true => lower.clone(),
            false => both(Press { schema: model, place }, Some(earlier), lower, upper),
        };
        let middle = lay(
            Rank::between as fn(_) -> _,
            Earlier { lower: &earlier.running.tree, upper: &last.second, pressed: &last.middle },
            local,
            &second,
        );
        let effective = lay(
            Rank::ahead,
            Earlier { lower: &last.middle, upper: &last.third, pressed: &earlier.effective.tree },
            &middle,
            &third,
        );
        self.effective = if self.is_overlaid() {
            earlier.effective.updated(model, effective)
        } else {
            self.running.clone()
        };
        self.layers = Layers { second, third, middle };
    }
}

fn either(
    schema: Press,
    earlier: Option<Earlier>,
    lower: Option<&Node>,
    upper: Option<&Node>,
) -> Option<Node> {
    match (lower, upper) {
        (Some(lower), Some(upper)) => Some(both(schema, earlier, lower, upper)),
        _ => upper.or(lower).cloned(),
    }
}

fn both(schema: Press, earlier: Option<Earlier>, lower: &Node, upper: &Node) -> Node {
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
    schema: Press,
    earlier: Option<Earlier>,
    [lower, upper]: [&Node; 2],
    below: &List,
    above: &List,
) -> List {
    let press_entry = |into: &mut List, key: &Key| {
        let earlier = earlier.and_then(|earlier| earlier.part(|list| list.entries()?.get(key)));
        let rank = above.rank(key).map(schema.place).or_else(|| below.rank(key));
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
