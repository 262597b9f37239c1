//! Requests and their answers.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;

/// How many requests go in one write. The socket must have room for as many errors.
pub(super) const BATCH: usize = 128;
/// How often a dump is begun again because what it lists has changed.
const MAX_DUMPS: usize = 8;

pub(super) struct Netlink {
    socket: Socket,
    pub(super) port: u32,
    buffer: Vec<u8>,
}

type Message = NetlinkMessage<RouteNetlinkMessage>;

/// A request that failed: its position, its `errno`, and the kernel's words.
pub(super) type Failure = (usize, i32, String);

/// The messages in one datagram. One that cannot be read is from a newer kernel, and is passed over.
pub(super) fn messages(mut bytes: &[u8]) -> impl Iterator<Item = Message> {
    let next = move || {
        let length = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let message = bytes.get(..length).filter(|_| length > 0)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Message::deserialize(message).ok())
    };
    std::iter::from_fn(next).flatten()
}

/// An error repeats the request's header, and then has attributes. The first is the explanation.
fn explain(code: i32, rest: &[u8]) -> String {
    let plain = io::Error::from_raw_os_error(code).to_string();
    match rest.get(16..) {
        Some([_, _, a, b, text @ ..]) if u16::from_ne_bytes([*a, *b]) == 1 => {
            String::from_utf8_lossy(text.split(|&byte| byte == 0).next().unwrap_or_default())
                .into_owned()
        }
        _ => plain.split(" (os error").next().unwrap_or_default().to_owned(),
    }
}

impl Netlink {
    pub(super) fn open() -> io::Result<Self> {
        let mut socket = Socket::new(netlink_sys::protocols::NETLINK_ROUTE)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket, port, buffer: Vec::with_capacity(64 << 10) })
    }

    fn send(
        &mut self,
        requests: impl Iterator<Item = (RouteNetlinkMessage, u16)>,
    ) -> io::Result<()> {
        self.buffer.clear();
        for (number, (request, flags)) in (0..).zip(requests) {
            let mut message = Message::new(NetlinkHeader::default(), request.into());
            (message.header.flags, message.header.sequence_number) =
                (flags | NLM_F_REQUEST, number);
            message.finalize();
            let start = self.buffer.len();
            self.buffer.resize(start + (message.header.length as usize).next_multiple_of(4), 0);
            message.serialize(&mut self.buffer[start..]);
        }
        self.socket.send(&self.buffer, 0).map(drop)
    }

    /// The kernel has answered by the time that a send returns, so this need never wait.
    fn drain(&mut self, mut take: impl FnMut(Message)) -> io::Result<()> {
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, libc::MSG_DONTWAIT) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                received => received?,
            };
            messages(&self.buffer).for_each(&mut take);
        }
    }

    /// Makes up to [`BATCH`] requests, and gives what they answer to `take`.
    pub(super) fn batch(
        &mut self,
        requests: impl Iterator<Item = (RouteNetlinkMessage, u16)>,
        mut take: impl FnMut(RouteNetlinkMessage, u16),
    ) -> io::Result<Vec<Failure>> {
        let mut failures = Vec::new();
        self.send(requests)?;
        self.drain(|message| match message.payload {
            NetlinkPayload::InnerMessage(inner) => take(inner, message.header.flags),
            NetlinkPayload::Error(error) => failures.extend(error.code.map(|code| {
                (
                    message.header.sequence_number as usize,
                    -code.get(),
                    explain(-code.get(), &error.header),
                )
            })),
            _ => {}
        })?;
        Ok(failures)
    }

    pub(super) fn request(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
        take: impl FnMut(RouteNetlinkMessage, u16),
    ) -> io::Result<()> {
        match self.batch([(request, flags)].into_iter(), take)?.pop() {
            Some((_, code, reason)) => {
                Err(io::Error::new(io::Error::from_raw_os_error(code).kind(), reason))
            }
            None => Ok(()),
        }
    }

    pub(super) fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.request(request, flags | NLM_F_ACK, |_, _| {})
    }

    pub(super) fn dump<T>(
        &mut self,
        request: &RouteNetlinkMessage,
        mut read: impl FnMut(RouteNetlinkMessage) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 0..MAX_DUMPS {
            let (mut found, mut seen) = (Vec::new(), 0);
            self.request(request.clone(), NLM_F_DUMP, |message, flags| {
                seen |= flags;
                found.extend(read(message));
            })?;
            if seen & NLM_F_DUMP_INTR == 0 {
                return Ok(found);
            }
        }
        Err(io::Error::other("it kept changing while it was read"))
    }
}
