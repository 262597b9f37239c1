//! GET and HEAD on data.

use hyper::StatusCode;
use hyper::header::{HeaderMap, HeaderName, HeaderValue};
use overpane_agent::{Datastore, Defaults, Origins, Reading};
use overpane_data::filter::{Filter, Subtree};
use overpane_data::{Error, Model, Node, Path};
use overpane_schema::{Ephemeral, NodeId};

use crate::conditions::Version;
use crate::discovery::{Locations, NAMESPACE};
use crate::exchange::Exchange;
use crate::media::{self, Encoding};
use crate::problem::Problem;
use crate::query::Query;
use crate::reply::{self, Reply};
use crate::target::Target;

pub(crate) fn get(exchange: &Exchange, target: &Target, query: &Query) -> Result<Reply, Problem> {
    let (model, path, datastore) = (exchange.model(), &target.path, target.read());
    exchange.authorize(if datastore == Datastore::Operational {
        "/ietf-netconf:get"
    } else {
        "/ietf-netconf:get-config"
    })?;
    let origins = Origins { shown: query.get("with-origin").is_some(), ..Origins::default() };
    if origins.shown && target.datastore != Some(Datastore::Operational) {
        return Err(Problem::protocol(Error::invalid(
            "only /restconf/ds/ietf-datastores:operational has origins",
        )));
    }
    let defaults = match (query.get("with-defaults").and_then(Defaults::named), target.datastore) {
        // A leaf that is asked for by name answers with its default (RFC 8040, 3.5.4).
        (None, None) if !model[path.id()].defaults.is_empty() => Defaults::All,
        (asked, None) => asked.unwrap_or_default(),
        (asked, Some(datastore)) => asked.unwrap_or_default().for_datastore(datastore),
    };
    let filter = match query.get("fields") {
        Some(fields) => Filter::Subtree(
            path.clone(),
            Subtree::fields(model, path.id(), fields).map_err(Problem::protocol)?,
        ),
        None => Filter::At(path.clone()),
    };
    let (config, locations) = (
        query.get("content").filter(|content| *content != "all").map(|content| content == "config"),
        Locations(exchange.origin, exchange.agent),
    );
    let reading = Reading {
        config,
        depth: query.depth()?,
        defaults,
        origins,
        with_owner: exchange.caller.options.with_owner,
        service: Some(&locations),
        ..Reading::new(datastore, filter)
    };
    let snapshot = match query.get("link-ephemeral") {
        Some("candidate") if datastore != Datastore::Effective => {
            return Err(Problem::protocol(Error::invalid(
                "link-ephemeral goes with the effective datastore",
            )));
        }
        Some("candidate") => exchange.agent.linked(model, &exchange.caller)?,
        _ => exchange.snapshot.clone(),
    };
    let tree = exchange.agent.read(&snapshot, exchange.caller.client, &reading)?;
    // `fields` and `content` prune only what is under the target.
    let pruned = path.last().filter(|last| {
        let is_inner = !model[last.id].data_children.is_empty()
            && last.key.is_some() == model[last.id].list.is_some();
        is_inner
            && snapshot.configuration(datastore).get(path).is_some()
            && snapshot.may_read(exchange.caller.client, datastore, path)
    });
    let pruned = pruned
        .filter(|_| query.get("fields").or(query.get("content")).is_some())
        .map(|last| Node::bare(model, last));
    let node = resource(model, &tree, path).or(pruned).ok_or_else(|| {
        Problem::not_found(Error::invalid("it does not exist").at(path.display(model)))
    })?;

    let (asked, format) = (&exchange.request.headers, media::for_reply(&exchange.request.headers)?);
    if node.entries().is_some_and(|entries| entries.len() > 1) && format == Encoding::Xml {
        let message = "XML can carry only one entry; ask for one, for the parent, or for JSON";
        return Err(Problem::protocol(Error::invalid(message).at(path.display(model))));
    }
    if format == Encoding::Cbor
        && (reading.origins.shown
            || reading.with_owner
            || query.get("with-defaults") == Some("report-all-tagged"))
    {
        return Err(Problem::new(
            StatusCode::NOT_ACCEPTABLE,
            Error::invalid("CBOR cannot carry annotations; ask for JSON or XML"),
        ));
    }
    let mut headers = HeaderMap::new();
    if model[path.id()].config
        && !exchange.caller.client.is_anonymous()
        && query.get("link-ephemeral").or(query.get("with-owner")).is_none()
    {
        let version = Version::of(&exchange.snapshot, target);
        version.check(asked, true, false)?;
        headers = version.headers(format);
        let may_hold_state = datastore == Datastore::Operational && config != Some(true);
        if version.is_known(asked, format) && !(may_hold_state && has_state(model, path.id())) {
            let mut unchanged = reply::empty(StatusCode::NOT_MODIFIED);
            unchanged.headers_mut().extend(headers);
            return Ok(Reply::Whole(unchanged));
        }
    }
    Ok(match path.is_empty() {
        true => Reply::Data(
            node.children().to_vec(),
            Some(["ietf-restconf", NAMESPACE, "data"]),
            headers,
        ),
        false => Reply::Data(vec![node], None, headers),
    })
}

fn has_state(model: &Model, id: NodeId) -> bool {
    !model[id].config || model[id].data_children.iter().any(|&child| has_state(model, child))
}

/// The node at `path`, with the origin that it inherits.
fn resource(model: &Model, tree: &Node, path: &Path) -> Option<Node> {
    let (node, name) = (tree.get(path)?.clone(), "ietf-origin:origin");
    let annotations = (1..=path.len())
        .rev()
        .filter_map(|length| tree.get(&path[..length]))
        .flat_map(Node::annotations);
    let mut origins = annotations.filter(|(other, _)| other == name && model[path.id()].config);
    Some(match origins.next() {
        Some((_, origin)) if node.entries().is_none() => node.annotated(name, origin.clone()),
        _ => node,
    })
}

/// Say whether a resource can be in the ephemeral datastore, and whether it is.
pub(crate) fn ephemeral_headers(
    exchange: &Exchange,
    path: &Path,
) -> [(HeaderName, HeaderValue); 2] {
    let (snapshot, node) = (&exchange.snapshot, &exchange.model()[path.id()]);
    let support = match node.marks.ephemeral {
        _ if !node.config => "none",
        Some(Ephemeral::Only) => "only",
        Some(Ephemeral::Either) => "all",
        None if node.marks.leads_to_ephemeral => "part",
        None => "none",
    };
    let is_there = snapshot
        .configuration(Datastore::Ephemeral)
        .get(path)
        .is_some_and(|node| !path.is_empty() || !node.children().is_empty())
        && snapshot.may_read(exchange.caller.client, Datastore::Ephemeral, path);
    [("ephemeral-support", support), ("ephemeral-data", if is_there { "true" } else { "false" })]
        .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)))
}
