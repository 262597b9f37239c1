//! POST, PUT, PATCH and DELETE on data, and POST on operations.

use std::cell::Cell;

use hyper::header::{HeaderValue, LOCATION};
use hyper::{Method, StatusCode};
use overpane_agent::{Call, Datastore, Pane, Snapshot};
use overpane_data::codec::{Content, Decoder};
use overpane_data::{Action, Edit, Error, Model, Node, Path, Position, Step};
use overpane_schema::Kind;

use crate::exchange::Exchange;
use crate::problem::Problem;
use crate::query::Query;
use crate::reply::{self, Reply};
use crate::target::{parse_path, segment};

pub(crate) fn edit(
    exchange: &Exchange,
    datastore: Option<Datastore>,
    target: Path,
    query: &Query,
) -> Result<Reply, Problem> {
    let (model, method) = (exchange.model(), &exchange.request.method);
    let pane = datastore.and_then(Datastore::pane).unwrap_or(Pane::Local);
    let (path, action) = match *method {
        Method::POST => {
            let (step, node) = only_child(exchange, &target, None)?;
            (target.join(step), Action::Create(node))
        }
        Method::PUT => (target.clone(), Action::Replace(representation(exchange, &target)?)),
        Method::PATCH => (target.clone(), Action::Merge(representation(exchange, &target)?)),
        _ => (target.clone(), Action::Delete),
    };
    let edit = Edit { position: position(model, &path, query)?, path: path.clone(), action };

    let is_missing = Cell::new(false);
    let existed =
        exchange.agent.write(model, exchange.client, pane, vec![edit], |snapshot| {
            is_missing.set(
                matches!(*method, Method::POST | Method::PATCH) && !exists(snapshot, pane, &target),
            );
            match is_missing.get() {
                true => Err(Error::invalid("it does not exist; create it with PUT")
                    .at(target.display(model))),
                false => Ok(snapshot.pane(pane).get(&path).is_some()),
            }
        });
    let existed = existed.map_err(|mut refusal| {
        if is_missing.get() { Problem::not_found(refusal.0.remove(0)) } else { refusal.into() }
    })?;

    let is_created = !existed && matches!(*method, Method::POST | Method::PUT);
    let mut response =
        reply::empty(if is_created { StatusCode::CREATED } else { StatusCode::NO_CONTENT });
    if let Some(step) = path.last().filter(|_| method == Method::POST) {
        let base = exchange.request.uri.path().trim_end_matches('/');
        let context = if query.is_ephemeral() { "?context=ephemeral" } else { "" };
        let location = format!("{}{base}/{}{context}", exchange.origin, segment(model, step));
        response
            .headers_mut()
            .extend(HeaderValue::try_from(location).ok().map(|value| (LOCATION, value)));
    }
    Ok(Reply::Whole(response))
}

/// An ephemeral edit may build on what only local configuration has. A non-presence container
/// exists wherever its parent does.
fn exists(snapshot: &Snapshot, pane: Pane, path: &Path) -> bool {
    let datastore = if pane == Pane::Local { Datastore::Running } else { Datastore::Effective };
    let real = path.iter().rposition(|step| snapshot.model()[step.id].kind != Kind::Container);
    real.is_none_or(|last| snapshot.configuration(datastore).get(&path[..=last]).is_some())
}

/// The body of a request that sends the target itself.
fn representation(exchange: &Exchange, target: &Path) -> Result<Node, Problem> {
    let model = exchange.model();
    let Some(last) = target.last() else {
        let (format, text) = exchange.text()?;
        return Ok(Decoder::new(model, target, Content::Config).decode(format, &text)?);
    };
    let (step, node) = only_child(exchange, &target.parent(), Some(last))?;
    if step.id != last.id {
        let message = format!(
            "the URL names {}, and the body holds {}",
            model[last.id].name, model[step.id].name
        );
        return Err(Error::invalid(message).at(target.display(model)).into());
    }
    Ok(node)
}

/// The one child of `parent` that the body holds. The URL may have `named` it already.
fn only_child(
    exchange: &Exchange,
    parent: &Path,
    named: Option<&Step>,
) -> Result<(Step, Node), Problem> {
    let (model, (format, text)) = (exchange.model(), exchange.text()?);
    let decoder = Decoder {
        key: named.and_then(|step| step.key.as_ref()),
        ..Decoder::new(model, parent, Content::Config)
    };
    let document = decoder.decode(format, &text)?;
    let one = match document.children() {
        [node] => match node.entries().map(|entries| (entries.len(), entries.iter().next())) {
            None => Some((node.id().into(), node.clone())),
            Some((1, Some((key, entry)))) => {
                Some((Step::entry(node.id(), key.clone()), entry.clone()))
            }
            Some(_) => None,
        },
        _ => None,
    };
    let message =
        "the body must hold exactly one node or list entry; to write several, PATCH their parent";
    one.ok_or_else(|| Error::invalid(message).at(parent.display(model)).into())
}

fn position(model: &Model, path: &Path, query: &Query) -> Result<Option<Position>, Problem> {
    let invalid = |message| Problem::protocol(Error::invalid(message));
    let point = query.get("point").map(|point| {
        let mut point =
            parse_path(model, &point.trim_start_matches('/').split('/').collect::<Vec<_>>())?;
        let key = point
            .pop()
            .filter(|last| last.id == path.id() && point == path.parent())
            .and_then(|last| last.key);
        key.ok_or_else(|| invalid("`point` must name an entry of the same list"))
    });
    Ok(match (query.get("insert"), point.transpose()?) {
        (None, None) => None,
        (Some("first"), None) => Some(Position::First),
        (Some("last"), None) => Some(Position::Last),
        (Some("before"), Some(point)) => Some(Position::Before(point)),
        (Some("after"), Some(point)) => Some(Position::After(point)),
        _ => {
            return Err(invalid(
                "`point` goes with `insert=before` and `insert=after`, and they need it",
            ));
        }
    })
}

pub(crate) fn invoke(exchange: &Exchange, path: &Path) -> Result<Reply, Problem> {
    let (model, operation) = (exchange.model(), path.id());
    let id = model[operation].children[0];
    let mut input = Node::inner(id, Vec::new());
    if !exchange.body.trim_ascii().is_empty() {
        let (format, text) = exchange.text()?;
        match Decoder::new(model, path, Content::Any).decode(format, &text)?.children() {
            [] => {}
            [node] if node.id() == id => input = node.clone(),
            _ => return Err(Error::invalid("the body must hold `input` and nothing else").into()),
        }
    }
    let call = Call { client: exchange.client, target: &path.parent(), operation, input: &input };
    Ok(match exchange.agent.invoke(model, &call)? {
        Some(output) => Reply::Data(vec![output], None),
        None => Reply::Whole(reply::empty(StatusCode::NO_CONTENT)),
    })
}
