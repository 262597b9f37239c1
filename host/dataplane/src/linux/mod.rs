//! The Linux kernel, through rtnetlink.

mod links;
mod monitor;
mod routes;
mod socket;

use std::io;
use std::sync::mpsc;

use parking_lot::Mutex;

pub(crate) use routes::Order;

use crate::Signal;
use socket::Netlink;

/// The protocol id of our routes.
const PROTOCOL: u8 = 213;
/// Their metric, which keeps them apart from others' routes to the same prefix.
const METRIC: u32 = 24;

pub(crate) struct Kernel(Mutex<Netlink>);

impl Kernel {
    pub(crate) fn open(signal: mpsc::Sender<Signal>) -> io::Result<Self> {
        let kernel = Self(Netlink::open()?.into());
        kernel.check_rights()?;
        monitor::start(kernel.0.lock().port, signal)?;
        Ok(kernel)
    }
}
