//! The deeds that go through WASI.

use std::fmt::Debug;
use std::time::Duration;

use overpane_sdk::{Error, Result};
use wasip2::cli::environment;
use wasip2::clocks::monotonic_clock;
use wasip2::filesystem::preopens::get_directories;
use wasip2::filesystem::types::{Descriptor, DescriptorFlags, OpenFlags, PathFlags};
use wasip2::sockets::instance_network::instance_network;
use wasip2::sockets::network::{IpAddressFamily, IpSocketAddress, Ipv4SocketAddress};
use wasip2::sockets::tcp_create_socket::create_tcp_socket;

fn failed(code: impl Debug) -> Error {
    Error::failed(format!("WASI said {code:?}"))
}

pub(crate) fn sleep(time: Duration) {
    monotonic_clock::subscribe_duration(time.as_nanos() as u64).block();
}

/// Its folders, arguments and environment.
pub(crate) fn surroundings() -> String {
    let folders = get_directories().into_iter().map(|(_, name)| name);
    let variables = environment::get_environment().into_iter().map(|(name, _)| name);
    folders.chain(environment::get_arguments()).chain(variables).collect::<Vec<_>>().join(" ")
}

fn open(folder: &str, file: &str, how: OpenFlags, rights: DescriptorFlags) -> Result<Descriptor> {
    let found = get_directories().into_iter().find(|(_, name)| name == folder);
    let (folder, _) = found.ok_or_else(|| Error::failed(format!("there is no folder {folder}")))?;
    folder.open_at(PathFlags::SYMLINK_FOLLOW, file, how, rights).map_err(failed)
}

pub(crate) fn read(folder: &str, file: &str) -> Result<String> {
    let file = open(folder, file, OpenFlags::empty(), DescriptorFlags::READ)?;
    Ok(String::from_utf8_lossy(&file.read(4096, 0).map_err(failed)?.0).into_owned())
}

pub(crate) fn write(folder: &str, file: &str) -> Result<()> {
    let file = open(folder, file, OpenFlags::CREATE | OpenFlags::TRUNCATE, DescriptorFlags::WRITE)?;
    file.write(b"written", 0).map(drop).map_err(failed)
}

/// Connects to a port on loopback.
pub(crate) fn dial(port: u16) -> Result<()> {
    let socket = create_tcp_socket(IpAddressFamily::Ipv4).map_err(failed)?;
    let peer = IpSocketAddress::Ipv4(Ipv4SocketAddress { port, address: (127, 0, 0, 1) });
    socket.start_connect(&instance_network(), peer).map_err(failed)?;
    socket.subscribe().block();
    socket.finish_connect().map(drop).map_err(failed)
}
