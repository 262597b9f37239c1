//! GET and HEAD on data.

use overpane_agent::{Datastore, Reading};
use overpane_data::codec::{Content, Decoder, Format};
use overpane_data::{Body, Error, Model, Node, Path};

use crate::discovery::{self, NAMESPACE};
use crate::exchange::Exchange;
use crate::media;
use crate::problem::Problem;
use crate::query::Query;
use crate::reply::Reply;

pub(crate) fn get(
    exchange: &Exchange,
    datastore: Option<Datastore>,
    path: &Path,
    query: &Query,
) -> Result<Reply, Problem> {
    let (model, content) = (exchange.model(), query.get("content"));
    let datastore = match datastore.unwrap_or(Datastore::Operational) {
        Datastore::Operational if content == Some("config") => Datastore::Effective,
        other => other,
    };
    let mut tree = exchange.agent.read(&exchange.snapshot, Reading { datastore, path })?;
    if let Some(id) = model.find("/ietf-restconf-monitoring:restconf-state")
        && datastore == Datastore::Operational
        && path.first().is_none_or(|top| top.id == id)
    {
        let json = discovery::monitoring(exchange.origin).to_string();
        tree.set_child(
            model,
            id,
            Some(Decoder::new(model, &Path::ROOT, Content::Any).decode_value(id, &json)?),
        );
    }
    let mut found = tree.get(path).cloned();
    // A leaf that is asked for by name answers with its default (RFC 8040, 3.5.4).
    if found.is_none() && !model[path.id()].defaults.is_empty() && datastore != Datastore::Ephemeral
    {
        found = model.with_defaults(&tree, path, datastore == Datastore::Operational)?;
    }
    if content == Some("nonconfig") {
        found = found.and_then(|node| state_in(model, &node));
    }
    if path.is_empty() {
        let nodes = found.iter().flat_map(Node::children).cloned().collect();
        return Ok(Reply::Data(nodes, Some(["ietf-restconf", NAMESPACE, "data"])));
    }
    let node = found.ok_or_else(|| {
        Problem::not_found(Error::invalid("it does not exist").at(path.display(model)))
    })?;
    if node.entries().is_some_and(|entries| entries.len() > 1)
        && media::for_reply(&exchange.request.headers)? == Format::Xml
    {
        let message = "XML can carry only one entry; ask for one, for the parent, or for JSON";
        return Err(Problem::protocol(Error::invalid(message).at(path.display(model))));
    }
    Ok(Reply::Data(vec![node], None))
}

/// The state under a node, with the ancestors and keys that lead to it.
fn state_in(model: &Model, node: &Node) -> Option<Node> {
    if !model[node.id()].config {
        return Some(node.clone());
    }
    if let Body::List(entries) = node.body() {
        let mut kept = overpane_data::List::of(&model[node.id()]);
        for (key, entry) in
            entries.iter().filter_map(|(key, entry)| Some((key, state_in(model, entry)?)))
        {
            kept.insert(key.clone(), entry);
        }
        return (!kept.is_empty()).then(|| Node::list(node.id(), kept));
    }
    let state = node.children().iter().filter_map(|child| state_in(model, child));
    let mut children: Vec<_> = state.collect();
    if children.is_empty() {
        return None;
    }
    children.extend(node.children().iter().filter(|child| model[child.id()].is_key).cloned());
    Some(Node::inner(node.id(), children))
}
