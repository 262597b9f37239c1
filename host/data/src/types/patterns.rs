//! XSD regular expressions, translated for the `regex` crate, which matches in linear time.

use std::fmt::Write;
use std::iter::Peekable;
use std::str::Chars;
use std::sync::OnceLock;

use overpane_schema::{PatternId, Schema};
use regex::{Regex, RegexBuilder};

use crate::Error;
use crate::error::quoted;

/// The size of a module's pattern once it is compiled.
const MAX_SIZE: usize = 64 << 20;

/// A schema's patterns. Each is checked at once, and compiled when it is first needed.
#[derive(Debug)]
pub(crate) struct Patterns(Vec<(String, OnceLock<Result<Regex, Error>>)>);

impl Patterns {
    pub(crate) fn new(schema: &Schema) -> Result<Self, Error> {
        let checked = schema.patterns().iter().map(|pattern| {
            regex_syntax::parse(&translate(pattern)?).map_err(|error| unusable(pattern, error))?;
            Ok((pattern.clone(), OnceLock::new()))
        });
        checked.collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn matches(&self, id: PatternId, text: &str) -> Result<bool, Error> {
        let (pattern, compiled) = &self.0[id.index()];
        match compiled.get_or_init(|| compile(pattern, MAX_SIZE)) {
            Ok(regex) => Ok(regex.is_match(text)),
            Err(error) => Err(error.clone()),
        }
    }
}

pub(crate) fn compile(pattern: &str, max_size: usize) -> Result<Regex, Error> {
    RegexBuilder::new(&translate(pattern)?)
        .size_limit(max_size)
        .build()
        .map_err(|error| unusable(pattern, error))
}

fn unusable(pattern: &str, why: impl ToString) -> Error {
    let why = why.to_string();
    let why = why.lines().last().unwrap_or_default().trim_start_matches("error: ");
    Error::invalid(format!("the pattern {} cannot be used: {why}", quoted(pattern)))
}

const NAME_START: &str = r"\p{L}_:";
const NAME: &str = r"\p{L}\p{Nd}\p{M}_:.\-\xB7";

/// XSD expressions are anchored, take `^` and `$` as plain characters, and subtract classes.
fn translate(pattern: &str) -> Result<String, Error> {
    let mut out = String::from("^(?:");
    let mut chars = pattern.chars().peekable();
    let mut depth = 0usize;
    while let Some(c) = chars.next() {
        match c {
            '\\' => escape(&mut chars, &mut out).map_err(|why| unusable(pattern, why))?,
            '[' if depth == 0 => {
                depth = 1;
                out.push_str("[[");
                out.extend(chars.next_if_eq(&'^'));
            }
            '-' if depth > 0 && chars.next_if_eq(&'[').is_some() => {
                depth += 1;
                out.push_str("]--[[");
                out.extend(chars.next_if_eq(&'^'));
            }
            ']' if depth > 0 => {
                // The outer groups of a subtraction were closed at its `-`.
                out.push_str("]]");
                while depth > 1 && chars.next_if_eq(&']').is_some() {
                    depth -= 1;
                    out.push(']');
                }
                depth -= 1;
            }
            '-' if depth > 0 && (out.ends_with('-') || chars.peek() == Some(&']')) => {
                out.push_str(r"\-")
            }
            '[' | '&' | '~' if depth > 0 => out.extend(['\\', c]),
            '^' | '$' | ']' => out.extend(['\\', c]),
            '.' if depth == 0 => out.push_str(r"[^\n\r]"),
            '(' if depth == 0 && chars.peek() != Some(&'?') => out.push_str("(?:"),
            _ => out.push(c),
        }
    }
    out.push_str(")$");
    Ok(out)
}

fn escape(chars: &mut Peekable<Chars>, out: &mut String) -> Result<(), String> {
    let c = chars.next().ok_or("it ends in a backslash")?;
    let negate = if c.is_ascii_uppercase() { "^" } else { "" };
    let _ = match c.to_ascii_lowercase() {
        's' => write!(out, r"[{negate} \t\n\r]"),
        'i' => write!(out, "[{negate}{NAME_START}]"),
        'c' => write!(out, "[{negate}{NAME}]"),
        // By XSD `_` is punctuation, but models are written against tools that take it as a word
        // character.
        'w' => write!(out, r"[{negate}[^\p{{P}}\p{{Z}}\p{{C}}]_]"),
        'p' => {
            let name: String = chars.by_ref().take_while(|&c| c != '}').skip(1).collect();
            match name.strip_prefix("Is") {
                Some(block) => {
                    let (first, last) =
                        block_range(block).ok_or(format!("there is no Unicode block {block}"))?;
                    write!(out, r"[{negate}\x{{{first:X}}}-\x{{{last:X}}}]")
                }
                None => write!(out, r"\{c}{{{name}}}"),
            }
        }
        _ if c.is_ascii_alphanumeric() => write!(out, r"\{c}"),
        _ => write!(out, r"\x{{{:X}}}", u32::from(c)),
    };
    Ok(())
}

fn block_range(name: &str) -> Option<(u32, u32)> {
    // XSD has the names of Unicode 3.1.
    let name = match name {
        "Greek" => "GreekandCoptic",
        "CombiningMarksforSymbols" => "CombiningDiacriticalMarksforSymbols",
        "PrivateUse" => "PrivateUseArea",
        other => other,
    };
    let starts = (0..=u32::from(char::MAX)).step_by(16).filter_map(char::from_u32);
    let block = starts
        .filter_map(unicode_blocks::find_unicode_block)
        .find(|block| block.name().chars().filter(|&c| c != ' ').eq(name.chars()))?;
    Some((block.start(), block.end()))
}

#[cfg(test)]
mod tests {
    use super::compile;

    #[test]
    fn patterns_mean_what_xsd_says() {
        for (pattern, matching, other) in [
            ("a|b", "b", "ab"),
            ("$1^", "$1^", "1"),
            ("[a-z-[aeiou]]+", "xyz", "xez"),
            ("[^a-c-[x]]", "y", "x"),
            ("[a-z-[a-f-[c]]]", "c", "d"),
            (r"\p{IsBasicLatin}+", "abc", "é"),
            (r"[\p{L}-]+", "é-a", "1"),
            (r"\i\c*", "_a.1", "1a"),
            ("[+--]", ",", "a"),
            ("[a&&b]", "&", "c"),
            (".", "é", "\r"),
            (r"\S\/\<", "a/<", " /<"),
        ] {
            let regex = compile(pattern, super::MAX_SIZE).unwrap();
            assert!(regex.is_match(matching), "{pattern} refused {matching}");
            assert!(!regex.is_match(other), "{pattern} took {other}");
        }
    }
}
