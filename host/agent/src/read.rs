//! Reads, and the state that handlers add to them.

use overpane_data::codec::{Content, Decoder, Format};
use overpane_data::{Action, Edit, Error, Node, Path};
use overpane_schema::NodeId;

use crate::{Agent, Datastore, Snapshot, Views};

/// What a read is to return.
#[derive(Debug, Clone, Copy)]
pub struct Reading<'a> {
    /// Where from.
    pub datastore: Datastore,
    /// The node of interest.
    pub path: &'a Path,
}

impl Agent {
    /// A tree that holds at least what is asked for. Only `operational` calls handlers; one that
    /// cannot answer leaves its state out, so that its configuration stays readable.
    pub fn read(
        &self,
        snapshot: &Snapshot,
        Reading { datastore, path }: Reading,
    ) -> Result<Node, Error> {
        let mut tree = snapshot.configuration(datastore).clone();
        if datastore != Datastore::Operational {
            return Ok(tree);
        }
        let (model, target) = (snapshot.model(), path.id());
        let overlaps = |id: NodeId| model.contains(id, target) || model.contains(target, id);
        let services = self.services.read().clone();
        for service in services {
            let mut served = service.serves().iter().filter_map(|path| model.find(path));
            if served.any(|id| overlaps(id) && !model[id].kind.is_message()) {
                let json = service.state(snapshot, path).to_string();
                let state =
                    Decoder::new(model, &Path::ROOT, Content::Any).decode(Format::Json, &json)?;
                for top in state.children() {
                    Edit::new(top.id().into(), Action::Merge(top.clone()))
                        .apply(model, &mut tree)?;
                }
            }
        }
        let mut asked = Vec::new();
        with_state(snapshot, target, &mut asked);
        for handler in asked.into_iter().map(|at| &snapshot.layout.handlers[at]) {
            let mut with_its_state = tree.clone();
            match handler.state(&Views::steady(snapshot), path, &mut with_its_state) {
                Ok(()) => tree = with_its_state,
                Err(error) => tracing::warn!(
                    "the state of {} was left out: {:?}",
                    handler.name(),
                    error.to_string()
                ),
            }
        }
        Ok(tree)
    }
}

/// Collects the handlers that have state at or under a node.
fn with_state(snapshot: &Snapshot, id: NodeId, found: &mut Vec<usize>) {
    let node = &snapshot.model()[id];
    if let Some(handler) =
        snapshot.layout.share(id).handler.filter(|handler| !node.config && !found.contains(handler))
    {
        found.push(handler);
    }
    node.data_children.iter().for_each(|&child| with_state(snapshot, child, found));
}
