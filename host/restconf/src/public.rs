//! The listener without TLS. Access control hides all that is not marked `non-secure-ok`; this
//! keeps methods, parameters and errors from telling anything more.

use hyper::{Method, StatusCode};
use overpane_agent::{Datastore, Stream};
use overpane_data::{Error, Tag};

use crate::exchange::Exchange;
use crate::problem::Problem;
use crate::query::Query;
use crate::target::Resource;

const PARAMETERS: [&str; 9] = [
    "content",
    "context",
    "datastore",
    "depth",
    "fields",
    "filter",
    "start-time",
    "stop-time",
    "with-defaults",
];

pub(crate) fn check_method(method: &Method) -> Result<(), Problem> {
    matches!(*method, Method::GET | Method::HEAD)
        .then_some(())
        .ok_or_else(|| Problem::method(method, "GET, HEAD"))
}

pub(crate) fn check(
    exchange: &Exchange,
    resource: &Resource,
    query: &Query,
) -> Result<(), Problem> {
    let is_public = match resource {
        Resource::HostMeta | Resource::Stream(Stream::Netconf, _) => true,
        Resource::Data(target) => {
            !matches!(target.read(), Datastore::Candidate | Datastore::Startup)
                && exchange.snapshot.may_read(exchange.caller.client, target.read(), &target.path)
        }
        _ => false,
    };
    let is_served = is_public && query.names().all(|name| PARAMETERS.contains(&name));
    is_served
        .then_some(())
        .ok_or_else(|| Error::new(Tag::AccessDenied, "it is not served without TLS").into())
}

/// One answer for what is hidden, absent or misspelt.
pub(crate) fn blurred(problem: Problem) -> Problem {
    match problem.status {
        StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_ACCEPTABLE => problem,
        _ => Problem::not_found(Error::invalid("nothing of the kind is served without TLS")),
    }
}
