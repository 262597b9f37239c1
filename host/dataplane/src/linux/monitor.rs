//! Hears what others do to links, addresses and our routes.

use std::io;
use std::sync::mpsc;

use netlink_packet_core::NetlinkPayload;
use netlink_packet_route::RouteNetlinkMessage as News;
use netlink_packet_route::link::LinkFlags;
use netlink_packet_route::route::RouteAttribute;
use netlink_sys::{Socket, SocketAddr};
use socket2::{SockFilter, SockRef};

use super::METRIC;
use super::socket::messages;
use crate::Signal;

const GROUPS: i32 = libc::RTMGRP_LINK
    | libc::RTMGRP_IPV4_IFADDR
    | libc::RTMGRP_IPV6_IFADDR
    | libc::RTMGRP_IPV4_ROUTE
    | libc::RTMGRP_IPV6_ROUTE;

/// Drops the echo of our own route changes in the kernel, where a bulk load would overrun the
/// socket. BPF loads in network order, and netlink is in the host's.
fn filter(own_port: u32) -> [SockFilter; 7] {
    let (load, equals, keep) = (
        libc::BPF_LD | libc::BPF_ABS,
        (libc::BPF_JMP | libc::BPF_JEQ) as u16,
        libc::BPF_RET as u16,
    );
    [
        SockFilter::new((load | libc::BPF_W) as u16, 0, 0, 12),
        SockFilter::new(equals, 0, 4, own_port.to_be()),
        SockFilter::new((load | libc::BPF_H) as u16, 0, 0, 4),
        SockFilter::new(equals, 1, 0, libc::RTM_NEWROUTE.to_be().into()),
        SockFilter::new(equals, 0, 1, libc::RTM_DELROUTE.to_be().into()),
        SockFilter::new(keep, 0, 0, 0),
        SockFilter::new(keep, 0, 0, u32::MAX),
    ]
}

/// The kernel removes IPv4 routes without a word when their link or its address goes.
fn meaning(news: &News) -> Option<Signal> {
    match news {
        News::NewLink(link) if link.header.flags.contains(LinkFlags::Up) => Some(Signal::Links),
        News::NewAddress(_) => Some(Signal::Links),
        News::NewLink(_) | News::DelLink(_) | News::DelAddress(_) => Some(Signal::Everything),
        News::NewRoute(route) | News::DelRoute(route) => route
            .attributes
            .contains(&RouteAttribute::Priority(METRIC))
            .then_some(Signal::Everything),
        _ => None,
    }
}

pub(super) fn start(own_port: u32, signal: mpsc::Sender<Signal>) -> io::Result<()> {
    let mut socket = Socket::new(netlink_sys::protocols::NETLINK_ROUTE)?;
    SockRef::from(&socket).attach_filter(&filter(own_port))?;
    socket.bind(&SocketAddr::new(0, GROUPS as u32))?;
    let mut buffer = Vec::with_capacity(64 << 10);
    let mut listen = move || {
        buffer.clear();
        // An error is an overrun, after which anything may have happened.
        if socket.recv(&mut buffer, 0).is_err() {
            tracing::debug!("news from the kernel was lost, so everything is read again");
            return signal.send(Signal::Everything);
        }
        messages(&buffer).try_for_each(|message| match &message.payload {
            NetlinkPayload::InnerMessage(news) => {
                meaning(news).map_or(Ok(()), |meaning| signal.send(meaning))
            }
            _ => Ok(()),
        })
    };
    std::thread::Builder::new()
        .name("netlink".to_owned())
        .spawn(move || while listen().is_ok() {})
        .map(drop)
}
