//! Successful replies. A large one is encoded as the client takes it, so memory stays flat.

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{self, HeaderMap, HeaderValue};
use overpane_data::codec::Encoder;
use overpane_data::{Error, Model, Node};
use tokio::sync::{mpsc, oneshot};

use crate::media::{self, Encoding};

/// How long a client may leave a piece of a reply unread.
const STALL_TIME: Duration = Duration::from_secs(60);

pub(crate) type Response = hyper::Response<Either<Full<Bytes>, Pieces>>;

/// A body that comes from elsewhere. It must be ended with an empty piece, or it counts as cut off.
pub(crate) struct Pieces(mpsc::Receiver<Bytes>);

impl hyper::body::Body for Pieces {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_recv(context).map(|piece| match piece {
            Some(piece) if piece.is_empty() => None,
            Some(piece) => Some(Ok(Frame::data(piece))),
            None => Some(Err(io::ErrorKind::TimedOut.into())),
        })
    }
}

pub(crate) enum Reply {
    Whole(Response),
    /// Nodes, the name to wrap them in, and headers.
    Data(Vec<Node>, Option<[&'static str; 3]>, HeaderMap),
}

fn response(
    status: StatusCode,
    media_type: Option<&'static str>,
    body: Either<Full<Bytes>, Pieces>,
) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.extend(media_type.map(|name| (header::CONTENT_TYPE, HeaderValue::from_static(name))));
    response
}

pub(crate) fn text(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<Bytes>,
) -> Response {
    response(status, Some(media_type), Either::Left(Full::new(body.into())))
}

pub(crate) fn empty(status: StatusCode) -> Response {
    response(status, None, Either::Left(Full::default()))
}

/// hyper leaves the body out only in HTTP/1.1.
pub(crate) fn head_of(mut response: Response) -> Response {
    let length = hyper::body::Body::size_hint(response.body()).exact();
    response.headers_mut().extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
    response.map(|_| Either::Left(Full::default()))
}

pub(crate) fn streamed(media_type: &'static str) -> (Response, mpsc::Sender<Bytes>) {
    let (sender, receiver) = mpsc::channel(4);
    (response(StatusCode::OK, Some(media_type), Either::Right(Pieces(receiver))), sender)
}

impl Reply {
    pub(crate) fn options(allowed: &'static str) -> Self {
        let mut response = empty(StatusCode::OK);
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
        response.headers_mut().insert("accept-patch", HeaderValue::from_static(media::PATCHES));
        Self::Whole(response)
    }

    /// The first error, if it is the status of a YANG Patch that failed.
    pub(crate) fn refusal(&self) -> Option<Error> {
        match self {
            Self::Whole(response) => response.extensions().get().cloned(),
            Self::Data(..) => None,
        }
    }

    pub(crate) fn headers(&mut self) -> &mut HeaderMap {
        match self {
            Self::Whole(response) => response.headers_mut(),
            Self::Data(.., headers) => headers,
        }
    }

    /// Blocks until the client has taken nearly all of it.
    pub(crate) fn send(self, model: &Model, encoding: Encoding, to: oneshot::Sender<Response>) {
        let (nodes, envelope, headers) = match self {
            Self::Whole(response) => return drop(to.send(response)),
            Self::Data(nodes, envelope, headers) => (nodes, envelope, headers),
        };
        let mut body =
            Body { media_type: encoding.name(), headers, head: Some(to), held: None, rest: None };
        let written = match encoding {
            Encoding::Cbor => model.encode_cbor(
                &nodes,
                envelope.map(|[module, _, name]| format!("{module}:{name}")).as_deref(),
                &mut body,
            ),
            _ => Encoder::new(model, encoding.format()).encode(&nodes, envelope, &mut body),
        };
        // It fails only if the client has gone.
        let _ = written.and_then(|()| body.finish());
    }
}

/// Holds back one piece, so that a reply of only one goes out with its length.
struct Body {
    media_type: &'static str,
    headers: HeaderMap,
    head: Option<oneshot::Sender<Response>>,
    held: Option<Bytes>,
    rest: Option<mpsc::Sender<Bytes>>,
}

impl Body {
    fn pass_on(&mut self, piece: Bytes) -> io::Result<()> {
        if let Some(head) = self.head.take() {
            let (mut response, rest) = streamed(self.media_type);
            response.headers_mut().extend(self.headers.drain());
            self.rest = head.send(response).is_ok().then_some(rest);
        }
        let rest = self.rest.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        tokio::runtime::Handle::current()
            .block_on(rest.send_timeout(piece, STALL_TIME))
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn finish(mut self) -> io::Result<()> {
        let last = self.held.take().unwrap_or_default();
        let Some(head) = self.head.take() else {
            return self.pass_on(last).and_then(|()| self.pass_on(Bytes::new()));
        };
        let mut response = text(StatusCode::OK, self.media_type, last);
        response.headers_mut().extend(self.headers);
        head.send(response).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for Body {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(piece) = self.held.replace(Bytes::copy_from_slice(bytes)) {
            self.pass_on(piece)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
