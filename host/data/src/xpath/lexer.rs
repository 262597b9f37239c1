//! XPath's tokens (XPath 1.0, 3.7).

use std::ops::Range;

use super::ast::Operator;
use crate::Error;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Token<'a> {
    /// A name test: its prefix, and a name or `*`.
    Name(Option<&'a str>, &'a str),
    /// A function or a node type: a name before `(`.
    Call(&'a str),
    /// A name before `::`.
    Axis(&'a str),
    Literal(&'a str),
    Number(f64),
    Operator(Operator),
    Symbol(&'static str),
}

impl Token<'_> {
    /// Whether a `*` or a name after it is an operator.
    pub(crate) fn ends_operand(&self) -> bool {
        matches!(
            self,
            Self::Name(..)
                | Self::Literal(_)
                | Self::Number(_)
                | Self::Symbol(")" | "]" | "." | "..")
        )
    }
}

const SYMBOLS: [&str; 11] = ["//", "/", "..", ".", "::", "(", ")", "[", "]", ",", "@"];

const OPERATORS: [(&str, Operator); 14] = [
    ("!=", Operator::NotEqual),
    ("<=", Operator::LessOrEqual),
    (">=", Operator::GreaterOrEqual),
    ("=", Operator::Equal),
    ("<", Operator::Less),
    (">", Operator::Greater),
    ("+", Operator::Add),
    ("-", Operator::Subtract),
    ("|", Operator::Union),
    ("*", Operator::Multiply),
    ("and", Operator::And),
    ("or", Operator::Or),
    ("div", Operator::Divide),
    ("mod", Operator::Remainder),
];

pub(crate) fn tokens(text: &str) -> Result<Vec<(Token<'_>, Range<usize>)>, Error> {
    let mut found: Vec<(Token, Range<usize>)> = Vec::new();
    let mut rest = text.trim_ascii_start();
    while !rest.is_empty() {
        let start = text.len() - rest.len();
        let after_operand = found.last().is_some_and(|(token, _)| token.ends_operand());
        let (token, length) = token(rest, after_operand).ok_or_else(|| unexpected(text, start))?;
        found.push((token, start..start + length));
        rest = rest[length..].trim_ascii_start();
    }
    Ok(found)
}

pub(super) fn unexpected(text: &str, at: usize) -> Error {
    match text[at..].chars().next() {
        Some(c) => Error::invalid(format!(
            "unexpected {c:?} at character {}",
            text[..at].chars().count() + 1
        )),
        None => Error::invalid("the expression ends too soon"),
    }
}

fn token(rest: &str, after_operand: bool) -> Option<(Token<'_>, usize)> {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    match rest.as_bytes() {
        [quote @ (b'"' | b'\''), ..] => {
            let length = rest[1..].find(char::from(*quote))?;
            return Some((Token::Literal(&rest[1..=length]), length + 2));
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let whole = digits(rest);
            let length = whole + rest[whole..].strip_prefix('.').map_or(0, |tail| 1 + digits(tail));
            return Some((Token::Number(rest[..length].parse().ok()?), length));
        }
        _ => {}
    }
    if let Some(symbol) = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
        return Some((Token::Symbol(symbol), symbol.len()));
    }
    let first = name(rest);
    if after_operand || first.is_empty() {
        let is_next = |spelling: &str| match first.is_empty() {
            true => rest.starts_with(spelling),
            false => first == spelling,
        };
        let (spelling, operator) = OPERATORS.into_iter().find(|(spelling, _)| is_next(spelling))?;
        return Some((Token::Operator(operator), spelling.len()));
    }
    let tail = &rest[first.len()..];
    if tail.trim_ascii_start().starts_with("::") {
        return Some((Token::Axis(first), first.len()));
    }
    if let Some(local) = tail.strip_prefix(':').map(name) {
        let length = first.len() + 1 + local.len();
        return (!local.is_empty()).then_some((Token::Name(Some(first), local), length));
    }
    match tail.trim_ascii_start().starts_with('(') {
        true => Some((Token::Call(first), first.len())),
        false => Some((Token::Name(None, first), first.len())),
    }
}

/// The name or the `*` that `text` begins with.
fn name(text: &str) -> &str {
    if text.starts_with('*') {
        return "*";
    }
    if !text.starts_with(|c: char| c.is_alphabetic() || c == '_') {
        return "";
    }
    let ends = |c: char| !c.is_alphanumeric() && !"_-.".contains(c);
    &text[..text.find(ends).unwrap_or(text.len())]
}
