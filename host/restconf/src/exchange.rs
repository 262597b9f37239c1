//! One request, from its bytes to the function that answers it.

use std::net::SocketAddr;
use std::sync::Arc;

use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode, header};
use overpane_agent::{Agent, Client, Snapshot};
use overpane_data::codec::Format;
use overpane_data::{Error, Model, Tag};
use tokio::sync::oneshot;

use crate::problem::Problem;
use crate::query::Query;
use crate::reply::{Reply, Response};
use crate::target::{Resource, Target};
use crate::{discovery, media, read, stream, write};

/// Room for a few million routes.
const MAX_BODY: usize = 1 << 30;
/// How many times a request is read again because the schema was replaced under it.
const MAX_REREADS: usize = 8;

pub(crate) struct Exchange<'e> {
    pub(crate) agent: &'e Agent,
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) client: Client,
    pub(crate) request: &'e Parts,
    pub(crate) body: &'e [u8],
    /// `https://` and the host, as the client reached it.
    pub(crate) origin: &'e str,
}

pub(crate) async fn respond(
    agent: Arc<Agent>,
    name: Arc<str>,
    address: SocketAddr,
    request: Request<Incoming>,
) -> Response {
    let (request, body) = request.into_parts();
    let format = media::for_reply(&request.headers).unwrap_or(Format::Json);
    let client = agent
        .snapshot()
        .client(&name)
        .map_err(|error| Problem::new(StatusCode::UNAUTHORIZED, error));
    let (client, body) = match async { Ok::<_, Problem>((client?, collect(body).await?)) }.await {
        Ok(both) => both,
        Err(problem) => return problem.response(agent.snapshot().model(), format),
    };
    let (sender, receiver) = oneshot::channel();
    let worker = agent.clone();
    tokio::task::spawn_blocking(move || {
        let host =
            request.headers.get(header::HOST).and_then(|host| host.to_str().ok()?.parse().ok());
        let host = request
            .uri
            .authority()
            .cloned()
            .or(host)
            .map_or_else(|| address.to_string(), |host| host.to_string());
        let origin = format!("https://{host}");
        for left in (0..MAX_REREADS).rev() {
            let exchange = Exchange {
                agent: &worker,
                snapshot: worker.snapshot(),
                client,
                request: &request,
                body: &body,
                origin: &origin,
            };
            let reply = match exchange.route() {
                Err(problem) if problem.is_stale && left > 0 => continue,
                result => result.unwrap_or_else(|problem| {
                    Reply::Whole(problem.response(exchange.model(), format))
                }),
            };
            return reply.send(exchange.model(), format, sender);
        }
    });
    receiver.await.unwrap_or_else(|_| {
        let error =
            Error::new(Tag::OperationFailed, "the agent failed to answer; its log says why");
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error)
            .response(agent.snapshot().model(), format)
    })
}

async fn collect(mut body: Incoming) -> Result<Vec<u8>, Problem> {
    let too_big = || {
        Problem::protocol(Error::new(
            Tag::TooBig,
            format!("a body may have up to {MAX_BODY} bytes"),
        ))
    };
    let announced = usize::try_from(body.size_hint().lower())
        .ok()
        .filter(|length| *length <= MAX_BODY)
        .ok_or_else(too_big)?;
    let mut bytes = Vec::with_capacity(announced.min(64 << 20));
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| {
            Problem::protocol(Error::new(
                Tag::MalformedMessage,
                format!("the body broke off: {error}"),
            ))
        })?;
        bytes.extend_from_slice(frame.data_ref().map_or(&[][..], |data| data));
        if bytes.len() > MAX_BODY {
            return Err(too_big());
        }
    }
    Ok(bytes)
}

impl Exchange<'_> {
    pub(crate) fn model(&self) -> &Arc<Model> {
        self.snapshot.model()
    }

    fn route(&self) -> Result<Reply, Problem> {
        let method = &self.request.method;
        let query = Query::parse(self.request.uri.query().unwrap_or_default())?;
        let resource = Resource::parse(self.model(), self.request.uri.path(), &query)?;
        let allowed = resource.methods(self.model());
        if method == Method::OPTIONS {
            return Ok(Reply::options(allowed));
        }
        if !allowed.split(", ").any(|name| method == name) {
            return Err(Problem::method(method, allowed));
        }
        query.check(method, &resource)?;
        if !matches!(resource, Resource::HostMeta | Resource::Stream(_)) {
            media::for_reply(&self.request.headers)?;
        }
        match resource {
            Resource::HostMeta => Ok(discovery::host_meta()),
            Resource::Api(part) => Ok(discovery::api(self, part)),
            Resource::Stream(format) => stream::open(self, format),
            Resource::Operation(path) => write::invoke(self, &path),
            Resource::Data(Target { datastore, path }) => match *method {
                Method::GET | Method::HEAD => read::get(self, datastore, &path, &query),
                _ => write::edit(self, datastore, path, &query),
            },
        }
    }

    /// The body as text, and its encoding.
    pub(crate) fn text(&self) -> Result<(Format, std::borrow::Cow<'_, str>), Problem> {
        if self.body.is_empty() {
            return Err(Problem::protocol(Error::invalid("the request needs a body")));
        }
        let (format, charset) = media::of_body(&self.request.headers)?;
        Ok((format, overpane_data::charset::decode(self.body, charset)?))
    }
}
