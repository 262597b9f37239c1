//! POST, PUT, PATCH and DELETE on data, and POST on operations.

use std::cell::RefCell;

use hyper::header::{HeaderMap, HeaderValue, LOCATION};
use hyper::{Method, StatusCode};
use overpane_agent::{Call, Datastore, OnError, Snapshot, Write};
use overpane_data::codec::{Content, Decoder};
use overpane_data::{Action, Edit, Error, Model, Node, Path, Position, Step, Tag};
use overpane_schema::Kind;

use crate::conditions::{Version, is_conditional};
use crate::exchange::Exchange;
use crate::media;
use crate::problem::Problem;
use crate::query::Query;
use crate::reply::{self, Reply};
use crate::target::Target;

pub(crate) fn edit(exchange: &Exchange, target: &Target, query: &Query) -> Result<Reply, Problem> {
    let (model, method) = (exchange.model(), &exchange.request.method);
    let replaces_all = method == Method::PUT && target.path.is_empty();
    exchange.authorize(if replaces_all {
        "/ietf-netconf:copy-config"
    } else {
        "/ietf-netconf:edit-config"
    })?;
    let body = |decoder: &Decoder| {
        exchange.decode(&Decoder { writer: Some(exchange.caller.client.name()), ..*decoder })
    };
    if method == Method::PATCH
        && exchange.caller.options.on_error.is_some_and(|on_error| on_error != OnError::Abort)
    {
        return merge_in_units(exchange, target);
    }
    let (path, action) = match *method {
        Method::POST => {
            let (step, node) = only_child(model, &target.path, None, body)?;
            (target.path.join(step), Action::Create(node))
        }
        Method::PUT => {
            (target.path.clone(), Action::Replace(representation(model, &target.path, body)?))
        }
        Method::PATCH => {
            (target.path.clone(), Action::Merge(representation(model, &target.path, body)?))
        }
        _ => (target.path.clone(), Action::Delete),
    };
    let point = query.get("point").map(|point| model.offset(&Path::ROOT, point)).transpose()?;
    let edit =
        Edit { position: position(&path, query.get("insert"), point)?, path: path.clone(), action };
    let existed = submit(exchange, target, Write::of(target.written(), edit))?;

    let is_created = method == Method::POST || method == Method::PUT && !existed;
    let mut response =
        reply::empty(if is_created { StatusCode::CREATED } else { StatusCode::NO_CONTENT });
    if let Some(step) = path.last().filter(|_| method == Method::POST) {
        let base = exchange.request.uri.path().trim_end_matches('/');
        let context = if query.is_ephemeral() { "?context=ephemeral" } else { "" };
        let location = format!("{}{base}/{}{context}", exchange.origin, step.to_url(model));
        response
            .headers_mut()
            .extend(HeaderValue::try_from(location).ok().map(|value| (LOCATION, value)));
    }
    if method != Method::DELETE {
        response.headers_mut().extend(new_version(exchange, &Target { path, ..*target })?);
    }
    Ok(Reply::Whole(response))
}

/// A PATCH whose list entries and top nodes can each fail alone.
fn merge_in_units(exchange: &Exchange, target: &Target) -> Result<Reply, Problem> {
    let (model, path, parent) = (exchange.model(), &target.path, target.path.parent());
    let (key, writer) =
        (path.last().and_then(|step| step.key.as_ref()), Some(exchange.caller.client.name()));
    let decoder = Decoder { key, writer, ..Decoder::new(model, &parent, Content::Config) };
    let edits = match exchange.is_cbor() {
        true => decoder.decode_cbor_split(exchange.body)?,
        false => exchange.text().map(|(format, text)| decoder.decode_split(format, &text))??,
    };
    if edits.iter().flatten().any(|edit| !path.contains(&edit.path)) {
        return Err(Error::invalid("the body holds something other than what the URL names")
            .at(path.display(model))
            .into());
    }
    submit(exchange, target, Write::all(target.written(), edits))?;
    Ok(Reply::Whole(reply::empty(StatusCode::NO_CONTENT)))
}

/// The headers that tell a writer which version it has made.
pub(crate) fn new_version(exchange: &Exchange, target: &Target) -> Result<HeaderMap, Problem> {
    Ok(Version::of(&exchange.agent.snapshot(), target)
        .headers(media::for_reply(&exchange.request.headers)?))
}

/// Makes a write if its target is as the request requires, and says whether that had been written.
pub(crate) fn submit(exchange: &Exchange, target: &Target, write: Write) -> Result<bool, Problem> {
    let (model, request, path) = (exchange.model(), exchange.request, &target.path);
    let check = |snapshot: &Snapshot| {
        let existed = snapshot.configuration(target.written()).get(path).is_some();
        let is_missing = matches!(request.method, Method::POST | Method::PATCH)
            && !exists(snapshot, target.written(), path);
        if (is_missing || is_conditional(&request.headers))
            && !snapshot.may_read(exchange.caller.client, target.written(), path)
        {
            let (client, datastore) = (exchange.caller.client, target.written());
            let error =
                Error::new(Tag::AccessDenied, format!("{client} may not update this node here"));
            return Err(snapshot.discreet(client, datastore, error.at(path.display(model))).into());
        }
        if is_missing {
            return Err(Problem::not_found(
                Error::invalid("it does not exist; create it with PUT").at(path.display(model)),
            ));
        }
        if is_conditional(&request.headers) {
            Version::of(snapshot, target).check(
                &request.headers,
                existed || snapshot.configuration(target.read()).get(path).is_some(),
                true,
            )?;
        }
        Ok(existed)
    };
    let options = &exchange.caller.options;
    let write = Write {
        on_error: options.on_error.unwrap_or_default(),
        accepted: options.is_async.then_some(exchange.accepted),
        ..write
    };
    if write.on_error != OnError::Abort && write.datastore != Datastore::Ephemeral {
        return Err(Problem::protocol(Error::invalid(
            "only an ephemeral write can stop or continue on error",
        )));
    }
    let unmet = RefCell::new(None);
    let written = exchange.agent.write(model, &exchange.caller, write, |snapshot| {
        check(snapshot).map_err(|problem| unmet.borrow_mut().insert(problem).errors[0].clone())
    });
    written.map_err(|refusal| unmet.take().unwrap_or_else(|| refusal.into()))
}

/// An ephemeral edit may build on what only local configuration has. A non-presence container
/// exists wherever its parent does.
fn exists(snapshot: &Snapshot, datastore: Datastore, path: &Path) -> bool {
    let datastore =
        if datastore == Datastore::Ephemeral { Datastore::Effective } else { datastore };
    let real = path.iter().rposition(|step| snapshot.model()[step.id].kind != Kind::Container);
    real.is_none_or(|last| snapshot.configuration(datastore).get(&path[..=last]).is_some())
}

/// The node at `target`, from a document that `read` decodes.
pub(crate) fn representation(
    model: &Model,
    target: &Path,
    read: impl FnOnce(&Decoder) -> Result<Node, Problem>,
) -> Result<Node, Problem> {
    let Some(last) = target.last() else {
        return read(&Decoder::new(model, target, Content::Config));
    };
    let (step, node) = only_child(model, &target.parent(), Some(last), read)?;
    if step.id != last.id {
        let message = format!(
            "the URL names {}, and the body holds {}",
            model[last.id].name, model[step.id].name
        );
        return Err(Error::invalid(message).at(target.display(model)).into());
    }
    Ok(node)
}

/// The one child of `parent` that a document holds. The URL may have `named` it already.
fn only_child(
    model: &Model,
    parent: &Path,
    named: Option<&Step>,
    read: impl FnOnce(&Decoder) -> Result<Node, Problem>,
) -> Result<(Step, Node), Problem> {
    let document = read(&Decoder {
        key: named.and_then(|step| step.key.as_ref()),
        ..Decoder::new(model, parent, Content::Config)
    })?;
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

/// Where the entry at `path` is to go.
pub(crate) fn position(
    path: &Path,
    insert: Option<&str>,
    point: Option<Path>,
) -> Result<Option<Position>, Problem> {
    let invalid = |message| Problem::protocol(Error::invalid(message));
    let point = point.map(|mut point| {
        let key = point
            .pop()
            .filter(|last| last.id == path.id() && point == path.parent())
            .and_then(|last| last.key);
        key.ok_or_else(|| invalid("`point` must name an entry of the same list"))
    });
    Ok(match (insert, point.transpose()?) {
        (None, None) => None,
        (Some("first"), None) => Some(Position::First),
        (Some("last"), None) => Some(Position::Last),
        (Some("before"), Some(point)) => Some(Position::Before(point)),
        (Some("after"), Some(point)) => Some(Position::After(point)),
        _ => {
            return Err(invalid(
                "an entry goes first, last, before or after; `point` goes with the last two, and they need it",
            ));
        }
    })
}

pub(crate) fn invoke(exchange: &Exchange, path: &Path) -> Result<Reply, Problem> {
    let (model, operation) = (exchange.model(), path.id());
    let id = model[operation].children[0];
    let mut input = Node::inner(id, Vec::new());
    if !exchange.body.trim_ascii().is_empty() {
        match exchange.decode(&Decoder::new(model, path, Content::Any))?.children() {
            [] => {}
            [node] if node.id() == id => input = node.clone(),
            _ => return Err(Error::invalid("the body must hold `input` and nothing else").into()),
        }
    }
    let call = Call { caller: &exchange.caller, target: &path.parent(), operation, input: &input };
    Ok(match exchange.agent.invoke(model, &call)? {
        Some(output) => Reply::Data(vec![output], None, HeaderMap::new()),
        // RFC 8650, 3.3.
        None if ["ietf-subscribed-notifications", "ietf-yang-push"]
            .contains(&model[model[operation].module].name.as_str()) =>
        {
            Reply::Whole(reply::empty(StatusCode::OK))
        }
        None => Reply::Whole(reply::empty(StatusCode::NO_CONTENT)),
    })
}
