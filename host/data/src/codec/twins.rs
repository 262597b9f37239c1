//! Equal containers of one request share their memory, as the next hops of a table's routes do.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::HashMap;
use overpane_schema::NodeId;

use crate::{Body, Node};

/// How many different instances of one container are remembered, and by how many its misses may
/// outnumber its hits.
const REMEMBERED: usize = 2048;
/// A request with fewer containers than this has little to gain.
const FEW: usize = 32;

/// The containers that have been read so far.
#[derive(Default)]
pub struct Twins(RefCell<(usize, HashMap<NodeId, Seen>)>);

#[derive(Default)]
struct Seen {
    nodes: HashMap<u64, Node>,
    debt: usize,
}

impl Twins {
    /// Takes the nodes from `start` on, as the children of a container.
    pub(super) fn container(&self, id: NodeId, nodes: &mut Vec<Node>, start: usize) -> Node {
        let (count, by_id) = &mut *self.0.borrow_mut();
        *count += 1;
        let seen = (*count > FEW).then(|| by_id.entry(id).or_default());
        let Some(seen) = seen.filter(|seen| seen.debt < REMEMBERED) else {
            return Node::from_sorted(id, nodes.drain(start..));
        };
        let (children, mut hasher) = (&nodes[start..], seen.nodes.hasher().build_hasher());
        for child in children {
            child.id().hash(&mut hasher);
            match child.body() {
                Body::Leaf(value) => value.hash(&mut hasher),
                // Children that are equal have been made one already.
                _ => child.children().as_ptr().hash(&mut hasher),
            }
        }
        let is_twin = |twin: &&Node| {
            let mut pairs = twin.children().iter().zip(children);
            twin.children().len() == children.len()
                && pairs.all(|(one, other)| one.id() == other.id() && one.is_same(other))
        };
        if let Some(twin) = seen.nodes.get(&hasher.finish()).filter(is_twin) {
            seen.debt = seen.debt.saturating_sub(1);
            nodes.truncate(start);
            return twin.clone();
        }
        let node = Node::from_sorted(id, nodes.drain(start..));
        seen.debt += 1;
        if seen.nodes.len() < REMEMBERED {
            seen.nodes.insert(hasher.finish(), node.clone());
        }
        node
    }
}
