//! NETCONF (RFC 6241) over SSH and mutual TLS: it parses a message, calls the agent, and prints the
//! answer. It depends on `overpane-agent` and `overpane-transport`.

mod files;
mod framing;
mod hello;
mod message;
mod monitoring;
mod operations;
mod reply;
mod server;
mod session;
mod ssh;

pub use server::Server;
pub use ssh::Ssh;
