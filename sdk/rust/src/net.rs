//! Streams to the sockets that the operator granted. The manifest must name them in `connections`.

use std::io;

use crate::{Error, Result, sys};

/// A stream to a Unix socket or a TCP address. Time spent waiting on it counts toward the deadline,
/// and the agent cannot undo what was sent.
pub struct Connection(sys::net::Connection);

impl Connection {
    /// Connects. It fails until the handler has been [activated](crate::Handler::activate), and in
    /// `validate` and `migrate`.
    pub fn open(name: &str) -> Result<Self> {
        sys::net::Connection::open(name).map(Self).map_err(Error)
    }
}

impl io::Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().try_into().unwrap_or(u32::MAX);
        let bytes = self.0.read(most).map_err(|error| io::Error::other(error.message))?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }
}

impl io::Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map(|()| bytes.len()).map_err(|error| io::Error::other(error.message))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
