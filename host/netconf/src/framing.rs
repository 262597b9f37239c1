//! Where one message ends and the next begins (RFC 6242, section 4).

use std::io::Write;

const END: &[u8] = b"]]>]]>";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    /// That of hellos, and of version 1.0.
    EndMark,
    Chunked,
}

impl Framing {
    fn end(self) -> &'static [u8] {
        if self == Self::Chunked { b"\n##\n" } else { END }
    }

    /// Whether a piece from [`wrap`](Self::wrap) is the last of its message.
    pub(crate) fn ends(self, piece: &[u8]) -> bool {
        piece.ends_with(self.end())
    }

    /// Appends a piece of a message.
    pub(crate) fn wrap(self, piece: &[u8], is_last: bool, to: &mut Vec<u8>) {
        if self == Self::Chunked && !piece.is_empty() {
            let _ = writeln!(to, "\n#{}", piece.len());
        }
        to.extend_from_slice(piece);
        if is_last {
            to.extend_from_slice(self.end());
        }
    }
}

/// Why nothing more can be read.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Garbled {
    TooLong,
    BadHeader,
}

/// Collects messages from bytes, however those are split.
pub(crate) struct Framer {
    pub(crate) framing: Framing,
    pub(crate) limit: usize,
    input: Vec<u8>,
    used: usize,
    message: Vec<u8>,
    /// How many bytes of the chunk are yet to come.
    owed: usize,
}

impl Framer {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            framing: Framing::EndMark,
            limit,
            input: Vec::new(),
            used: 0,
            message: Vec::new(),
            owed: 0,
        }
    }

    /// Where to append what is read.
    pub(crate) fn room(&mut self) -> &mut Vec<u8> {
        self.input.drain(..std::mem::take(&mut self.used));
        self.input.reserve(64 << 10);
        &mut self.input
    }

    fn keep(&mut self, count: usize) -> Result<(), Garbled> {
        if self.message.len() + count > self.limit {
            return Err(Garbled::TooLong);
        }
        self.message.extend_from_slice(&self.input[self.used..][..count]);
        self.used += count;
        Ok(())
    }

    /// The next message, if all of it has come. After an error, nothing more can be read.
    pub(crate) fn message(&mut self) -> Result<Option<Vec<u8>>, Garbled> {
        let is_whole = match self.framing {
            Framing::EndMark => self.until_mark()?,
            Framing::Chunked => self.chunks()?,
        };
        Ok(is_whole.then(|| std::mem::take(&mut self.message)))
    }

    fn until_mark(&mut self) -> Result<bool, Garbled> {
        let rest = &self.input[self.used..];
        let end = memchr::memmem::find(rest, END);
        self.keep(end.unwrap_or(rest.len().saturating_sub(END.len() - 1)))?;
        self.used += end.map_or(0, |_| END.len());
        Ok(end.is_some())
    }

    fn chunks(&mut self) -> Result<bool, Garbled> {
        loop {
            let count = self.owed.min(self.input.len() - self.used);
            self.keep(count)?;
            self.owed -= count;
            // People who type into `ssh` leave blank lines between messages.
            while self.message.is_empty()
                && matches!(self.input[self.used..], [b'\n' | b'\r', b'\n' | b'\r', ..])
                && self.owed == 0
            {
                self.used += 1;
            }
            let wrong = || Err(Garbled::BadHeader);
            let rest = match &self.input[self.used..] {
                [] | [b'\n' | b'\r'] => return Ok(false),
                [b'\n', b'#', rest @ ..] => rest,
                _ => return wrong(),
            };
            let Some(end) = rest.iter().take(11).position(|&byte| byte == b'\n') else {
                return if rest.len() > 10 { wrong() } else { Ok(false) };
            };
            self.used += end + 3;
            let size = match &rest[..end] {
                b"#" if !self.message.is_empty() => return Ok(true),
                digits @ [b'1'..=b'9', ..] => {
                    str::from_utf8(digits).ok().and_then(|text| text.parse::<u32>().ok())
                }
                _ => None,
            };
            let Some(size) = size else { return wrong() };
            self.owed = size as usize;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(framing: Framing, pieces: &[&[u8]]) -> Result<Vec<String>, Garbled> {
        let (mut framer, mut messages) = (Framer { framing, ..Framer::new(20) }, Vec::new());
        for piece in pieces {
            framer.room().extend_from_slice(piece);
            while let Some(message) = framer.message()? {
                messages.push(String::from_utf8(message).unwrap());
            }
        }
        Ok(messages)
    }

    #[test]
    fn a_split_at_any_offsets_changes_nothing() {
        let chunked = b"\n#4\ncaf\xc3\n#2\n\xa9]\n##\n\n\n#11\n\n##\n]]>]]> \n##\n";
        for (framing, bytes, expected) in [
            (Framing::EndMark, "café]]]>]]>]]> ]]>]]>".as_bytes(), ["café]", "]]> "]),
            (Framing::Chunked, chunked, ["café]", "\n##\n]]>]]> "]),
        ] {
            for first in 0..=bytes.len() {
                for second in first..=bytes.len() {
                    assert_eq!(
                        read(framing, &[&bytes[..first], &bytes[first..second], &bytes[second..]])
                            .unwrap(),
                        expected
                    );
                }
            }
        }
    }

    #[test]
    fn a_bad_header_or_too_long_a_message_is_an_error() {
        for bytes in [
            "\n#0\n",
            "\n#01\nx",
            "\n#4294967296\n",
            "\n#123456789012",
            "\n##\n",
            "\n#1\nxy",
            "<rpc",
            "\n#21\n123456789012345678901",
        ] {
            assert!(read(Framing::Chunked, &[bytes.as_bytes()]).is_err(), "{bytes:?}");
        }
        assert!(read(Framing::EndMark, &[&[b'x'; 26]]).is_err());
    }
}
