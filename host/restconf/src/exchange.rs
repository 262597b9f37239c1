//! One request, from its bytes to the function that answers it.

use std::cell::Cell;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Request, StatusCode, header};
use overpane_agent::{ADMIN, Agent, Caller, Credential, Limits, Seat, Snapshot};
use overpane_data::codec::{Decoder, Format, xml};
use overpane_data::{Error, Model, Node, Tag};
use tokio::sync::oneshot;

use crate::media::Encoding;
use crate::problem::Problem;
use crate::query::Query;
use crate::reply::{self, Reply, Response};
use crate::target::Resource;
use crate::{discovery, media, patch, public, read, stream, write};

/// How many times a request is read again because the schema was replaced under it.
const MAX_REREADS: usize = 8;

/// The header that names the client of a request on the folder's socket.
pub const CLIENT_HEADER: &str = "overpane-client";

#[derive(Clone)]
pub(crate) enum Way {
    Tls(Arc<Credential>),
    Plain,
    Folder,
}

/// The other end of a connection.
#[derive(Clone)]
pub(crate) struct Peer {
    way: Way,
    pub(crate) address: SocketAddr,
    /// The agent's own address on it.
    pub(crate) reached: SocketAddr,
    seat: Arc<OnceLock<Seat>>,
}

impl Peer {
    pub(crate) fn new(way: Way, address: SocketAddr, reached: SocketAddr) -> Self {
        Self { way, address, reached, seat: Arc::default() }
    }

    pub(crate) fn is_seated(&self) -> bool {
        self.seat.get().is_some()
    }

    pub(crate) fn protocol(&self) -> &'static str {
        match self.way {
            Way::Tls(_) => "restconf",
            Way::Plain => "insecure-http",
            Way::Folder => "local",
        }
    }

    pub(crate) fn log_in(
        &self,
        agent: &Agent,
        headers: &HeaderMap,
    ) -> Result<(Caller, &Seat), Error> {
        let caller = match &self.way {
            Way::Tls(credential) => agent.snapshot().log_in(credential.clone(), Some(self.address)),
            Way::Plain => Ok(Caller::anonymous(self.address)),
            Way::Folder => {
                let name = headers
                    .get(CLIENT_HEADER)
                    .map_or(ADMIN.into(), |name| String::from_utf8_lossy(name.as_bytes()));
                agent.snapshot().log_in(Credential::Folder(name.into()).into(), Some(self.address))
            }
        };
        let seated = caller.and_then(|caller| match self.seat.get() {
            Some(seat) => Ok((caller, seat)),
            None => agent
                .seat(&caller, self.protocol())
                .map(|seat| (caller, self.seat.get_or_init(|| seat))),
        });
        seated.inspect_err(|error| {
            agent.trace_stranger(self.address, self.protocol(), &error.message)
        })
    }
}

pub(crate) struct Exchange<'e> {
    pub(crate) agent: &'e Agent,
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) caller: Caller,
    /// Answers a write before it has been applied, given its number.
    pub(crate) accepted: &'e dyn Fn(u64),
    pub(crate) request: &'e Parts,
    pub(crate) body: &'e [u8],
    /// `https://` and the host, as the client reached it.
    pub(crate) origin: &'e str,
}

pub(crate) async fn respond(agent: Arc<Agent>, peer: Peer, request: Request<Incoming>) -> Response {
    let (request, body) = request.into_parts();
    let format = media::for_reply(&request.headers).unwrap_or(Encoding::Json);
    let (mut caller, turn) = match peer.log_in(&agent, &request.headers) {
        Ok((caller, seat)) => (caller, seat.turn().await),
        Err(error) => {
            let status = if error.tag == Tag::AccessDenied {
                StatusCode::UNAUTHORIZED
            } else {
                StatusCode::CONFLICT
            };
            return Problem::new(status, error).response(agent.snapshot().model(), format);
        }
    };
    agent.begin(&mut caller);
    (caller.format, caller.operation) = (format.format(), request.method.as_str().into());
    let body = if caller.client.is_anonymous() {
        public::check_method(&request.method).map(|()| Vec::new())
    } else {
        collect(body, agent.limits()).await
    };
    let body = match body {
        Ok(body) => body,
        Err(problem) => {
            agent.trace(&caller, peer.protocol(), &caller.operation, problem.errors.first());
            return problem.response(agent.snapshot().model(), format);
        }
    };
    let (sender, receiver) = oneshot::channel();
    let worker = agent.clone();
    tokio::task::spawn_blocking(move || {
        let _turn = turn;
        let host =
            request.headers.get(header::HOST).and_then(|host| host.to_str().ok()?.parse().ok());
        let host = request
            .uri
            .authority()
            .cloned()
            .or(host)
            .map_or_else(|| peer.reached.to_string(), |host| host.to_string());
        let origin =
            format!("{}://{host}", if matches!(peer.way, Way::Tls(_)) { "https" } else { "http" });
        caller.origin = Some(origin.as_str().into());
        let sender = Cell::new(Some(sender));
        let accepted = |serial: u64| {
            let mut response = reply::empty(StatusCode::ACCEPTED);
            response.headers_mut().insert("write-id", serial.into());
            drop(sender.take().map(|sender| sender.send(response)));
        };
        for left in (0..MAX_REREADS).rev() {
            let mut exchange = Exchange {
                accepted: &accepted,
                agent: &worker,
                snapshot: worker.snapshot(),
                caller: caller.clone(),
                request: &request,
                body: &body,
                origin: &origin,
            };
            let outcome = match exchange.route() {
                Err(problem) if problem.is_stale && left > 0 => continue,
                outcome => outcome,
            };
            let error = outcome
                .as_ref()
                .map_or_else(|problem| problem.errors.first().cloned(), Reply::refusal);
            worker.trace(
                &exchange.caller,
                peer.protocol(),
                &exchange.caller.operation,
                error.as_ref(),
            );
            let reply = outcome.unwrap_or_else(|problem| {
                let problem =
                    if caller.client.is_anonymous() { public::blurred(problem) } else { problem };
                Reply::Whole(problem.response(exchange.model(), format))
            });
            return sender.take().map_or((), |sender| reply.send(exchange.model(), format, sender));
        }
    });
    receiver.await.unwrap_or_else(|_| {
        let error =
            Error::new(Tag::OperationFailed, "the agent failed to answer; its log says why");
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error)
            .response(agent.snapshot().model(), format)
    })
}

async fn collect(mut body: Incoming, limits: Limits) -> Result<Vec<u8>, Problem> {
    let too_big = || Problem::protocol(limits.too_big());
    let stalled = |_| {
        let error = Error::new(
            Tag::MalformedMessage,
            format!("the body stopped coming for {:?}", limits.handshake_time),
        );
        Problem::new(StatusCode::REQUEST_TIMEOUT, error)
    };
    let announced = usize::try_from(body.size_hint().lower())
        .ok()
        .filter(|length| *length <= limits.message_size)
        .ok_or_else(too_big)?;
    let mut bytes = Vec::with_capacity(announced.min(1 << 20));
    while let Some(frame) =
        tokio::time::timeout(limits.handshake_time, body.frame()).await.map_err(stalled)?
    {
        let frame = frame.map_err(|error| {
            Problem::protocol(Error::new(
                Tag::MalformedMessage,
                format!("the body broke off: {error}"),
            ))
        })?;
        let data = frame.data_ref().map_or(&[][..], |data| data);
        // The announced length is believed once the body is on its way. Growing to it by doubling
        // would touch twice the memory.
        if data.len() > bytes.capacity() - bytes.len() {
            let _ = bytes.try_reserve_exact(announced.saturating_sub(bytes.len()));
        }
        bytes.extend_from_slice(data);
        if bytes.len() > limits.message_size {
            return Err(too_big());
        }
    }
    Ok(bytes)
}

impl Exchange<'_> {
    pub(crate) fn model(&self) -> &Arc<Model> {
        self.snapshot.model()
    }

    fn route(&mut self) -> Result<Reply, Problem> {
        let method = &self.request.method;
        let query = Query::parse(self.request.uri.query().unwrap_or_default())?;
        let resource = Resource::parse(&self.snapshot, self.request.uri.path(), &query)?;
        self.caller.options = query.options()?;
        match &resource {
            Resource::Operation(path) => {
                self.caller.operation = self.model()[path.id()].name.as_str().into()
            }
            Resource::Data(target) => {
                let datastore = if method.is_safe() { target.read() } else { target.written() };
                self.caller.note(self.model(), |trail| {
                    trail.aim(Some(datastore), [&target.path].into_iter())
                });
            }
            Resource::Stream(..) | Resource::Subscription(_) => {
                self.caller.operation = "create-subscription".into()
            }
            _ => {}
        }
        if self.caller.client.is_anonymous() {
            return public::check(self, &resource, &query)
                .and_then(|()| self.perform(&resource, &query));
        }
        let allowed = resource.methods(self.model());
        let mut reply = match method == Method::OPTIONS {
            true => Reply::options(allowed),
            false if allowed.split(", ").any(|name| method == name) => {
                self.perform(&resource, &query)?
            }
            false => return Err(Problem::method(method, allowed)),
        };
        if let (Resource::Data(target), &(Method::GET | Method::HEAD | Method::OPTIONS)) =
            (&resource, method)
        {
            reply.headers().extend(read::ephemeral_headers(self, &target.path));
        }
        Ok(reply)
    }

    fn perform(&self, resource: &Resource, query: &Query) -> Result<Reply, Problem> {
        let method = &self.request.method;
        query.check(method, resource)?;
        if !matches!(
            resource,
            Resource::HostMeta
                | Resource::Stream(..)
                | Resource::Subscription(_)
                | Resource::Schema(_)
        ) {
            media::for_reply(&self.request.headers)?;
        }
        match resource {
            Resource::HostMeta => Ok(discovery::host_meta()),
            Resource::Api(part) => discovery::api(self, *part, query),
            Resource::Schema(file) => discovery::schema(self, file),
            Resource::Stream(name, format) => stream::open(self, *name, *format, query),
            Resource::Subscription(id) => stream::claim(self, *id),
            Resource::Operation(path) => write::invoke(self, path),
            Resource::Data(target) => match *method {
                Method::GET | Method::HEAD => read::get(self, target, query),
                Method::PATCH if media::is_yang_patch(&self.request.headers) => {
                    patch::apply(self, target)
                }
                _ => write::edit(self, target, query),
            },
        }
    }

    /// Access control takes each method for an operation of NETCONF (RFC 8341, 3.2.3).
    pub(crate) fn authorize(&self, operation: &str) -> Result<(), Error> {
        let path = self.model().find(operation).map(Into::into).unwrap_or_default();
        match self.caller.client.is_anonymous() {
            true => Ok(()),
            false => self.agent.authorize(&self.snapshot, self.caller.client, &path),
        }
    }

    /// The body as text, and its encoding.
    pub(crate) fn text(&self) -> Result<(Format, std::borrow::Cow<'_, str>), Problem> {
        if self.body.is_empty() {
            return Err(Problem::protocol(Error::invalid("the request needs a body")));
        }
        let (encoding, charset) = media::of_body(&self.request.headers)?;
        let (format, text) =
            (encoding.format(), overpane_data::charset::decode(self.body, charset)?);
        // What is left of a failed export must not empty a datastore.
        if format == Format::Xml && xml::Reader::new(&text).child()?.is_none() {
            return Err(Problem::protocol(Error::invalid("the body has no XML element")));
        }
        Ok((format, text))
    }

    pub(crate) fn is_cbor(&self) -> bool {
        matches!(media::of_body(&self.request.headers), Ok((Encoding::Cbor, _)))
    }

    /// The body as data.
    pub(crate) fn decode(&self, decoder: &Decoder) -> Result<Node, Problem> {
        let tree = match self.is_cbor() {
            true => decoder.decode_cbor(self.body),
            false => self.text().map(|(format, text)| decoder.decode(format, &text))?,
        };
        Ok(tree.map_err(overpane_agent::tag_bad_filter)?)
    }
}
