//! Paths as people give them: in the form of a URL, or in the form that errors and notifications print.

use anyhow::{Context, Result};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

/// What a key must escape in a URL.
const UNFIT: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b',')
    .add(b'/')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'\\')
    .add(b'^')
    .add(b'`');

#[derive(Clone)]
pub(crate) struct Step {
    pub(crate) name: String,
    pub(crate) keys: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Path(pub(crate) Vec<Step>);

impl std::str::FromStr for Path {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (mut steps, mut rest) = (Vec::new(), text.trim_start_matches('/'));
        while !rest.is_empty() {
            let (name, mut keys);
            (name, rest) = rest.split_at(rest.find(['/', '=', '[']).unwrap_or(rest.len()));
            (keys, rest) = rest.strip_prefix('=').map_or(Ok((Vec::new(), rest)), listed_keys)?;
            while rest.starts_with('[') {
                let key;
                (key, rest) =
                    predicate(rest).context("write a key as list=key or list[name='key']")?;
                keys.push(key.to_owned());
            }
            steps.push(Step { name: name.to_owned(), keys });
            rest = rest.trim_start_matches('/');
        }
        Ok(Self(steps))
    }
}

/// The keys after `=`, and what follows them. No name begins with a digit, so the slash of
/// `10.0.0.0/8` or `eth0/1` is part of its key.
fn listed_keys(text: &str) -> Result<(Vec<String>, &str)> {
    let mut slashes = text.match_indices('/').map(|(at, _)| at);
    let end = slashes.find(|at| !text[at + 1..].starts_with(|c: char| c.is_ascii_digit()));
    let (keys, rest) = text.split_at(end.unwrap_or(text.len()));
    let keys = keys.split(',').map(|key| Ok(percent_decode_str(key).decode_utf8()?.into_owned()));
    Ok((keys.collect::<Result<_>>()?, rest))
}

/// The value in `[name='value']`, and what follows it.
fn predicate(text: &str) -> Option<(&str, &str)> {
    let mut quoted = text.split_once('=')?.1.chars();
    let quote = quoted.next().filter(|quote| matches!(quote, '\'' | '"'))?;
    let (value, rest) = quoted.as_str().split_once(quote)?;
    Some((value, rest.strip_prefix(']')?))
}

impl Path {
    pub(crate) fn to_url(&self) -> String {
        let escape = |text: &String| utf8_percent_encode(text, UNFIT).to_string();
        let step = |Step { name, keys }: &Step| match keys.iter().map(escape).collect::<Vec<_>>() {
            keys if keys.is_empty() => escape(name),
            keys => format!("{}={}", escape(name), keys.join(",")),
        };
        self.0.iter().map(step).collect::<Vec<_>>().join("/")
    }

    /// Whether one of the two is at or under the other.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(one, two)| {
            one.name == two.name && one.keys.iter().zip(&two.keys).all(|(one, two)| one == two)
        })
    }
}
