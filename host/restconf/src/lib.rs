//! RESTCONF (RFC 8040 and 8527) over mutual TLS: it parses a request, calls the agent, and prints
//! the answer. It depends on `overpane-agent` and `overpane-transport`.

mod conditions;
mod discovery;
mod exchange;
mod media;
mod patch;
mod problem;
mod public;
mod query;
mod read;
mod reply;
mod server;
mod stream;
mod target;
mod write;

pub use exchange::CLIENT_HEADER;
pub use server::Server;
