//! A small server of GET requests.

use std::sync::Arc;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::HeaderValue;
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use overpane_agent::Agent;
use overpane_transport::{Stop, listen};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

pub(crate) const TEXT: &str = "text/plain; charset=utf-8";
const MAX_CONNECTIONS: usize = 64;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

pub(crate) type Response = hyper::Response<Full<Bytes>>;

pub(crate) fn reply(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<Bytes>,
) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    for (name, value) in [
        ("content-type", media_type),
        ("cache-control", "no-store"),
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// `answer` may block.
pub(crate) fn serve(
    agent: &Arc<Agent>,
    listener: TcpListener,
    stop: &Stop,
    answer: impl Fn(&Agent, &Parts) -> Response + Clone + Send + Sync + 'static,
) {
    let (agent, room, signal) =
        (agent.clone(), Arc::new(Semaphore::new(MAX_CONNECTIONS)), stop.clone());
    tokio::spawn(listen(listener, stop.clone(), move |socket, _| {
        let (place, patience, stop) =
            (room.clone().try_acquire_owned(), agent.limits().handshake_time, signal.clone());
        let (agent, answer) = (agent.clone(), answer.clone());
        let service = service_fn(move |request: Request<_>| {
            let (agent, answer, (request, _)) =
                (agent.clone(), answer.clone(), request.into_parts());
            tokio::task::spawn_blocking(move || match request.method {
                Method::GET | Method::HEAD => answer(&agent, &request),
                _ => reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "it is read-only\n"),
            })
        });
        async move {
            let _place = place?;
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(patience)
                .serve_connection(TokioIo::new(socket), service);
            tokio::select! {
                result = connection => Ok(result?),
                () = stop.given() => Ok(()),
            }
        }
    }));
}
