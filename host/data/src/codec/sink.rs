//! The buffer that encoders write to.

use std::io::{self, Write};

const PIECE: usize = 64 * 1024;

pub(super) struct Sink<'s> {
    pub(super) bytes: &'s mut Vec<u8>,
    to: Option<&'s mut dyn Write>,
    pretty: bool,
    pub(super) depth: usize,
    started: bool,
}

impl<'s> Sink<'s> {
    pub(super) fn new(
        bytes: &'s mut Vec<u8>,
        to: Option<&'s mut (dyn Write + '_)>,
        pretty: bool,
    ) -> Self {
        Self { bytes, to: to.map(|to| to as &mut dyn Write), pretty, depth: 0, started: false }
    }

    #[inline]
    pub(super) fn push(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
    }

    /// Starts a line, if lines are wanted.
    #[inline]
    pub(super) fn line(&mut self) {
        if self.pretty && (self.started || !self.bytes.is_empty()) {
            self.bytes.push(b'\n');
            self.bytes.resize(self.bytes.len() + 2 * self.depth, b' ');
        }
    }

    /// Hands on what has been written, once there is enough of it.
    pub(super) fn drain(&mut self) -> io::Result<()> {
        if let Some(to) = self.to.as_mut().filter(|_| self.bytes.len() >= PIECE) {
            to.write_all(self.bytes)?;
            self.bytes.clear();
            self.started = true;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.line();
        self.to.map_or(Ok(()), |to| to.write_all(self.bytes))
    }
}
