//! Media types: what a body is, and what the client will take.

use hyper::{HeaderMap, StatusCode, header};
use overpane_data::Error;
use overpane_data::codec::Format;

use crate::problem::Problem;

const BOTH: &str = "application/yang-data+json, application/yang-data+xml";

pub(crate) const PATCHES: &str = "application/yang-data+json, application/yang-data+xml, application/yang-patch+json, application/yang-patch+xml";

pub(crate) fn name(format: Format) -> &'static str {
    match format {
        Format::Json => "application/yang-data+json",
        Format::Xml => "application/yang-data+xml",
    }
}

/// Only types that a web page cannot send to another site without asking are taken.
fn format(media_type: &str) -> Option<Format> {
    match media_type.to_ascii_lowercase().as_str() {
        "application/yang-data+json" | "application/json" => Some(Format::Json),
        "application/yang-data+xml" | "application/xml" => Some(Format::Xml),
        _ => None,
    }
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

fn patch_format(media_type: &str) -> Option<Format> {
    format(&format!(
        "application/{}",
        media_type.to_ascii_lowercase().strip_prefix("application/yang-patch+")?
    ))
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
pub(crate) fn of_body(headers: &HeaderMap) -> Result<(Format, Option<&str>), Problem> {
    let (media_type, charset) = content_type(headers);
    format(media_type).or_else(|| patch_format(media_type)).map(|format| (format, charset)).ok_or_else(|| {
        let message = format!(
            "the body's type is {media_type:?}; send the header `Content-Type: {}` or `Content-Type: {}`",
            name(Format::Json),
            name(Format::Xml)
        );
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, Error::invalid(message))
    })
}

/// Each media range that the client accepts, with its weight. With no header, that is everything.
pub(crate) fn accepted(headers: &HeaderMap) -> Vec<(&str, f32)> {
    let values = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let ranges = values
        .flat_map(|value| value.split(','))
        .map(|range| split(range, "q"))
        .filter(|(range, _)| !range.is_empty());
    let ranges: Vec<_> = ranges
        .map(|(range, weight)| {
            (range, weight.and_then(|weight| weight.parse().ok()).unwrap_or(1.0))
        })
        .collect();
    if ranges.is_empty() { vec![("*/*", 1.0)] } else { ranges }
}

/// Between equals, the reply takes the encoding of the request, and otherwise JSON.
pub(crate) fn for_reply(headers: &HeaderMap) -> Result<Format, Problem> {
    let accepted = accepted(headers);
    let weight = |wanted: Format| {
        let exact = accepted.iter().find(|(range, _)| format(range) == Some(wanted));
        let any = || accepted.iter().find(|(range, _)| matches!(*range, "*/*" | "application/*"));
        (exact.or_else(any).map_or(0.0, |(_, weight)| *weight), exact.is_some())
    };
    let (first, second) = match of_body(headers) {
        Ok((Format::Xml, _)) => (Format::Xml, Format::Json),
        _ => (Format::Json, Format::Xml),
    };
    let best = if weight(second) > weight(first) { second } else { first };
    match weight(best).0 > 0.0 {
        true => Ok(best),
        false => Err(Problem::new(
            StatusCode::NOT_ACCEPTABLE,
            Error::invalid(format!("the reply can only be one of: {BOTH}")),
        )),
    }
}
