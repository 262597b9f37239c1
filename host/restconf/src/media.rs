//! Media types: what a body is, and what the client will take.

use hyper::{HeaderMap, StatusCode, header};
use overpane_data::Error;
use overpane_data::codec::{Format, cbor};
use serde_json::Value;

use crate::problem::Problem;
use crate::reply::{self, Response};

const ALL: [Encoding; 3] = [Encoding::Json, Encoding::Xml, Encoding::Cbor];

pub(crate) const PATCHES: &str = "application/yang-data+json, application/yang-data+xml, application/yang-data+cbor, application/yang-patch+json, application/yang-patch+xml";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Json,
    Xml,
    Cbor,
}

impl Encoding {
    pub(crate) fn name(self) -> &'static str {
        [
            "application/yang-data+json",
            "application/yang-data+xml",
            "application/yang-data+cbor; id=name",
        ][self as usize]
    }

    pub(crate) fn suffix(self) -> &'static str {
        ["json", "xml", "cbor"][self as usize]
    }

    /// What takes its place where there must be text.
    pub(crate) fn format(self) -> Format {
        if self == Self::Xml { Format::Xml } else { Format::Json }
    }

    /// One of the protocol's own documents.
    pub(crate) fn response(
        self,
        status: StatusCode,
        json: impl FnOnce() -> Value,
        xml: impl FnOnce() -> String,
    ) -> Response {
        let body = match self {
            Self::Json => format!("{:#}\n", json()).into(),
            Self::Xml => xml().into(),
            Self::Cbor => cbor::from_json(&with_enumerations(json())),
        };
        reply::text(status, self.name(), body)
    }
}

/// `error-type` is the one enumeration in those documents, and CBOR gives it by number.
fn with_enumerations(json: Value) -> Value {
    let member =
        |(name, value): (String, Value)| match ["transport", "rpc", "protocol", "application"]
            .iter()
            .position(|layer| value == *layer)
        {
            Some(number) if name == "error-type" => (name, number.into()),
            _ => (name, with_enumerations(value)),
        };
    match json {
        Value::Object(members) => members.into_iter().map(member).collect(),
        Value::Array(items) => items.into_iter().map(with_enumerations).collect(),
        other => other,
    }
}

/// Only types that a web page cannot send to another site without asking are taken.
fn format(media_type: &str) -> Option<Encoding> {
    let media_type = media_type.to_ascii_lowercase();
    let subtype = media_type.strip_prefix("application/")?;
    ALL.into_iter()
        .find(|encoding| subtype.strip_prefix("yang-data+").unwrap_or(subtype) == encoding.suffix())
}

/// A media type, and the value of one of its parameters.
fn split<'h>(value: &'h str, parameter: &str) -> (&'h str, Option<&'h str>) {
    let mut parts = value.split(';').map(str::trim);
    let media_type = parts.next().unwrap_or_default();
    let found = parts
        .filter_map(|part| part.split_once('='))
        .find(|(name, _)| name.eq_ignore_ascii_case(parameter));
    (media_type, found.map(|(_, value)| value.trim_matches('"')))
}

fn patch_format(media_type: &str) -> Option<Encoding> {
    format(&format!(
        "application/{}",
        media_type.to_ascii_lowercase().strip_prefix("application/yang-patch+")?
    ))
    .filter(|&encoding| encoding != Encoding::Cbor)
}

fn content_type(headers: &HeaderMap) -> (&str, Option<&str>) {
    split(
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default(),
        "charset",
    )
}

pub(crate) fn is_yang_patch(headers: &HeaderMap) -> bool {
    patch_format(content_type(headers).0).is_some()
}

/// The encoding and the character set of the request's body.
pub(crate) fn of_body(headers: &HeaderMap) -> Result<(Encoding, Option<&str>), Problem> {
    let (media_type, charset) = content_type(headers);
    format(media_type).or_else(|| patch_format(media_type)).map(|format| (format, charset)).ok_or_else(|| {
        let message = format!(
            "the body's type is {media_type:?}; send the header `Content-Type: {}` or `Content-Type: {}`",
            Encoding::Json.name(),
            Encoding::Xml.name()
        );
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, Error::invalid(message))
    })
}

/// Each media range that the client accepts, with its weight. With no header, that is everything.
pub(crate) fn accepted(headers: &HeaderMap) -> Vec<(&str, f32)> {
    let values = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let ranges = values
        .flat_map(|value| value.split(','))
        .filter(|range| split(range, "id").1 != Some("sid"))
        .map(|range| split(range, "q"))
        .filter(|(range, _)| !range.is_empty());
    let ranges: Vec<_> = ranges
        .map(|(range, weight)| {
            (range, weight.and_then(|weight| weight.parse().ok()).unwrap_or(1.0))
        })
        .collect();
    if headers.get(header::ACCEPT).is_none_or(|value| value.is_empty()) {
        vec![("*/*", 1.0)]
    } else {
        ranges
    }
}

/// Between equals, the reply takes the encoding of the request, and otherwise JSON.
pub(crate) fn for_reply(headers: &HeaderMap) -> Result<Encoding, Problem> {
    let accepted = accepted(headers);
    let weight = |wanted: Encoding| {
        let exact = accepted.iter().find(|(range, _)| format(range) == Some(wanted));
        let any = || accepted.iter().find(|(range, _)| matches!(*range, "*/*" | "application/*"));
        (exact.or_else(any).map_or(0.0, |(_, weight)| *weight), exact.is_some())
    };
    let first = of_body(headers).map_or(Encoding::Json, |(encoding, _)| encoding);
    let best = ALL
        .into_iter()
        .fold(first, |best, other| if weight(other) > weight(best) { other } else { best });
    match weight(best).0 > 0.0 {
        true => Ok(best),
        false => Err(Problem::new(
            StatusCode::NOT_ACCEPTABLE,
            Error::invalid(format!(
                "the reply can only be one of: {}",
                ALL.map(Encoding::name).join(", ")
            )),
        )),
    }
}
