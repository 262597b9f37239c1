//! The event stream, as server-sent events (RFC 8040, section 6).

use std::time::Duration;

use bytes::Bytes;
use hyper::{Method, StatusCode};
use overpane_agent::Event;
use overpane_data::Error;
use overpane_data::codec::{Encoder, Format};

use crate::exchange::Exchange;
use crate::media;
use crate::problem::Problem;
use crate::reply::{self, Reply};

const MEDIA_TYPE: &str = "text/event-stream";
/// How often a quiet stream sends a comment, which keeps it open and shows when the client has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

pub(crate) fn open(exchange: &Exchange, format: Format) -> Result<Reply, Problem> {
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
    let mut events = exchange.agent.subscribe(&exchange.caller);
    tokio::spawn(async move {
        let mut piece = Bytes::from_static(b": subscribed\n\n");
        while body.send(piece.clone()).await.is_ok() && !piece.is_empty() {
            piece = tokio::select! {
                event = events.recv() => event.map(|event| encode(&event, format)).unwrap_or_default(),
                () = tokio::time::sleep(KEEP_ALIVE) => Bytes::from_static(b":\n\n"),
                () = body.closed() => return,
            };
        }
    });
    Ok(Reply::Whole(response))
}

fn encode(event: &Event, format: Format) -> Bytes {
    let (time, content) = (
        event.time,
        Encoder::new(&event.model, format).to_string(std::slice::from_ref(&event.tree)),
    );
    let message = match format {
        Format::Json => format!(
            "{{\"ietf-restconf:notification\":{{\"eventTime\":\"{time}\",{}}}",
            content.strip_prefix('{').unwrap_or_default()
        ),
        Format::Xml => format!(
            "<notification xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\"><eventTime>{time}</eventTime>{content}</notification>"
        ),
    };
    // A line break in a value must not be able to end the event.
    let lines = message.split(['\n', '\r']).map(|line| format!("data: {line}\n"));
    lines.chain(["\n".to_owned()]).collect::<String>().into()
}
