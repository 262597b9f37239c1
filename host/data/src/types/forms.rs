//! The canonical forms of the standard typedefs (RFC 6991).

use std::net::{Ipv4Addr, Ipv6Addr};

use jiff::civil::DateTime;
use jiff::{SignedDuration, tz};
use overpane_schema::Form;

use super::{Written, instance, not_a, requalify};
use crate::Prefixes;
use crate::xpath::XPath;
use crate::xpath::lexer::{self, Token};
use crate::{Error, Model, Value};

/// The text has passed the type's patterns.
pub(super) fn canonical(model: &Model, form: Form, written: Written) -> Result<Value, Error> {
    let text = written.text;
    let spelled = |text: Option<String>| text.map(|text| Value::from(text.as_str()));
    let (value, what) = match form {
        Form::Plain => return Ok(text.into()),
        Form::Hex => return Ok(text.to_ascii_lowercase().as_str().into()),
        Form::Ipv4 if text.contains('%') => return Ok(text.into()),
        Form::Ipv4 => (ipv4(form, text), "IPv4 address"),
        Form::Ipv4Prefix => (ipv4(form, text), "IPv4 prefix"),
        Form::Ipv6 => (spelled(ipv6(text)), "IPv6 address"),
        Form::Ipv6Prefix => (spelled(ipv6_with_length(text, true)), "IPv6 prefix"),
        Form::Ipv6WithLength => (spelled(ipv6_with_length(text, false)), "IPv6 address and length"),
        Form::DateTime => (spelled(date_time(text)), "date and time"),
        Form::XPath => {
            // In XML too, a module's name is a prefix for it (RFC 8639, `stream-xpath-filter`).
            let resolve = |prefix: &str| {
                written.prefixes.module(model, prefix).or_else(|| model.module_named(prefix))
            };
            let prefixes = match written.prefixes {
                Prefixes::Xml(_) => Prefixes::Xml(&resolve),
                other => other,
            };
            let text = requalify::to_json(model, text, prefixes)?;
            XPath::new(model, &text)?;
            return Ok(Value::Path(text.into()));
        }
        Form::NodePath => {
            // RFC 8341 lets a key be `$USER`. It is kept as that text, in quotes.
            let text = text.replace("'$USER'", "$USER").replace("$USER", "'$USER'");
            return match instance::parse(model, &text, written.prefixes, instance::Keys::Optional) {
                Ok(path) => Ok(Value::Path(path.display(model).to_string().into())),
                Err(_) if names_absent_module(model, &text, written.prefixes) => {
                    Ok(Value::Path(text.into()))
                }
                Err(error) => Err(error),
            };
        }
    };
    value.ok_or_else(|| not_a(text, &format!("valid {what}")))
}

/// An access rule is written before its module is loaded, and outlasts it.
fn names_absent_module(model: &Model, path: &str, prefixes: Prefixes) -> bool {
    let is_absent = |name| !model.module_named(name).is_some_and(|id| model[id].implemented);
    let mut tokens = lexer::tokens(path).into_iter().flatten();
    matches!(prefixes, Prefixes::Json)
        && path.starts_with('/')
        && tokens
            .any(|(token, _)| matches!(token, Token::Name(Some(module), _) if is_absent(module)))
}

pub(super) fn ipv4(form: Form, text: &str) -> Option<Value> {
    match form {
        Form::Ipv4 => text.parse().ok().map(|address| Value::Ipv4(address, None)),
        Form::Ipv4Prefix => ipv4_prefix(text),
        _ => None,
    }
}

fn ipv4_prefix(text: &str) -> Option<Value> {
    let (address, length) = text
        .split_once('/')
        .filter(|(_, length)| *length == "0" || !length.starts_with(['0', '+']))?;
    let (address, length) = (address.parse::<Ipv4Addr>().ok()?, length.parse::<u8>().ok()?);
    let host_bits = u32::MAX.checked_shr(length.into()).unwrap_or(0);
    (length <= 32)
        .then(|| Value::Ipv4(Ipv4Addr::from_bits(address.to_bits() & !host_bits), Some(length)))
}

fn ipv6(text: &str) -> Option<String> {
    let (address, zone) = text.split_at(text.find('%').unwrap_or(text.len()));
    Some(format!("{}{zone}", address.parse::<Ipv6Addr>().ok()?))
}

fn ipv6_with_length(text: &str, clear_host_bits: bool) -> Option<String> {
    let (address, length) = text.split_once('/')?;
    let (address, length) = (address.parse::<Ipv6Addr>().ok()?, length.parse::<u8>().ok()?);
    let cleared = u128::MAX.checked_shr(length.into()).filter(|_| clear_host_bits);
    let address = Ipv6Addr::from_bits(address.to_bits() & !cleared.unwrap_or(0));
    (length <= 128).then(|| format!("{address}/{length}"))
}

/// A known offset becomes the agent's own, which is UTC. `Z` and `-00:00` both say that the local
/// offset is unknown (RFC 9557, 2), and become `Z`. The fraction is kept as it was written.
fn date_time(text: &str) -> Option<String> {
    let (clock, rest) = text.split_at_checked(19)?;
    let (fraction, offset) = rest.split_at(rest.find(['Z', '+', '-'])?);
    let (minute, second) = clock.split_at_checked(17)?;
    let mut time: DateTime = format!("{minute}00").parse().ok()?;
    if second > "60" {
        return None;
    }
    if matches!(offset, "Z" | "-00:00") {
        return Some(format!("{clock}{fraction}Z"));
    }
    let (hours, minutes) = offset.get(1..)?.split_once(':')?;
    let seconds = (hours.parse::<i32>().ok()? * 60 + minutes.parse::<i32>().ok()?) * 60;
    let offset =
        tz::Offset::from_seconds(if offset.starts_with('-') { -seconds } else { seconds }).ok()?;
    time = time.checked_sub(SignedDuration::from_secs(offset.seconds().into())).ok()?;
    (time.year() >= 0)
        .then(|| format!("{}{second}{fraction}+00:00", time.strftime("%Y-%m-%dT%H:%M:")))
}
