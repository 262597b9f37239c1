//! Event streams and subscriptions, as server-sent events (RFC 8040, section 6; RFC 8650).

use std::time::Duration;

use bytes::Bytes;
use hyper::{Method, StatusCode};
use overpane_agent::{Feed, Selection, Stream, StreamRequest};
use overpane_data::Error;
use overpane_data::codec::Format;

use crate::exchange::Exchange;
use crate::media;
use crate::problem::Problem;
use crate::query::Query;
use crate::reply::{self, Reply};

const MEDIA_TYPE: &str = "text/event-stream";
/// How often a quiet stream sends a comment, which keeps it open and shows when the client has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

pub(crate) fn open(
    exchange: &Exchange,
    stream: Stream,
    format: Format,
    query: &Query,
) -> Result<Reply, Problem> {
    let time = |name| {
        let wrong = |_| {
            Problem::protocol(Error::invalid(format!(
                "{name} takes a time such as 2026-01-31T12:00:00Z"
            )))
        };
        query.get(name).map(str::parse).transpose().map_err(wrong)
    };
    let selection =
        query.get("filter").map(|text| Selection::XPath(text.to_owned())).unwrap_or_default();
    let request = StreamRequest {
        stream: stream.name(),
        selection,
        start: time("start-time")?,
        stop: time("stop-time")?,
        format,
    };
    exchange.authorize("/notifications:create-subscription")?;
    relay(exchange, || {
        let (feed, mut caller) = (Feed::default(), exchange.caller.clone());
        caller.outbox = Some(feed.outbox().clone());
        exchange.agent.subscribe(&caller, request).map(|()| feed)
    })
}

pub(crate) fn claim(exchange: &Exchange, id: u32) -> Result<Reply, Problem> {
    relay(exchange, || exchange.agent.claim(&exchange.caller, id))
}

fn relay(
    exchange: &Exchange,
    subscribe: impl FnOnce() -> Result<Feed, Error>,
) -> Result<Reply, Problem> {
    if !media::accepted(&exchange.request.headers)
        .iter()
        .any(|(range, _)| matches!(*range, MEDIA_TYPE | "text/*" | "*/*"))
    {
        let error =
            Error::invalid(format!("this is a stream; send the header `Accept: {MEDIA_TYPE}`"));
        return Err(Problem::new(StatusCode::NOT_ACCEPTABLE, error));
    }
    let (response, body) = reply::streamed(MEDIA_TYPE);
    if exchange.request.method == Method::HEAD {
        return Ok(Reply::Whole(response));
    }
    let feed = subscribe()?;
    tokio::spawn(async move {
        let mut piece = Bytes::from_static(b": subscribed\n\n");
        while body.send(piece.clone()).await.is_ok()
            && !piece.is_empty()
            && body.reserve().await.is_ok()
        {
            piece = tokio::select! {
                biased;
                () = body.closed() => return,
                messages = feed.next() => messages.iter().flatten().fold(String::new(), |piece, message| with_event(piece, message)).into(),
                () = tokio::time::sleep(KEEP_ALIVE) => Bytes::from_static(b":\n\n"),
            };
        }
    });
    Ok(Reply::Whole(response))
}

/// A line break in a value must not be able to end the event.
fn with_event(mut piece: String, message: &str) -> String {
    message.split(['\n', '\r']).for_each(|line| piece.extend(["data: ", line, "\n"]));
    piece + "\n"
}
